"""Which wrappers stand between a model and a view, other than those known to be harmless.

A saved model keeps its observation space and little else of its environment. So a view notes such
wrappers on that space, and the model can be refused instead of being run on other inputs, or with
other actions, than it learned with.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np

from macmem_env.envs import call_stack

# The methods through which observations, actions and masks pass.
_METHODS = (
    *("step", "step_async", "step_wait", "observe", "action_masks"),
    *("_modify_action", "_modify_observation"),  # SuperSuit's
)
_LIBRARIES = {"gymnasium", "stable_baselines3", "sb3_contrib", "pettingzoo", "supersuit"}
# Their classes whose own versions of those methods change no observation and no action.
_HARMLESS = {
    # Gymnasium
    *("Wrapper", "RewardWrapper", "NormalizeReward", "TimeLimit", "Autoreset", "OrderEnforcing"),
    *("PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"),
    "HumanRendering",
    # Stable-Baselines3. What `VecNormalize` does is repeated when a model is judged.
    *("Monitor", "VecEnv", "VecEnvWrapper", "DummyVecEnv", "SubprocVecEnv", "VecMonitor"),
    *("VecNormalize", "VecCheckNan", "VecVideoRecorder"),
    # PettingZoo
    *("BaseWrapper", "BaseParallelWrapper", "OrderEnforcingWrapper", "AssertOutOfBoundsWrapper"),
    *("aec_to_parallel_wrapper", "parallel_to_aec_wrapper"),
    # SuperSuit
    *("MarkovVectorEnv", "ConcatVecEnv", "ProcConcatVec", "SingleVecEnv", "SB3VecEnvWrapper"),
    *("aec_reward_lambda", "gym_reward_lambda"),
}
# Those that apply a function to each observation, which may or may not change it.
_BY_FUNCTION = {"ObservationWrapper", "aec_observation_lambda", "gym_observation_lambda"}
# Under these names, wrappers and batches hold what they wrap.
_INNER = "venv", "envs", "vec_envs", "par_env", "aec_env", "env"
_SAMPLES = 8


class Wrapping(Mapping[str, bool]):
    """The names of those among some wrappers that are not known to be harmless. Each maps to False
    if it only applies a function to each observation, and to True if it may do more.

    Finding out runs their code, so it waits until this is read or saved.
    """

    def __init__(self, wrappers: Iterable[Any] = ()) -> None:
        self._suspects = [wrapper for wrapper in wrappers if _unknown_classes(wrapper)]
        self._found: dict[str, bool] | None = None

    def __getitem__(self, name: str) -> bool:
        return self._examined()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._examined())

    def __len__(self) -> int:
        return len(self._examined())

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker of `SubprocVecEnv` sees no model, so its wrappers are found as it sends this."""
        found = self._examined()
        if not found and (worker_env := call_stack.find_worker_env()) is not None:
            found = dict(Wrapping(layers_of(worker_env)))
        return dict, (found,)

    def _examined(self) -> dict[str, bool]:
        if self._found is None:
            self._found = {}  # first, since to copy a wrapper is to copy its space, and so this
            found = {}
            for wrapper in self._suspects:
                does_more = not _unknown_classes(wrapper) <= _BY_FUNCTION
                if does_more or _changes_values(wrapper):
                    found[_name_of(wrapper)] = does_more
            self._found = found
        return self._found


def layers_of(env: Any) -> list[Any]:
    """An environment and all that it wraps, down to the views. What wraps nothing and is no view
    is a simulator of the user's own, and is left out."""
    own = _attributes(env)
    inner = next((own[name] for name in _INNER if name in own), None)
    parts = inner if isinstance(inner, list) else [inner]
    wrapped = [part for part in parts if hasattr(part, "step")]
    if not wrapped and "_core" not in own and _unknown_classes(env):
        return []
    return [env, *(layer for part in wrapped for layer in layers_of(part))]


def note_training(notes: Callable[[], Mapping[str, Any]]) -> None:
    """For a view's `reset`. If an SB3 model is being trained on it, that gets a space of its own,
    with the view's `notes` and its wrappers.

    No library tells an environment who wraps or uses it, so they are found among the callers.
    """
    call = call_stack.find_training_call()
    if call is None:
        return
    space = call.model.observation_space = copy.copy(call.model.observation_space)
    vars(space).update(notes())
    if call.is_starting:
        space.macmem_wrappers = Wrapping([*call.wrappers, *layers_of(call.model.env)])


def _attributes(wrapper: Any) -> dict[str, Any]:
    """Its own. Others may be those of what it wraps."""
    return getattr(wrapper, "__dict__", {})


def _unknown_classes(wrapper: Any) -> set[str]:
    """The names of those that supply its methods, and are not known to be harmless."""
    unknown = {f"its own {method}" for method in _METHODS if method in _attributes(wrapper)}
    for method in _METHODS:
        owner = next((kind for kind in type(wrapper).__mro__ if method in vars(kind)), None)
        if owner is None or owner.__module__.startswith(("macmem_env.", "macmem_agents.")):
            continue
        if owner.__module__.partition(".")[0] not in _LIBRARIES:
            unknown.add(f"{owner.__module__}.{owner.__name__}")
        elif owner.__name__ not in _HARMLESS:
            unknown.add(owner.__name__)
    return unknown


def _name_of(wrapper: Any) -> str:
    """That of its class or, for one of SuperSuit's, of the part which does the work."""
    own = _attributes(wrapper)
    return (own.get("modifier_class") or type(own.get("modifier", wrapper))).__name__


def _changes_values(wrapper: Any) -> bool:
    """Whether its function does more than change the type or the shape, or make whole numbers
    one-hot. What SuperSuit's own functions do shows in the space."""
    if not isinstance(wrapper, gymnasium.ObservationWrapper):
        return not getattr(wrapper.change_observation_fn, "__module__", "").startswith("supersuit")
    try:
        space: Any = copy.deepcopy(wrapper.env.observation_space)
        trial = copy.deepcopy(wrapper, {id(wrapper.env): wrapper.env})  # it may have a state
        space.seed(0)
        for row in (np.round(space.sample()) for _ in range(_SAMPLES)):
            after = np.ravel(trial.observation(row.copy()))
            same: list[Any] = [row.ravel(), gymnasium.spaces.flatten(space, row)]
            if not any(np.array_equal(after, one) for one in same):
                return True
    except Exception:  # a user's code that cannot be tried must not keep a model from being saved
        return True
    return False
