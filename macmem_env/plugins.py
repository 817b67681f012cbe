"""For policies of your own: what is registered, what a user's rows hold, and tables over them."""

from macmem_env.channel.components import input_space_of
from macmem_env.files.saved_policies import POLICY_FILES, RECORD
from macmem_env.input_spaces import whole_numbers
from macmem_env.policies.automata.diagram import as_dot, as_svg
from macmem_env.policies.automata.outline import Outline
from macmem_env.policies.automata.states import minimal, reachable
from macmem_env.policies.automata.words import in_words, usual_words
from macmem_env.policies.base import require_feedback, runs_on
from macmem_env.policies.bound import bounded
from macmem_env.policies.likeness import could_show, require_same_function
from macmem_env.policies.protocol import TABLES, is_protocol
from macmem_env.policies.recorded import origin_of, recorded_scenarios, scenario_for
from macmem_env.policies.resolve import renamed
from macmem_env.policies.runner import has_unbounded_memory, teams_of
from macmem_env.policies.tabulation import protocol_of
from macmem_env.policies.window import recollections, window_protocol
from macmem_env.runtime.jit import kernel
from macmem_env.scenarios.built_in import NODE_ID
from macmem_env.scenarios.inputs import MOST_FAILURES, Layout, Recall
from macmem_env.scenarios.loading import import_user_module
from macmem_env.scenarios.registry import (
    Adapter,
    adapters,
    policies,
    policy_named,
    ship_policy,
    variants,
)
from macmem_env.scenarios.sources import input_files, policy_path

__all__ = [
    "MOST_FAILURES",
    "NODE_ID",
    "POLICY_FILES",
    "RECORD",
    "TABLES",
    "Adapter",
    "Layout",
    "Outline",
    "Recall",
    "adapters",
    "as_dot",
    "as_svg",
    "bounded",
    "could_show",
    "has_unbounded_memory",
    "import_user_module",
    "in_words",
    "input_files",
    "input_space_of",
    "is_protocol",
    "kernel",
    "minimal",
    "origin_of",
    "policies",
    "policy_named",
    "policy_path",
    "protocol_of",
    "reachable",
    "recollections",
    "recorded_scenarios",
    "renamed",
    "require_feedback",
    "require_same_function",
    "runs_on",
    "scenario_for",
    "ship_policy",
    "teams_of",
    "usual_words",
    "variants",
    "whole_numbers",
    "window_protocol",
]  # fmt: skip
