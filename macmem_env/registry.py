"""Named variants and policies: macmem's own, the user's, and those of installed packages."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from typing import Any

import gymnasium

from macmem_env.errors import MacMemError, unknown
from macmem_env.scenario import Scenario

NAMESPACE = "MacMem"
PLUGIN_GROUP = "macmem.plugins"


@dataclass(frozen=True)
class Variant:
    id: str
    scenario: Scenario
    description: str


@dataclass(frozen=True)
class NamedPolicy:
    name: str
    factory: Callable[..., Any]
    description: str
    in_bench: Callable[[Scenario], bool]


_variants: dict[str, Variant] = {}
_policies: dict[str, NamedPolicy] = {}

# Each takes an object or a path, and a scenario, and gives a policy or None.
adapters: list[Callable[[Any, Scenario], Any]] = []


def register_variant(
    id: str, scenario: Scenario | None = None, *, description: str = "", **fields: Any
) -> str:
    """Give a scenario an id, for every environment view and every command.

    `id` reads `Name-v0` or `Namespace/Name-v0`; the namespace is `MacMem` if left out. Keyword
    arguments are `Scenario` fields. Returns the full id.
    """
    if not re.fullmatch(r"([\w-]+/)?[\w.-]+-v\d+", id):
        raise MacMemError(f"a variant's id must look like 'Name-v0', got {id!r}")
    full_id = _with_namespace(id)
    variant = Variant(full_id, (scenario or Scenario()).replace(**fields), description)
    if known := _variants.get(full_id.lower()):
        if known.scenario == variant.scenario:
            return known.id
        raise MacMemError(f"variant {full_id!r} is already registered; use a new name or version")
    if full_id in gymnasium.registry:
        raise MacMemError(f"{full_id!r} is already a Gymnasium environment")
    # The scenario travels in the spec, so spawned workers need no registration of their own.
    gymnasium.register(
        full_id,
        entry_point="macmem_env.views.single:ChannelEnv",
        vector_entry_point="macmem_env.views.vector:ChannelVectorEnv",
        kwargs={"scenario": variant.scenario},
    )
    _variants[full_id.lower()] = variant
    return full_id


def register_policy(
    name: str,
    factory: Callable[..., Any],
    *,
    description: str = "",
    in_bench: bool | Callable[[Scenario], bool] = True,
) -> None:
    """Name a policy, so that `name` and `name:key=value` work wherever a policy is taken.

    `factory(scenario, **parameters)` returns the policy. `in_bench` says whether
    `macmem bench` ranks it unasked, always or for a given scenario.
    """
    if not re.fullmatch(r"[a-z][a-z0-9_.-]*", name):
        raise MacMemError(f"a policy's name must be lower case, like 'my-policy', got {name!r}")
    if not callable(factory):
        raise MacMemError(f"factory: expected a function of the scenario, got {factory!r:.60}")
    if name in _policies and _policies[name].factory is not factory:
        raise MacMemError(f"policy {name!r} is already registered")
    summary = description or (factory.__doc__ or "").strip().partition("\n")[0]
    fits = in_bench if callable(in_bench) else lambda _: bool(in_bench)
    _policies[name] = NamedPolicy(name, factory, summary, fits)


def variants() -> list[Variant]:
    load_plugins()
    return list(_variants.values())


def policies() -> dict[str, NamedPolicy]:
    load_plugins()
    return dict(_policies)


def find_variant(id: str) -> Variant:
    full_id = _with_namespace(id.strip())
    known = variants()
    if full_id.lower() not in _variants:
        raise unknown("variant", full_id, [variant.id for variant in known])
    return _variants[full_id.lower()]


def find_policy(name: str) -> NamedPolicy:
    known = policies()
    key = name.strip().lower()
    if key not in known:
        raise unknown("policy", name, known)
    return known[key]


@cache
def _pending_plugins() -> list[Any]:
    # macmem's own come first, so that no other package can take a baseline's name.
    found = entry_points(group=PLUGIN_GROUP)
    return sorted(found, key=lambda point: (not _is_own(point), point.name))


def load_plugins(*, own: bool = True) -> None:
    """Run each installed package's hook once: a module to import, or a function to call."""
    pending = _pending_plugins()
    for point in [point for point in pending if own or not _is_own(point)]:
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
