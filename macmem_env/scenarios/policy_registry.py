"""Named policies: macmem's own, the user's, and those of plugins."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from macmem_env.errors import MacMemError, unknown
from macmem_env.files.invisible import clean_word
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.plugins import OWN_GROUP, load_plugins

Condition = bool | Callable[[Scenario], bool]  # always, never, or for some scenarios

_POLICY_NAME = re.compile(r"[a-z][a-z0-9_.-]*")


@dataclass(frozen=True)
class NamedPolicy:
    """An entry of the registry. `register_policy` and `ship_policy` explain its fields."""

    name: str
    factory: Callable[..., Any]
    description: str
    group: str
    in_bench: Callable[[Scenario], bool]
    in_short_list: Callable[[Scenario], bool]

    @property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """The parameters that the factory takes after the scenario."""
        parameters = list(inspect.signature(self.factory).parameters.values())
        return {parameter.name: parameter for parameter in parameters[1:]}


@dataclass(frozen=True)
class RetiredPolicy:
    """A policy that is no longer offered, but that stored scenarios and sweeps may still name."""

    entry: NamedPolicy
    advice: str  # what to write instead

    @property
    def message(self) -> str:
        return f"policy {self.entry.name!r} is retired; {self.advice}"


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
_shipped: dict[str, NamedPolicy] = {}
_retired: dict[str, RetiredPolicy] = {}
_policies: dict[str, NamedPolicy] = {}  # of users and other packages, which hide shipped ones


def register_policy(
    name: str,
    factory: Callable[..., Any],
    *,
    description: str = "",
    in_bench: Condition = True,
) -> None:
    """Name a policy, so that `name` and `name:key=value` work wherever a policy is taken.

    It takes the place of a shipped policy of that name, except as the verdict's reference.

    Args:
        name: A name in lower case, like `my-policy`.
        factory: `factory(scenario, **parameters)` returns the policy.
        description: A line for `macmem list`; by default the first of the factory's docstring.
        in_bench: Whether `macmem bench` ranks it unasked: always, or for a given scenario.

    Example:
        >>> import macmem
        >>> def loaded_aloha(scenario, load=1.0):
        ...     return f"aloha:p={load / scenario.n_users}"
        >>> macmem.register_policy("loaded-aloha", loaded_aloha, in_bench=False)
        >>> round(macmem.evaluate("loaded-aloha:load=0.5", {"n_users": 2}).c_norm, 3)
        0.375
    """
    existing = _policies.get(name)
    if existing and existing.factory is not factory:
        raise MacMemError(f"policy {name!r} is already registered")
    _policies[name] = _make_entry(name, factory, description, OWN_GROUP, in_bench, in_bench)


def ship_policy(
    name: str,
    factory: Callable[..., Any],
    *,
    group: str,
    description: str = "",
    in_bench: Condition = True,
    in_short_list: Condition = False,
) -> None:
    """Register one of macmem's own policies, whose name a user may take for another.

    Args:
        name: As in `register_policy`, as are `factory` and `description`.
        group: Its heading in `macmem list`.
        in_bench: Whether `macmem bench --all` ranks it.
        in_short_list: Whether, if so, it is ranked without `--all` too.
    """
    _shipped[name] = _make_entry(name, factory, description, group, in_bench, in_short_list)


def retire_policy(name: str, factory: Callable[..., Any], advice: str) -> None:
    """Keep a policy for stored files only. Whoever else asks for it gets `advice`."""
    entry = _make_entry(
        name, factory, description="", group="", in_bench=False, in_short_list=False
    )
    _retired[name] = RetiredPolicy(entry, advice)


def policies() -> dict[str, NamedPolicy]:
    """All registered policies, by name."""
    load_plugins()
    return _shipped | _policies


def policy_named(spec: str) -> NamedPolicy | None:
    """The entry that `name` or `name:parameters` stands for, if there is one.

    A name may be in any letter case, and have an underscore for a hyphen.
    """
    entries = policies()
    name = clean_word(spec.partition(":")[0]).lower()
    return entries.get(name) or entries.get(name.replace("_", "-"))


def retired_named(spec: str) -> RetiredPolicy | None:
    """The retired policy that `name` or `name:parameters` stands for, unless the name is taken."""
    if policy_named(spec):
        return None
    name = clean_word(spec.partition(":")[0])
    return _retired.get(name.lower().replace("_", "-"))


def find_policy(spec: str) -> NamedPolicy:
    """The entry that `name` or `name:parameters` stands for. An unknown name is an error."""
    entry = policy_named(spec)
    if entry is not None:
        return entry

    if retired := retired_named(spec):
        raise MacMemError(retired.message)
    raise unknown("policy", spec.partition(":")[0], policies())


def _make_entry(
    name: str,
    factory: Callable[..., Any],
    description: str,
    group: str,
    in_bench: Condition,
    in_short_list: Condition,
) -> NamedPolicy:
    if not _POLICY_NAME.fullmatch(name):
        raise MacMemError(f"a policy's name must be lower case, like 'my-policy', got {name!r}")
    if not callable(factory):
        raise MacMemError(f"factory: expected a function of the scenario, got {factory!r:.60}")

    docstring = (factory.__doc__ or "").strip()
    return NamedPolicy(
        name=name,
        factory=factory,
        description=description or docstring.partition("\n")[0],
        group=group,
        in_bench=_as_function(in_bench),
        in_short_list=_as_function(in_short_list),
    )


def _as_function(condition: Condition) -> Callable[[Scenario], bool]:
    return condition if callable(condition) else lambda _scenario: bool(condition)
