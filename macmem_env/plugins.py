"""For policies of your own: what is registered, what a user's rows hold, and tables over them."""

from macmem_env.channel.components import input_space_of
from macmem_env.policies.automata.diagram import as_dot, as_svg
from macmem_env.policies.automata.outline import Outline
from macmem_env.policies.automata.states import minimal, reachable
from macmem_env.policies.automata.words import in_words, usual_words
from macmem_env.policies.base import require_feedback, runs_on
from macmem_env.policies.bound import bounded
from macmem_env.policies.likeness import could_show
from macmem_env.policies.protocol import TABLES, is_protocol
from macmem_env.policies.resolve import renamed
from macmem_env.policies.runner import teams_of
from macmem_env.policies.tabulation import protocol_of
from macmem_env.policies.window import recollections, window_protocol
from macmem_env.runtime.jit import kernel
from macmem_env.scenarios.built_in import NODE_ID
from macmem_env.scenarios.inputs import MOST_FAILURES, Layout, Recall
from macmem_env.scenarios.loading import import_user_module
from macmem_env.scenarios.registry import adapters, policies, policy_named, variants

__all__ = [
    "MOST_FAILURES", "NODE_ID", "TABLES", "Layout", "Outline", "Recall", "adapters", "as_dot",
    "as_svg", "bounded", "could_show", "import_user_module", "in_words", "input_space_of",
    "is_protocol", "kernel", "minimal", "policies", "policy_named", "protocol_of", "reachable",
    "recollections", "renamed", "require_feedback", "runs_on", "teams_of", "usual_words",
    "variants", "window_protocol",
]  # fmt: skip
