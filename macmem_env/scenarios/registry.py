"""Named variants and policies: macmem's own, the user's, and those of installed packages."""

import inspect
import multiprocessing
import pickle
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium

from macmem_env.errors import MacMemError, unknown
from macmem_env.files.invisible import clean_word
from macmem_env.files.reading import normalise_keys
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.spec import HorizonSpec

NAMESPACE = "MacMem"
PLUGIN_GROUP = "macmem.plugins"


@dataclass(frozen=True)
class Variant:
    id: str
    scenario: Scenario
    description: str
    inherited: bool = False  # from the process that started this one


@dataclass(frozen=True)
class NamedPolicy:
    name: str
    factory: Callable[..., Any]
    description: str
    in_bench: Callable[[Scenario], bool]

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """Those of its factory, after the scenario."""
        return dict(list(inspect.signature(self.factory).parameters.items())[1:])


_variants: dict[str, Variant] = {}
_shipped: dict[str, NamedPolicy] = {}
_policies: dict[str, NamedPolicy] = {}  # of users and other packages, which come first


@dataclass(frozen=True)
class Adapter:
    """Lets `load_policy` take further kinds of object or path. Both functions give None for others.

    Attributes:
        load: `load(source, scenario, trust)` gives the policy.
        origin: `origin(source)` gives its provenance, and the folder from which paths in that lead.
    """

    load: Callable[[Any, Scenario, bool], Any]
    origin: Callable[[Any], tuple[Mapping[str, Any], Path] | None]


adapters: list[Adapter] = []


def register_variant(
    id: str,
    scenario: Scenario | Mapping[str, Any] | None = None,
    *,
    description: str = "",
    **fields: Any,
) -> str:
    """Give a scenario an id, for every environment and every command.

    Processes that this one starts with `multiprocessing` know the id too.

    Args:
        id: `Name-v0` or `Namespace/Name-v0`. The namespace is `MacMem` if left out.
        scenario: What to start from, as a `Scenario` or a dict of its fields.
        description: A line for `macmem list`.
        **fields: `Scenario` fields, on top of `scenario`.

    Returns:
        The full id.
    """
    if not re.fullmatch(r"([\w-]+/)?[\w.-]+-v\d+", id):
        raise MacMemError(f"a variant's id must look like 'Name-v0', got {id!r}")
    full_id = _with_namespace(id)
    if isinstance(scenario, Mapping | None):
        scenario = Scenario(**normalise_keys(scenario or {}))
    if not isinstance(scenario, Scenario):
        raise MacMemError(f"scenario: pass load_scenario({scenario!r:.60}), or a dict of fields")
    variant = Variant(full_id, scenario.replace(**fields), description)
    if known := _variants.get(full_id.lower()):
        if known.scenario == variant.scenario or known.inherited:
            return known.id
        raise MacMemError(f"variant {full_id!r} is already registered; use a new name or version")
    if full_id in gymnasium.registry:
        raise MacMemError(f"{full_id!r} is already a Gymnasium environment")
    add_variant(variant)
    # `multiprocessing` copies this dictionary into every process that it starts.
    settings = getattr(multiprocessing.current_process(), "_config", {})
    settings[f"macmem {full_id}"] = _Heirloom(full_id)
    return full_id


def add_variant(variant: Variant) -> None:
    # The scenario travels in the spec, as plain data if it can, so that the spec has a JSON form.
    scenario = variant.scenario
    register_id(
        variant.id,
        entry_point="macmem_env.envs.single:ChannelEnv",
        vector_entry_point="macmem_env.envs.vector:ChannelVectorEnv",
        kwargs={"scenario": scenario.for_env_spec()},
    )
    _variants[variant.id.lower()] = variant


def register_id(id: str, **details: Any) -> None:
    gymnasium.register(id, **details)
    gymnasium.registry[id] = HorizonSpec.of(gymnasium.registry[id])


@dataclass(frozen=True)
class _Heirloom:
    """Registers a user's variant in the process that unpickles it."""

    id: str

    def __reduce__(self) -> tuple[Any, ...]:
        packed = b""
        with suppress(Exception):  # a process that needs no variant must still start
            packed = cloudpickle.dumps(_variants[self.id.lower()])
        return _inherit, (self.id, packed)


