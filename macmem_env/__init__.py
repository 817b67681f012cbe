"""A reinforcement-learning environment for medium access control, with exact metrics.

Importing it registers the `MacMem/...` ids with Gymnasium.
"""

from typing import TYPE_CHECKING, Any

from macmem_env import registry as _registry
from macmem_env import variants as _variants
from macmem_env.channel.components import Slot
from macmem_env.conformance import check_variant
from macmem_env.errors import MacMemError, NotExactError
from macmem_env.evaluation.api import evaluate, gradients
from macmem_env.evaluation.metrics import Metrics
from macmem_env.policies.actor import Actor
from macmem_env.policies.base import Policy
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.protocol_file import load_protocol, save_protocol
from macmem_env.policies.resolve import load_policy
from macmem_env.registry import register_policy, register_variant
from macmem_env.scenario import Scenario
from macmem_env.scenario_file import ScenarioLike as _ScenarioLike
from macmem_env.scenario_file import load_scenario
from macmem_env.symbols import BUSY, COLLISION, FAILURE, IDLE, SUCCESS

if TYPE_CHECKING:
    from macmem_env.views.parallel import ChannelParallelEnv

__all__ = [
    "BUSY",
    "COLLISION",
    "FAILURE",
    "IDLE",
    "SUCCESS",
    "Actor",
    "MacMemError",
    "Metrics",
    "NotExactError",
    "Policy",
    "Protocol",
    "Scenario",
    "Slot",
    "build_protocol",
    "check_variant",
    "evaluate",
    "gradients",
    "load_policy",
    "load_protocol",
    "load_scenario",
    "parallel_env",
    "register_policy",
    "register_variant",
    "save_protocol",
]


def parallel_env(
    scenario: _ScenarioLike = None, render_mode: str | None = None, **fields: Any
) -> "ChannelParallelEnv":
    """The PettingZoo view of a scenario or variant id. Keyword arguments are `Scenario` fields."""
    from macmem_env.views.parallel import ChannelParallelEnv

    return ChannelParallelEnv(load_scenario(scenario, **fields), render_mode)


_variants.register_built_in()
_registry.load_plugins(own=False)
