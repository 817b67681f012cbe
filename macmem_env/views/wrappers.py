"""Which wrappers change a view's observations.

A saved model keeps its observation space and little else of its environment. So a view notes such
wrappers on the spaces, and the model can be refused instead of being run on other inputs.
"""

import copy
import inspect
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import gymnasium
import numpy as np

# Those of Gymnasium, SB3 and SuperSuit that show earlier slots, or leave slots out.
_OVER_TIME = {
    *("DelayObservation", "FrameStackObservation", "MaxAndSkipObservation"),
    *("VecFrameStack", "MaxAndSkipEnv", "DelayObsModifier", "FrameStackModifier", "MaxObsModifier"),
    *("frame_skip_aec", "frame_skip_gym", "frame_skip_par"),
}
_DEEPEST = 40  # calls above a view's `reset`
_SAMPLES = 8


class Wrapping(Mapping[str, bool]):
    """The names of those among some wrappers that change observations, each with whether it works
    over time. Finding out runs their code, so it waits until this is read or saved."""

    def __init__(self, wrappers: Iterable[Any]) -> None:
        self.suspects = [one for one in wrappers if _over_time(one) or _function_of(one)]
        self._found: dict[str, bool] | None = None

    def __getitem__(self, name: str) -> bool:
        return self._examined()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._examined())

    def __len__(self) -> int:
        return len(self._examined())

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._examined(),)

    def _examined(self) -> dict[str, bool]:
        if self._found is None:
            self._found = {}  # first, since to copy a wrapper is to copy its space, and so this
            changing = (one for one in self.suspects if _over_time(one) or _changes_values(one))
            self._found = {_kind_of(one).__name__: _over_time(one) for one in changing}
        return self._found


def note_wrappers(spaces: Collection[Any]) -> None:
    """For a view's `reset`. No library tells an environment what wraps it, so the wrappers are
    found among the callers, if SB3 is one of those. The note goes on their spaces too."""
    stack = traceback.walk_stack(inspect.currentframe())
    frames = [frame for frame, _ in islice(stack, 1, _DEEPEST)]
    packages = {str(frame.f_globals.get("__name__")).partition(".")[0] for frame in frames}
    if "stable_baselines3" not in packages:
        return
    callers = [frame.f_locals.get("self") for frame in frames if frame.f_code.co_name == "reset"]
    notes: dict[str, Any] = {"macmem_wrappers": (wrapping := Wrapping(callers))}
    notes["macmem_function"] = getattr(next(iter(spaces)), "macmem_function", None)
    names = ("observation_space", "_observation_space")
    for space in (*spaces, *(_own(one).get(name) for one in callers for name in names)):
        outdated = hasattr(space, "macmem_wrappers")
        if outdated or (wrapping.suspects and isinstance(space, gymnasium.Space)):
            vars(space).update(notes)


def _own(wrapper: Any) -> dict[str, Any]:
    """Its own attributes. Others may be those of what it wraps."""
    return getattr(wrapper, "__dict__", {})


def _kind_of(wrapper: Any) -> type:
    """Its class or, for one of SuperSuit's, that of the part which does the work."""
    return _own(wrapper).get("modifier_class") or type(_own(wrapper).get("modifier", wrapper))


def _over_time(wrapper: Any) -> bool:
    return any(base.__name__ in _OVER_TIME for base in _kind_of(wrapper).__mro__)


def _function_of(wrapper: Any) -> Callable[..., Any] | None:
    """What it applies to each observation. SuperSuit's own functions show in the space."""
    if isinstance(wrapper, gymnasium.ObservationWrapper):
        return wrapper.observation
    function = _own(wrapper).get("change_observation_fn")
    return None if str(getattr(function, "__module__", "")).startswith("supersuit") else function


def _changes_values(wrapper: Any) -> bool:
    """Whether it does more than change the type or the shape, or make whole numbers one-hot."""
    if not isinstance(wrapper, gymnasium.ObservationWrapper):
        return True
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
