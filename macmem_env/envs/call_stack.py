"""The only module that reads stack frames: three facts that no library passes to an environment.

Without them, results would be wrong, and nothing would say so.

- `gymnasium.make(id, max_episode_steps=1500)` gives the limit only to a `TimeLimit` wrapper.
  Episodes would end after the scenario's 1000 slots, and under a lower limit without metrics. A
  wrapper of our own in the spec could see the limit, but `make_vec` refuses such a spec.
- A saved Stable-Baselines3 model does not record its wrappers. One that was trained behind a delay
  or an action wrapper would be judged without it, and get the metrics of another policy.
- The same holds for wrappers in a worker of `SubprocVecEnv`, where there is no model to find.
"""

import inspect
import traceback
from itertools import islice
from types import FrameType
from typing import Any, NamedTuple

import gymnasium
from gymnasium.envs.registration import EnvSpec

_MAX_DEPTH = 40  # frames that are searched, so that a reset stays quick under a deep stack
_SB3_PACKAGES = ("stable_baselines3", "sb3_contrib")


class MakeCall(NamedTuple):
    """The arguments of a running `gymnasium.make`."""

    spec: EnvSpec
    max_episode_steps: int | None


class TrainingCall(NamedTuple):
    """A Stable-Baselines3 model that is resetting the environment that it learns on."""

    model: Any
    wrappers: list[Any]  # the environments through which the call has passed
    is_starting: bool  # whether `learn` is setting up, and not yet collecting rollouts


def find_make_call(env: object) -> MakeCall | None:
    """The `gymnasium.make` whose entry point has just returned `env`, with no wrapper around it."""
    for frame in _frames():
        if frame.f_code is gymnasium.make.__code__:
            variables = frame.f_locals
            if variables.get("env") is not env:  # the steps of a wrapper need not be slots
                return None
            return MakeCall(variables["env_spec"], variables["max_episode_steps"])
    return None


def find_training_call() -> TrainingCall | None:
    """For an environment's `reset`: the call of the model that is learning on it, if any."""
    frames = _frames()
    for depth, frame in enumerate(frames):
        is_starting = _is_sb3_function(frame, "_setup_learn")
        if is_starting or _is_sb3_function(frame, "collect_rollouts"):
            model = frame.f_locals["self"]
            callers = [inner.f_locals.get("self") for inner in frames[:depth]]
            if not any(caller is model.env for caller in callers):  # a callback's environment
                return None
            wrappers = [caller for caller in callers if hasattr(caller, "observation_space")]
            return TrainingCall(model, wrappers, is_starting=is_starting)
    return None


def find_worker_env() -> Any:
    """In a worker of `SubprocVecEnv`, its environment with all wrappers. Elsewhere None."""
    for frame in _frames():
        if _is_sb3_function(frame, "_worker"):
            return frame.f_locals["env"]
    return None


def _frames() -> list[FrameType]:
    """The frames of the callers outside this module, innermost first."""
    stack = traceback.walk_stack(inspect.currentframe())
    own_frames = 2  # they hold the list, so to include them would make a cycle of references
    return [frame for frame, _ in islice(stack, own_frames, _MAX_DEPTH)]


def _is_sb3_function(frame: FrameType, name: str) -> bool:
    if frame.f_code.co_name != name:
        return False
    return str(frame.f_globals.get("__name__")).startswith(_SB3_PACKAGES)
