"""For policies of your own: what is registered, what a user's rows hold, and tables over them."""

from macmem_env.channel.components import input_space_of
from macmem_env.policies.base import runs_on
from macmem_env.policies.bound import bounded, reachable
from macmem_env.policies.likeness import could_show
from macmem_env.policies.protocol import is_protocol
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
    "MOST_FAILURES", "NODE_ID", "Layout", "Recall", "adapters", "bounded", "could_show",
    "import_user_module", "input_space_of", "is_protocol", "kernel", "policies", "policy_named",
    "protocol_of", "reachable", "recollections", "renamed", "runs_on", "teams_of", "variants",
    "window_protocol",
]  # fmt: skip
