"""A scenario and its models as short text, for titles and labels."""

from collections.abc import Collection, Mapping
from typing import Any

from macmem_bench.display.text import shortened
from macmem_env.scenarios.dynamics_field import CLASS_KEY
from macmem_env.scenarios.model import Scenario

_MAX_PARAMETER_LENGTH = 40  # characters of a value in a title


def describe_scenario(scenario: Scenario) -> str:
    return ", ".join(f"{field} = {value}" for field, value in notable_fields(scenario).items())


def notable_fields(scenario: Scenario, hidden: Collection[str] = ()) -> dict[str, Any]:
    """The number of users, theta, and whatever else differs from the defaults.

    Models are described as text, without the parameters that are `hidden`.
    """
    fields = {"n_users": scenario.n_users, "theta": scenario.theta} | scenario.changes()
    for name in fields.keys() & {"conflicts", "hears"}:
        if isinstance(fields[name], list):
            fields[name] = shortened(str(fields[name]), _MAX_PARAMETER_LENGTH)
    if "dynamics" in fields:
        fields["dynamics"] = describe_models(fields["dynamics"], hidden, brief=True)
    return fields


def describe_models(record: Any, hidden: Collection[str] = (), *, brief: bool = False) -> str:
    """The record of the field `dynamics` as text, such as `Battery(capacity=2) + Jammer()`.

    Args:
        record: The record of one model, or a list of them.
        hidden: The names of parameters to leave out.
        brief: Whether to shorten long values, such as arrays.
    """
    if isinstance(record, list):
        return " + ".join(describe_models(model, hidden, brief=brief) for model in record)

    arguments = []
    for name, value in record.items():
        if name == CLASS_KEY or name in hidden:
            continue
        text = repr(value) if isinstance(value, str) else str(readable_parameter(value))
        arguments.append(f"{name}={shortened(text, _MAX_PARAMETER_LENGTH) if brief else text}")

    _, _, qualified_name = record[CLASS_KEY].partition(":")
    _, _, class_name = qualified_name.rpartition(".")
    return f"{class_name}({', '.join(arguments)})"


def readable_parameter(recorded: Any) -> Any:
    """A parameter's recorded value, or only the name if it is an object such as a function."""
    if isinstance(recorded, Mapping) and recorded.keys() == {"object"}:
        return recorded["object"]
    return recorded
