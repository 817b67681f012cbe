"""Learning protocols: with Stable-Baselines3, or by direct search. Only the first needs torch."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from macmem_agents.extras import require_extra as _require_extra
from macmem_agents.limits import Limits
from macmem_agents.runs import Result
from macmem_agents.synthesis import synthesize
from macmem_agents.training import train
from macmem_env import load_scenario as _load_scenario
from macmem_env.scenario_file import ScenarioLike as _ScenarioLike

if TYPE_CHECKING:
    from macmem_agents.callbacks import ConstraintCallback, EvaluationCallback
    from macmem_agents.vec_env import SharedPolicyVecEnv

__all__ = [
    "ConstraintCallback",
    "EvaluationCallback",
    "Limits",
    "Result",
    "make_vec_env",
    "synthesize",
    "train",
]


def make_vec_env(
    n_networks: int = 16,
    scenario: _ScenarioLike = None,
    *,
    seed: int | None = None,
    render_mode: str | None = None,
    **fields: Any,
) -> "SharedPolicyVecEnv":
    """An SB3 `VecEnv` with one row for each user. Other keyword arguments are `Scenario` fields."""
    _require_extra("train", "make_vec_env")
    from macmem_agents.vec_env import SharedPolicyVecEnv

    env = SharedPolicyVecEnv(_load_scenario(scenario, **fields), n_networks, render_mode)
    if seed is not None:
        env.seed(seed)
    return env


def __getattr__(name: str) -> Any:
    if name not in ("ConstraintCallback", "EvaluationCallback"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _require_extra("train", name)
    return getattr(_import_module("macmem_agents.callbacks"), name)
