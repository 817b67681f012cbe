"""Finding the wrappers between a model and its environment that are not known to be harmless.

A saved model keeps its observation space and little else of its environment. So the environment
notes such wrappers on that space, and the model can be refused instead of being run on other
observations, or with other actions, than it learned with.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np

from macmem_env.envs import call_stack

# The methods through which observations, actions and masks pass. The last two are SuperSuit's.
_DATA_METHODS = (
    "step", "step_async", "step_wait", "observe", "action_masks",
    "_modify_action", "_modify_observation",
)  # fmt: skip
_KNOWN_LIBRARIES = {"gymnasium", "stable_baselines3", "sb3_contrib", "pettingzoo", "supersuit"}

# The classes of those libraries whose methods change no observation and no action.
_HARMLESS_CLASSES = {
    # Gymnasium
    "Wrapper", "RewardWrapper", "NormalizeReward", "TimeLimit", "Autoreset", "OrderEnforcing",
    "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection",
    "HumanRendering",
    # Stable-Baselines3. What `VecNormalize` does is repeated when a model is judged.
    "Monitor", "VecEnv", "VecEnvWrapper", "DummyVecEnv", "SubprocVecEnv", "VecMonitor",
    "VecNormalize", "VecCheckNan", "VecVideoRecorder",
    # PettingZoo
    "BaseWrapper", "BaseParallelWrapper", "OrderEnforcingWrapper", "AssertOutOfBoundsWrapper",
    "aec_to_parallel_wrapper", "parallel_to_aec_wrapper",
    # SuperSuit
    "MarkovVectorEnv", "ConcatVecEnv", "ProcConcatVec", "SingleVecEnv", "SB3VecEnvWrapper",
    "aec_reward_lambda", "gym_reward_lambda",
}  # fmt: skip

# The classes that apply a function to each observation, which may or may not change it.
_MAPPING_CLASSES = {"ObservationWrapper", "aec_observation_lambda", "gym_observation_lambda"}

# The attributes in which wrappers and batches hold what they wrap.
_INNER_ATTRIBUTES = ("venv", "envs", "vec_envs", "par_env", "aec_env", "env")
_TRIAL_OBSERVATIONS = 8  # on which a wrapper's function is tried


class UnknownWrappers(Mapping[str, bool]):
    """The names of those among some wrappers that are not known to be harmless.

    A name maps to False if the wrapper only applies a function to each observation, and to True if
    it may do more. Finding out runs the wrappers' code, so it waits until this is read or saved.
    """

    def __init__(self, wrappers: Iterable[Any] = ()) -> None:
        self._suspects = [wrapper for wrapper in wrappers if _unknown_classes(wrapper)]
        self._findings: dict[str, bool] | None = None

    def __getitem__(self, name: str) -> bool:
        return self._examine()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._examine())

    def __len__(self) -> int:
        return len(self._examine())

    def __reduce__(self) -> tuple[Any, ...]:
        """It is saved as a plain dict. A worker of `SubprocVecEnv` sees no model, so its wrappers
        are found at this moment, as it sends its observation space."""
        findings = self._examine()
        if not findings:
            worker_env = call_stack.find_worker_env()
            if worker_env is not None:
                findings = dict(UnknownWrappers(layers_of(worker_env)))
        return dict, (findings,)

    def _examine(self) -> dict[str, bool]:
        if self._findings is None:
            # Trying a wrapper copies it, and so its space and this note, which must not recurse.
            self._findings = {}
            findings = {}
            for wrapper in self._suspects:
                may_do_more = not _unknown_classes(wrapper) <= _MAPPING_CLASSES
                if may_do_more or _changes_observations(wrapper):
                    findings[_name_of(wrapper)] = may_do_more
            self._findings = findings
        return self._findings


def layers_of(env: Any) -> list[Any]:
    """An environment and all that it wraps, down to macmem's own environments. An innermost one
    that is a simulator of the user's own is left out, since it is no wrapper."""
    inner_envs = _inner_envs(env)
    is_macmem_env = "_core" in _own_attributes(env)
    if not inner_envs and not is_macmem_env and _unknown_classes(env):
        return []

    layers = [env]
    for inner_env in inner_envs:
        layers += layers_of(inner_env)
    return layers


def update_notes_of_learning_model(make_notes: Callable[[], Mapping[str, Any]]) -> None:
    """For an environment's `reset`: if an SB3 model is learning on it, give that model an
    observation space of its own, with the environment's notes and the model's wrappers."""
    call = call_stack.find_training_call()
    if call is None:
        return

    space = copy.copy(call.model.observation_space)
    vars(space).update(make_notes())
    if call.is_starting:
        space.macmem_wrappers = UnknownWrappers([*call.wrappers, *layers_of(call.model.env)])
    call.model.observation_space = space


def _inner_envs(wrapper: Any) -> list[Any]:
    """The environments that it wraps directly."""
    attributes = _own_attributes(wrapper)
    for name in _INNER_ATTRIBUTES:
        if name in attributes:
            inner = attributes[name]
            candidates = inner if isinstance(inner, list) else [inner]
            return [env for env in candidates if hasattr(env, "step")]
    return []


def _own_attributes(wrapper: Any) -> dict[str, Any]:
    """Unlike `getattr`, this finds none that a wrapper forwards from what it wraps."""
    return getattr(wrapper, "__dict__", {})


def _unknown_classes(wrapper: Any) -> set[str]:
    """The names of the classes that supply its data methods, and are not known to be harmless."""
    names = set()
    for method in _DATA_METHODS:
        if method in _own_attributes(wrapper):  # it was assigned on the instance
            names.add(f"its own {method}")

        owner = next((cls for cls in type(wrapper).__mro__ if method in vars(cls)), None)
        if owner is None or owner.__module__.startswith(("macmem_env.", "macmem_agents.")):
            continue
        if owner.__module__.partition(".")[0] not in _KNOWN_LIBRARIES:
            names.add(f"{owner.__module__}.{owner.__name__}")
        elif owner.__name__ not in _HARMLESS_CLASSES:
            names.add(owner.__name__)
    return names


def _name_of(wrapper: Any) -> str:
    """The name of its class or, for one of SuperSuit's, of the modifier that does the work."""
    attributes = _own_attributes(wrapper)
    cls = attributes.get("modifier_class") or type(attributes.get("modifier", wrapper))
    return cls.__name__


def _changes_observations(wrapper: Any) -> bool:
    """Whether its function does more than change the type or the shape of an observation, or make
    whole numbers one-hot."""
    if not isinstance(wrapper, gymnasium.ObservationWrapper):
        # It is SuperSuit's, and what that library's own functions do shows in the space.
        function_module = getattr(wrapper.change_observation_fn, "__module__", "")
        return not function_module.startswith("supersuit")

    try:
        space: Any = copy.deepcopy(wrapper.env.observation_space)
        space.seed(0)
        # The wrapper may have a state, so a copy is tried, around the same environment.
        trial_wrapper = copy.deepcopy(wrapper, memo={id(wrapper.env): wrapper.env})
        for _ in range(_TRIAL_OBSERVATIONS):
            observation = np.round(space.sample())
            result = np.ravel(trial_wrapper.observation(observation.copy()))
            one_hot: Any = gymnasium.spaces.flatten(space, observation)
            if not (np.array_equal(result, observation.ravel()) or np.array_equal(result, one_hot)):
                return True
    except Exception:  # a user's code that cannot be tried must not keep a model from being saved
        return True
    return False
