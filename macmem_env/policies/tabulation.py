"""Turning a function of observations, written in any array library, into a protocol."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from macmem_env.channel.custom.observer import Observer
from macmem_env.errors import MacMemError, NotExactError
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.window import window_protocol
from macmem_env.scenarios.inputs import ObservationLayout
from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_BATCH_SIZE = 8192
_TOLERANCE = 1e-4  # a neural network's float32 sums differ a little with the place in the batch
_N_TRIED_ALONE = 32  # observations that are also tried in a batch of nothing but themselves
_DTYPES = (None, np.float32, np.int64, np.float64)  # None leaves the observations' own
_DEPENDS_ON_BATCH = (
    "gives a row an answer that depends on the rest of its batch, which no user can see. Call "
    "eval() on a network with batch normalisation, and take no mean or softmax over rows"
)


class _ArrayFormat(NamedTuple):
    """One way to hand observations to a function."""

    convert: Callable[[Array], Any]  # to an array of NumPy, torch or JAX
    dtype: Any


def tabulate(
    function: Callable[[Any], Any],
    scenario: ScenarioLike = None,
    *,
    name: str | None = None,
    learned: bool = False,
) -> Protocol:
    """The protocol that acts as `function` does, with exact or compiled metrics and a plain file.

    Args:
        function: Takes an array with an observation in each row, and returns each row's transmit
            probability, or the probabilities of all its actions. It may be written in NumPy,
            JAX or torch, and gets the first kind of array and of number that it takes.
        scenario: Says what the observations are: plain, `one-hot`, `features` or custom.
        name: The protocol's name; by default the function's.
        learned: Whether to mark the protocol as learned.

    Returns:
        A protocol with a state for everything that a user's observation can recall.

    Raises:
        MacMemError: If the function is random, keeps state or looks at other rows of its batch, or
            if the observations can take too many values.

    Example:
        >>> import numpy as np
        >>> import macmem
        >>> def after_idle(observations):
        ...     return np.where(observations[:, 1] == macmem.IDLE, 0.5, 0.0)
        >>> protocol = macmem.tabulate(after_idle, {"n_users": 2})
        >>> metrics = macmem.evaluate(protocol, {"n_users": 2})
        >>> metrics.method, round(metrics.c_norm, 4)  # 2 successes in 7 slots
        ('exact', 0.2857)
    """
    if not callable(function):
        raise MacMemError(f"function: expected a function of observations, got {function!r:.60}")
    name = name or str(getattr(function, "__name__", type(function).__name__))
    scenario = load_scenario(scenario)

    checked = _CheckedFunction(function, name, n_actions=scenario.n_actions)
    protocol = protocol_of(checked.probabilities, scenario)
    return protocol.replace(name=name, provenance={"learned": True} if learned else {})


def protocol_of(function: Callable[[Array], Array], scenario: Scenario) -> Protocol:
    """Tabulate a trusted function of the scenario's observations, or raise `NotExactError`."""
    if scenario.observe_queue:
        raise NotExactError("observe_queue: a protocol's state cannot follow the queue")
    if scenario.observed:
        entries = " or ".join(repr(entry.name) for entry in scenario.observed)
        raise NotExactError(f"dynamics: a protocol's state cannot follow the observed {entries}")
    layout = ObservationLayout(scenario)
    observer = Observer(scenario)

    def probabilities(full_observations: Array) -> Array:
        built_in = layout.observations(full_observations)
        answers = function(observer.observe(built_in[None], entry_values=[])[0])
        if scenario.modes > 1 and answers.ndim > 1:
            raise NotExactError("dynamics: a protocol says whether to transmit, not in which mode")
        return answers

    return window_protocol(probabilities, layout.recall, scenario.n_channels)


