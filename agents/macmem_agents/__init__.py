"""Learning protocols: by recurrent PPO, with Stable-Baselines3, or by direct search. The first two
need torch. `distil` makes a small protocol of any policy."""

from contextlib import suppress as _suppress
from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING, Any

from macmem_agents.distilling.distillation import distil
from macmem_agents.extras import require_extra as _require_extra
from macmem_agents.learner.learning import learn
from macmem_agents.limits import Limits
from macmem_agents.runs import Result
from macmem_agents.sb3.training import train
from macmem_agents.search.synthesis import synthesize
from macmem_agents.settings import Scenarios as _Scenarios
from macmem_agents.settings import load_scenarios as _load_scenarios

if TYPE_CHECKING:
    from macmem_agents.sb3.callbacks import ConstraintCallback, EvaluationCallback
    from macmem_agents.sb3.vec_env import SharedPolicyVecEnv

__all__ = [
    "ConstraintCallback", "EvaluationCallback", "Limits", "Result", "distil", "distill", "learn",
    "make_vec_env", "synthesize", "train",
]  # fmt: skip
_CALLBACKS = "ConstraintCallback", "EvaluationCallback"
with _suppress(ImportError, ValueError):  # from an import hook or a mock
    if not TYPE_CHECKING and not _find_spec("stable_baselines3"):  # or `import *` would fail
        __all__ = [name for name in __all__ if name not in _CALLBACKS]

distill = distil


def make_vec_env(
    n_networks: int = 16,
    scenario: _Scenarios = None,
    *,
    seed: int | None = None,
    render_mode: str | None = None,
    **fields: Any,
) -> "SharedPolicyVecEnv":
    """An SB3 `VecEnv` with one environment for each user, so that all users share one policy.

    Each has that user's observation, and its action is `Discrete(2)`, 1 to transmit.
    Rewards and `info` are as in `Engine-v0`. A network resets as soon as it ends.

    Args:
        n_networks: Networks of each scenario.
        scenario: Anything that `load_scenario` takes, or a list of those. All give the kind of
            observation that the first has.
        seed: Of the first reset.
        render_mode: `ansi`, `rgb_array` or `human`.
        **fields: `Scenario` fields, on top of each scenario.
    """
    _require_extra("train", "make_vec_env")
    from macmem_agents.sb3.vec_env import SharedPolicyVecEnv

    env = SharedPolicyVecEnv(_load_scenarios(scenario, **fields), n_networks, render_mode)
    if seed is not None:
        env.seed(seed)
    return env


def __getattr__(name: str) -> Any:
    if name not in _CALLBACKS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _require_extra("train", name)
    return getattr(_import_module("macmem_agents.sb3.callbacks"), name)
