"""For settings of your own: validated types, one-line errors, and the roles of a scenario's
fields."""

from macmem_env.errors import naming, unknown
from macmem_env.files.validation import (
    AnyCase,
    Count,
    Model,
    OneOrMore,
    Positive,
    Probability,
    Seed,
    Whole,
    is_sequence,
    read_number,
)
from macmem_env.scenarios.coverage import FastPath
from macmem_env.scenarios.loading import ScenarioLike, scenario_from_data, scenario_from_record
from macmem_env.scenarios.model import ROLES, Theta, Users, fields_with, fields_with_only, merged
from macmem_env.scenarios.roles import AGENT, ROWS

__all__ = [
    "AGENT", "ROLES", "ROWS", "AnyCase", "Count", "FastPath", "Model", "OneOrMore", "Positive",
    "Probability", "ScenarioLike", "Seed", "Theta", "Users", "Whole", "fields_with",
    "fields_with_only", "is_sequence", "merged", "naming", "read_number", "scenario_from_data",
    "scenario_from_record", "unknown",
]  # fmt: skip
