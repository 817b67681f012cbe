"""Variants: scenarios under a Gymnasium id, whether macmem's own, the user's or a plugin's."""

import multiprocessing
import pickle
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import gymnasium

from macmem_env.errors import MacMemError, unknown
from macmem_env.files.invisible import clean_word
from macmem_env.files.reading import normalise_keys
from macmem_env.scenarios.dynamics import class_name
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.plugins import OWN_GROUP, load_plugins

NAMESPACE = "MacMem"
_VARIANT_ID = re.compile(r"([\w-]+/)?[\w.-]+-v\d+")


@dataclass(frozen=True)
class Variant:
    """A registered scenario. Its id has the form `Namespace/Name-v0`."""

    id: str
    scenario: Scenario
    description: str
    group: str = OWN_GROUP  # its heading in `macmem list`
    inherited: bool = False  # from the process that started this one

    @property
    def id_without_version(self) -> str:
        return self.id.rpartition("-v")[0]

    @property
    def version(self) -> int:
        return int(self.id.rpartition("-v")[2])


_variants: dict[str, Variant] = {}  # by id in lower case


def register_variant(
    id: str,
    scenario: Scenario | Mapping[str, Any] | None = None,
    *,
    description: str = "",
    **fields: Any,
) -> str:
    """Give a scenario an id, for every environment and every command.

    Processes that this one starts with `multiprocessing` know the id too. An id can be registered
    again only for the same scenario, or after its `Dynamics` has been redefined, as in a notebook.

    Args:
        id: `Name-v0` or `Namespace/Name-v0`. The namespace is `MacMem` if left out.
        scenario: What to start from, as a `Scenario` or a dict of its fields.
        description: A line for `macmem list`.
        **fields: `Scenario` fields, on top of `scenario`.

    Returns:
        The full id, which `gymnasium.make` takes.

    Example:
        >>> import macmem
        >>> macmem.register_variant("LossyPair-v0", n_users=2, packet_loss=0.2)
        'MacMem/LossyPair-v0'
        >>> round(macmem.evaluate("aloha:p=0.5", "LossyPair-v0").c_norm, 3)
        0.4
    """
    if not _VARIANT_ID.fullmatch(id):
        raise MacMemError(f"a variant's id must look like 'Name-v0', got {id!r}")
    if scenario is None or isinstance(scenario, Mapping):
        scenario = Scenario(**normalise_keys(scenario or {}))
    if not isinstance(scenario, Scenario):
        raise MacMemError(f"scenario: pass load_scenario({scenario!r:.60}), or a dict of fields")

    full_id = _with_namespace(id)
    variant = Variant(full_id, scenario.replace(**fields), description)
    if existing := _variants.get(full_id.lower()):
        if existing.scenario == variant.scenario or existing.inherited:
            return existing.id
        if not _has_redefined_model(existing.scenario, variant.scenario):
            raise MacMemError(
                f"variant {full_id!r} is already registered; use a new name or version"
            )
        del gymnasium.registry[existing.id]
    if full_id in gymnasium.registry:
        raise MacMemError(f"{full_id!r} is already a Gymnasium environment")

    add_variant(variant)
    _pass_to_child_processes(full_id)
    return full_id


def _has_redefined_model(old: Scenario, new: Scenario) -> bool:
    """Whether a model's class has been defined again, as when a notebook's cell runs again."""
    old_classes = {class_name(type(model)): type(model) for model in old.models}
    return any(
        old_classes.get(class_name(type(model))) not in (None, type(model)) for model in new.models
    )


def add_variant(variant: Variant) -> None:
    """Enter a variant here and in Gymnasium's registry, without any check."""
    gymnasium.register(
        variant.id,
        entry_point="macmem_env.envs.single:ChannelEnv",
        vector_entry_point="macmem_env.envs.vector:ChannelVectorEnv",
        kwargs={"scenario": variant.scenario.for_env_spec()},
    )
    _variants[variant.id.lower()] = variant


def variants() -> list[Variant]:
    """All variants, in the order in which they were registered."""
    load_plugins()
    return list(_variants.values())


def find_variant(id: str) -> Variant:
    """The variant of an id in any letter case. A name without a version stands for the newest."""
    load_plugins()
    full_id = _with_namespace(clean_word(id))
    if full_id.lower() in _variants:
        return _variants[full_id.lower()]

    wanted = _fold_spelling(full_id)
    matches = [
        variant
        for variant in _variants.values()
        if wanted in (_fold_spelling(variant.id), _fold_spelling(variant.id_without_version))
    ]
    if not matches:
        raise unknown("variant", full_id, [variant.id for variant in _variants.values()])
    return max(matches, key=lambda variant: variant.version)


def _with_namespace(id: str) -> str:
    return id if "/" in id else f"{NAMESPACE}/{id}"


def _fold_spelling(id: str) -> str:
    """The id in lower case, without hyphens, underscores or spaces."""
    return re.sub(r"[-_ ]", "", id.lower())


def _pass_to_child_processes(id: str) -> None:
    # `multiprocessing` pickles this dictionary into every process that it starts.
    settings = getattr(multiprocessing.current_process(), "_config", {})
    settings[f"macmem {id}"] = _RegisterOnUnpickling(id)


@dataclass(frozen=True)
class _RegisterOnUnpickling:
    """An object that registers a user's variant in the process that unpickles it."""

    id: str

    def __reduce__(self) -> tuple[Any, ...]:
        pickled_variant = b""
        with suppress(Exception):  # a process that needs no variant must still start
            pickled_variant = cloudpickle.dumps(_variants[self.id.lower()])
        return _inherit_variant, (self.id, pickled_variant)


def _inherit_variant(id: str, pickled_variant: bytes) -> _RegisterOnUnpickling:
    """Register a variant in a child process. The result passes it on to that one's children."""
    with suppress(Exception):
        variant = pickle.loads(pickled_variant)
        if id.lower() not in _variants:
            add_variant(replace(variant, inherited=True))
    return _RegisterOnUnpickling(id)
