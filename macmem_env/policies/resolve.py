"""From whatever a user calls a policy to a `Policy`."""

import copy
import importlib
import inspect
import os
import re
from functools import reduce
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, validate_call

from macmem_env.errors import MacMemError, prefix_errors, unknown
from macmem_env.files.invisible import bare, hint_of_invisible
from macmem_env.files.paths import shareable
from macmem_env.files.reading import normalise_keys
from macmem_env.files.validation import is_sequence, one_line_errors
from macmem_env.policies.base import FunctionPolicy, Policy, PolicyList
from macmem_env.policies.lstm.file import is_lstm_file, load_lstm
from macmem_env.policies.protocol_file import load_protocol
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.scenarios import registry
from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.sources import IMPORT_PATH, policy_path


@ignoring_underflow
def load_policy(source: Any, scenario: ScenarioLike = None, *, trust: bool = False) -> Policy:
    """Get a policy for a scenario. Reading a file runs no code.

    Args:
        source: A registered name with optional parameters (`enhanced:bound=3`), a protocol file,
            a network file, a training folder, a saved SB3 model, `module:object`, a `Policy`, a
            function from observations to transmit probabilities, an SB3 model, or a list with one
            of these for each user.
        scenario: Anything that `load_scenario` takes. Baselines are tuned to it.
        trust: Whether a saved SB3 model may bring classes of its own, which runs its code. It also
            accepts an observation function that has changed since a policy was trained.
    """
    if isinstance(source, Policy):
        return source
    setting = load_scenario(scenario)
    if is_sequence(source) and not callable(source):
        members = [load_policy(one, setting, trust=trust) for one in source]
        if not members or any(isinstance(member, PolicyList) for member in members):
            raise MacMemError("a list of policies must hold one policy for each user, and no list")
        return PolicyList(members)
    if isinstance(source, str | os.PathLike):
        if path := policy_path(source):
            found = _from_path(path, setting, trust)
        else:
            found = _from_text(bare(str(source)), setting, trust)
        return found.for_channels(setting.n_channels) if setting.n_channels > 1 else found
    if isinstance(source, type) and issubclass(source, Policy):
        return source()
    if (adapted := _adapt(source, setting, trust)) is not None:
        return adapted
    if callable(source):
        return FunctionPolicy(source)
    raise MacMemError(f"expected a policy, a name, a file or a function, got {source!r:.60}")


def renamed(policy: Policy, name: str) -> Policy:
    other = copy.copy(policy)
    other.name = shareable(name)
    return other


def imported(text: str) -> Any:
    """The object that `module:object` names, or None if the text is no such name."""
    match = None if registry.policy_named(text) else IMPORT_PATH.fullmatch(text)
    if match is None:
        return None
    module, attribute = match.groups()
    try:
        return reduce(getattr, attribute.split("."), importlib.import_module(module))
    except (ImportError, AttributeError) as error:
        raise MacMemError(f"cannot import {text}: {error}") from None


def _adapt(source: Any, scenario: Scenario, trust: bool) -> Policy | None:
    registry.load_plugins()
    for adapter in registry.adapters:
        if (policy := adapter.load(source, scenario, trust)) is not None:
            return policy
    return None


def _from_text(text: str, scenario: Scenario, trust: bool) -> Policy:
    if (code := imported(text)) is not None:
        return renamed(load_policy(code, scenario, trust=trust), text)
    entry = registry.find_policy(text)
    parameters = text.partition(":")[2]
    with prefix_errors(entry.name):
        made = _call_factory(entry, scenario, _parse_parameters(parameters))
    return renamed(load_policy(made, scenario, trust=trust), text if parameters else entry.name)


def _from_path(path: Path, scenario: Scenario, trust: bool) -> Policy:
    if not path.exists():
        raise MacMemError(f"{path}: no such file or folder{hint_of_invisible('it', str(path))}")
    if is_lstm_file(path):
        network = load_lstm(path)
        with prefix_errors(path):
            return network.fitted_to(scenario, trust)
    return _adapt(path, scenario, trust) or load_protocol(path)


def _parse_parameters(text: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    # A comma before a digit is a decimal one.
    for item in filter(str.strip, re.split(r",(?!\d)", text)):
        key, equals, value = map(str.strip, item.partition("="))
        if not equals:
            raise MacMemError(f"expected key=value, got {item!r}")
        if key in values:
            raise MacMemError(f"parameter {key!r} is given twice")
        values[key] = _literal(value)
    return normalise_keys(values)


def _literal(text: str) -> Any:
    for parse in (int, float):
        try:
            return parse(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def _call_factory(entry: registry.NamedPolicy, scenario: Scenario, values: dict[str, Any]) -> Any:
    """Check the parameters against the factory's own signature and annotations."""
    names = entry.parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in names.values()):
        if "b" in values and "b" not in names and "bound" in set(names) - set(values):
            values["bound"] = values.pop("b")  # the paper's symbol
        for key in values:
            if key not in names:
                raise unknown("parameter", key, names)
    factory = entry.factory
    if inspect.isfunction(factory):
        factory = validate_call(config=ConfigDict(arbitrary_types_allowed=True))(factory)
    with one_line_errors():
        return factory(scenario, **values)
