"""The trainers: `learn` (recurrent PPO), `train` (Stable-Baselines3) and `synthesize` (direct
search). The first two need torch. `distil` makes a small protocol of any policy."""

from contextlib import suppress as _suppress
from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING, Any

from macmem_agents.distilling.distillation import distil
from macmem_agents.extras import require_extra as _require_extra
from macmem_agents.learner.learning import learn
from macmem_agents.limits import Limits
from macmem_agents.result import Result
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

# These import SB3, so they are loaded on first use. Without SB3 they are not listed, or else
# `import *` would fail.
_CALLBACKS = "ConstraintCallback", "EvaluationCallback"
with _suppress(ImportError, ValueError):  # which an import hook or a mock may raise
    if not TYPE_CHECKING and not _find_spec("stable_baselines3"):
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
    """Make an SB3 `VecEnv` with one environment for each user, so that all share one policy.

    Each environment has its user's observation. Its action is `Discrete(2)`, where 1 transmits.
    Rewards and `info` are as in `Channel-v0`. A network resets as soon as its episode ends.

    Args:
        n_networks: The number of networks of each scenario.
        scenario: Anything that `load_scenario` takes, or a list of those. All give the kind of
            observation that the first has.
        seed: The seed of the first reset.
        render_mode: `ansi`, `rgb_array` or `human`.
        **fields: `Scenario` fields, on top of each scenario.

    Returns:
        The `VecEnv`. Its environments are the users of the first network, then those of the
        second, and so on.

    Example:
        In the first of two networks one user transmits alone, and in the second two collide.

        >>> import macmem
        >>> import numpy as np
        >>> env = macmem.make_vec_env(2, n_users=3, seed=0)
        >>> env.reset().shape
        (6, 5)
        >>> observations, rewards, dones, infos = env.step(np.array([0, 1, 0, 1, 1, 0]))
        >>> [info["winner"] for info in infos]
        [1, 1, 1, -1, -1, -1]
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
