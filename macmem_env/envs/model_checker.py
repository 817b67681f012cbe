"""The part of `check_variant` that looks for the usual mistakes in a `Dynamics`."""

import copy
import difflib
import math
from collections.abc import Mapping
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from macmem_env.channel.custom.running_model import RunningModel
from macmem_env.channel.engine import Engine
from macmem_env.errors import MacMemError
from macmem_env.metrics.ratios import require_free_keys
from macmem_env.scenarios.dynamics import (
    METHODS,
    METHODS_WITHOUT_RNG,
    Dynamics,
    defines,
    parameters_of,
)
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.slot import Slot

# The slots of each phase of play, and how many users of a network transmit in one on average. Long
# silence and long collisions drive a state to its extremes.
_PHASES = ((300, 1.0), (200, 0.0), (100, math.inf))

_MEMBERS = (*METHODS, "observed", "metrics", "most_packets", "modes", "conflict_graph")
_MEMBER_ELSEWHERE_CALLED = {
    "reset": "start",
    "step": "advance",
    "update": "advance",
    "channel": "deliver",
    "observe": "observed",
    "observation": "observed",
    "max_packets": "most_packets",
    "n_modes": "modes",
    "conflicts": "conflict_graph",
}
_MIN_TYPO_SIMILARITY = 0.85
_SPECIAL_PARAMETERS = {"start": "shape, rng", **dict.fromkeys(METHODS_WITHOUT_RNG, "state, slot")}


def check_models(scenario: Scenario) -> None:
    """Play the scenario's models, and raise an error that names the first mistake in them."""
    if not scenario.models:
        return
    require_free_keys(scenario)
    for model in scenario.models:
        _check_member_names(model)

    # A model that changes itself would also seem to be random, so that is looked for first.
    _play(scenario, _WatchedModel)
    _play(scenario, _RepeatedModel)


def _check_member_names(model: Dynamics) -> None:
    """Refuse a member that nothing uses, if its name is meant for one that the model lacks."""
    members: dict[str, Any] = {}
    for cls in type(model).__mro__:
        if cls not in (Dynamics, object):
            members |= vars(cls)

    used_names = set(parameters_of(model))
    for member in members.values():
        function = getattr(member, "fget", member)
        if isinstance(function, FunctionType):
            used_names.update(function.__code__.co_names)

    missing = [name for name in _MEMBERS if name not in members and name not in vars(model)]
    for name in members.keys() - used_names - set(_MEMBERS):
        spelling = _MEMBER_ELSEWHERE_CALLED.get(name, name)
        for meant in difflib.get_close_matches(spelling, missing, n=1, cutoff=_MIN_TYPO_SIMILARITY):
            if not name.startswith("_"):
                raise MacMemError(f"{type(model).__name__}.{name} is never used; name it {meant}")


def _play(scenario: Scenario, running_model: type[RunningModel]) -> None:
    """Play random actions, and now and then start one network afresh."""
    n_networks = 4 if scenario.n_users == 3 else 3  # with equal axes, a mix-up would not show
    rng = np.random.default_rng(0)
    engine = Engine(scenario, n_networks, rng, running_model=running_model)
    shape = engine.io.actions.shape

    for slots, senders in _PHASES:
        probability = senders * min(scenario.max_sum_rate / scenario.n_users, 0.5)
        for _ in range(slots):
            choices = rng.integers(1, scenario.n_actions, size=shape)
            engine.io.actions[:] = choices * (rng.random(shape) < probability)
            engine.step()
            engine.observe(slice(None))
        engine.reset(np.arange(n_networks) == 0)


class _WatchedModel(RunningModel):
    """It checks every call for changes to the object, and names the method behind any error."""

    closely_checked_calls = math.inf

    def invoke(self, method: str, *arguments: Any) -> Any:
        try:
            return super().invoke(method, *arguments)
        except MacMemError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".strip()
            raise MacMemError(f"{self.label(method)}: {cause}{_remedy(method, error)}") from error