def _inherit(id: str, packed: bytes) -> _Heirloom:
    with suppress(Exception):
        variant = pickle.loads(packed)
        if id.lower() not in _variants:
            add_variant(replace(variant, inherited=True))
    return _Heirloom(id)


def register_policy(
    name: str,
    factory: Callable[..., Any],
    *,
    description: str = "",
    in_bench: bool | Callable[[Scenario], bool] = True,
) -> None:
    """Name a policy, so that `name` and `name:key=value` work wherever a policy is taken.

    It takes the place of a shipped policy of that name, except as the verdict's reference.

    Args:
        name: Lower case, like `my-policy`.
        factory: `factory(scenario, **parameters)` returns the policy.
        description: A line for `macmem list`; by default the first of the factory's docstring.
        in_bench: Whether `macmem bench` ranks it unasked: always, or for a given scenario.
    """
    known = _policies.get(name)
    if known and known.factory is not factory:
        raise MacMemError(f"policy {name!r} is already registered")
    _policies[name] = _named_policy(name, factory, description, in_bench)


def ship_policy(
    name: str,
    factory: Callable[..., Any],
    *,
    description: str = "",
    in_bench: bool | Callable[[Scenario], bool] = True,
) -> None:
    """`register_policy` for macmem's own policies, whose names a user may take."""
    _shipped[name] = _named_policy(name, factory, description, in_bench)


def _named_policy(
    name: str,
    factory: Callable[..., Any],
    description: str,
    in_bench: bool | Callable[[Scenario], bool],
) -> NamedPolicy:
    if not re.fullmatch(r"[a-z][a-z0-9_.-]*", name):
        raise MacMemError(f"a policy's name must be lower case, like 'my-policy', got {name!r}")
    if not callable(factory):
        raise MacMemError(f"factory: expected a function of the scenario, got {factory!r:.60}")
    summary = description or (factory.__doc__ or "").strip().partition("\n")[0]
    fits = in_bench if callable(in_bench) else lambda _: bool(in_bench)
    return NamedPolicy(name, factory, summary, fits)


def variants() -> list[Variant]:
    load_plugins()
    return list(_variants.values())


def policies() -> dict[str, NamedPolicy]:
    load_plugins()
    return _shipped | _policies


def find_variant(id: str) -> Variant:
    """By its id in any letter case. Without a version, the name stands for the newest."""
    full_id = _with_namespace(clean_word(id))
    known = variants()
    if full_id.lower() in _variants:
        return _variants[full_id.lower()]
    matches = [one for one in known if _bare(full_id) in map(_bare, (one.id, _split(one.id)[0]))]
    if not matches:
        raise unknown("variant", full_id, [variant.id for variant in known])
    return max(matches, key=lambda one: _split(one.id)[1])


def policy_named(spec: str) -> NamedPolicy | None:
    """The one that `name` or `name:parameters` stands for. A name may be in any letter case, and
    have an underscore for a hyphen."""
    known = policies()
    key = clean_word(spec.partition(":")[0]).lower()
    return known.get(key) or known.get(key.replace("_", "-"))


def find_policy(spec: str) -> NamedPolicy:
    if entry := policy_named(spec):
        return entry
    raise unknown("policy", spec.partition(":")[0], policies())


def _split(id: str) -> tuple[str, int]:
    name, _, version = id.rpartition("-v")
    return name, int(version)


def _bare(id: str) -> str:
    return re.sub(r"[-_ ]", "", id.lower())


@cache
def _pending_plugins() -> list[Any]:
    # macmem's own come first, since another package may build on them.
    found = entry_points(group=PLUGIN_GROUP)
    return sorted(found, key=lambda point: (not _is_own(point), point.name))


def load_plugins(*, built_in: bool = True) -> None:
    """Run each installed package's hook once: a module to import, or a function to call."""
    pending = _pending_plugins()
    for point in [point for point in pending if built_in or not _is_own(point)]:
        if point not in pending:  # an earlier hook used the registry, and so ran this one
            continue
        pending.remove(point)
        try:
            hook = point.load()
            if callable(hook):
                hook()
        except Exception as error:
            warnings.warn(f"macmem plugin {point.name!r} failed: {error!r}", stacklevel=2)


def _is_own(point: Any) -> bool:
    return point.dist is not None and point.dist.name == "macmem"


def _with_namespace(id: str) -> str:
    return id if "/" in id else f"{NAMESPACE}/{id}"