class _CheckedFunction:
    """A user's function. This finds the kind of array that it takes, and checks what it returns."""

    def __init__(self, function: Callable[[Any], Any], name: str, n_actions: int) -> None:
        self._function = function
        self._name = name
        self._n_actions = n_actions
        self._formats = _array_formats()

    def probabilities(self, observations: Array) -> Array:
        """The function's answers for (n, features) observations, once it is clear that each answer
        depends on its own observation alone."""
        answers = self._call_in_batches(observations)

        def answers_alike(indices: Array) -> bool:
            again = self._call_in_batches(observations[indices])
            return np.abs(again - answers[indices]).max() <= _TOLERANCE

        shuffled = np.random.default_rng(0).permutation(len(observations))
        if not answers_alike(shuffled):
            raise MacMemError(
                f"{self._name} gave two answers for one row, so it is random or keeps state, or "
                "looks at other rows. Return probabilities rather than sampled actions, and switch "
                "dropout off; for memory of its own, subclass Policy"
            )
        for index in (0, *shuffled[:_N_TRIED_ALONE]):
            if not answers_alike(np.repeat(index, repeats=3)):
                raise MacMemError(f"{self._name} {_DEPENDS_ON_BATCH}")
        return answers

    def _call_in_batches(self, observations: Array) -> Array:
        answers = []
        for start in range(0, len(observations), _BATCH_SIZE):
            batch = observations[start : start + _BATCH_SIZE]
            answers.append(self._checked(self._call(batch), len(batch)))
        return np.concatenate(answers)

    def _call(self, batch: Array) -> Any:
        """Try each format until the function takes one, and try that one first from then on."""
        has_fractions = (batch % 1).any()
        errors = []
        for array_format in self._formats:
            if has_fractions and array_format.dtype is np.int64:
                continue
            try:
                with self._guarding_torch():
                    typed = batch.astype(array_format.dtype or batch.dtype)
                    answer = self._function(array_format.convert(typed))
            except MacMemError:
                raise
            except Exception as error:
                errors.append(error)
                continue

            if errors:
                self._formats = [array_format, *self._formats]
            is_tensor = hasattr(answer, "detach")
            return answer.detach().cpu().double() if is_tensor else answer

        most_telling = max(errors, key=_how_telling)
        most_telling.add_note(f"tabulate tried {self._name} on every kind of array and of number")
        raise most_telling

    @contextmanager
    def _guarding_torch(self) -> Iterator[None]:
        """Stop batch normalisation in training mode before our batch enters its statistics."""
        torch = sys.modules.get("torch")
        if torch is None:
            yield
            return

        def refuse_training_mode(module: Any, _inputs: Any) -> None:
            if module.training and getattr(module, "track_running_stats", False):
                raise MacMemError(f"{self._name} {_DEPENDS_ON_BATCH}")

        hook = torch.nn.modules.module.register_module_forward_pre_hook(refuse_training_mode)
        with hook, torch.no_grad():
            yield

    def _checked(self, answer: Any, batch_size: int) -> Array:
        """Transmit probabilities, (batch,), or on several channels perhaps (batch, actions)."""
        try:
            values = np.asarray(answer, np.float64)
        except (TypeError, ValueError):
            raise MacMemError(f"{self._name} must return an array, got {answer!r:.60}") from None

        is_per_action = False
        if values.shape == (batch_size, self._n_actions):
            is_per_action = np.allclose(values.sum(axis=1), 1, atol=_TOLERANCE)
        if not is_per_action and values.shape not in ((), (batch_size,), (batch_size, 1)):
            count = "two" if self._n_actions == 2 else self._n_actions
            raise MacMemError(
                f"{self._name} must return a transmit probability for each row, or {count} that "
                f"sum to 1; for {batch_size} rows it gave shape {values.shape}"
            )
        if not (values.min() >= 0 and values.max() <= 1):
            raise MacMemError(f"{self._name} returned a probability outside [0, 1]")

        if is_per_action:
            return values if self._n_actions > 2 else values[:, 1]
        return np.broadcast_to(values.ravel(), batch_size)


def _array_formats() -> list[_ArrayFormat]:
    """The formats to try, in order. No library is imported: whoever uses one has loaded it."""
    converters: list[Callable[[Array], Any]] = [np.array]
    if torch := sys.modules.get("torch"):
        converters.append(torch.tensor)
    if jax_numpy := sys.modules.get("jax.numpy"):
        converters.append(jax_numpy.asarray)
    return [_ArrayFormat(convert, dtype) for convert, dtype in product(converters, _DTYPES)]


def _how_telling(error: Exception) -> tuple[int, bool]:
    """The try that came furthest tells the most, and a wrong kind of array tells the least."""
    depth = len(traceback.extract_tb(error.__traceback__))
    return depth, not isinstance(error, TypeError)