def _remedy(method: str, error: Exception) -> str:
    if isinstance(error, KeyError):
        return "; give each entry of the state its first value in start"
    if isinstance(error, TypeError) and "positional argument" in str(error):
        parameters = _SPECIAL_PARAMETERS.get(method, "state, slot, rng")
        return f"; write def {method}(self, {parameters})"
    if "broadcast" in str(error):
        return "; arrays are (networks, users), so sum with axis=1 and keepdims=True"
    if "truth value" in str(error):
        return "; a method gets a whole batch, so use np.where, & and | in place of if, and, or"
    return ""


class _Trial(NamedTuple):
    """A call of a method on copies of its arguments."""

    outputs: dict[Any, Any]  # all arrays that it returned or left in the state
    draws: list[Any]  # the log of its generator


class _RepeatedModel(RunningModel):
    """Before each call, it tries the method on copies, and again among other networks."""

    def invoke(self, method: str, *arguments: Any) -> Any:
        if defines(self.model, method):
            self._check_call(method, arguments)
        return super().invoke(method, *arguments)

    def _check_call(self, method: str, arguments: tuple[Any, ...]) -> None:
        outputs, draws = self._try_twice(method, arguments)
        if method == "start":
            return

        state, slot, *rng = arguments
        clones = Slot(**_first_network_for_all(vars(copy.copy(slot))))
        cloned_arguments = (_first_network_for_all(state), clones, *rng)
        among_clones, their_draws = self._try_twice(method, cloned_arguments)
        if their_draws != draws:  # then the first network has got other random numbers too
            return
        if not _are_close(_first_network_for_all(outputs), _first_network_for_all(among_clones)):
            raise MacMemError(
                f"{self.label(method)}: one network's result depends on the other networks of the "
                "batch; sum over a network's users with axis=1 and keepdims=True"
            )

    def _try_twice(self, method: str, arguments: tuple[Any, ...]) -> _Trial:
        trial = self._try(method, arguments)
        if not _are_close(trial.outputs, self._try(method, arguments).outputs):
            raise MacMemError(
                f"{self.label(method)}: the same call gave two results; draw random numbers only "
                "from rng, and keep whatever changes in state"
            )
        return trial

    def _try(self, method: str, arguments: tuple[Any, ...]) -> _Trial:
        copies = list(copy.deepcopy(arguments))
        draws: list[Any] = []
        if method not in METHODS_WITHOUT_RNG:
            copies[-1] = _LoggedGenerator(copies[-1].bit_generator, draws)

        result = getattr(self.model, method)(*copies)
        outputs = dict(result) if isinstance(result, Mapping) else {None: result}
        if method != "start":
            outputs |= {("state", name): values for name, values in copies[0].items()}
        return _Trial(outputs, draws)


class _LoggedGenerator(np.random.Generator):
    """It appends its position to `log` whenever a method is looked up."""

    def __init__(self, bit_generator: np.random.BitGenerator, log: list[Any]) -> None:
        super().__init__(bit_generator)
        self._log_position = lambda: log.append(bit_generator.state)

    def __getattribute__(self, name: str) -> Any:
        if not name.startswith("_"):
            self._log_position()
        return super().__getattribute__(name)


def _first_network_for_all(arrays: Mapping[Any, Any]) -> dict[Any, Any]:
    return {
        name: values[:1].repeat(len(values), axis=0) if isinstance(values, np.ndarray) else values
        for name, values in arrays.items()
    }


def _are_close(first: Mapping[Any, Any], second: Mapping[Any, Any]) -> bool:
    """Whether two dicts hold the same numbers, up to rounding."""
    for name, values in first.items():
        if np.asarray(values).dtype.kind not in "biufc":
            continue
        if name not in second or np.shape(values) != np.shape(second[name]):
            return False
        if not np.allclose(values, second[name], rtol=1e-6, atol=0, equal_nan=True):
            return False
    return True
