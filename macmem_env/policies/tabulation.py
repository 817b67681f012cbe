"""From a function of a scenario's inputs, written in any array library, to a protocol."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from macmem_env.channel.custom import CustomFunctions
from macmem_env.errors import MacMemError, NotExactError
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.window import window_protocol
from macmem_env.scenarios.inputs import ObservationLayout
from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_BATCH = 8192
_ROUNDING = 1e-4  # a network's float32 sums differ a little with a row's place in the batch
_TRIED_ALONE = 32  # rows
_NEEDS_A_BATCH = (
    "gives a row an answer that depends on the rest of its batch, which no user can see. Call "
    "eval() on a network with batch normalisation, and take no mean or softmax over rows"
)

_Form = tuple[Callable[[Array], Any], Any]  # what makes an array, and the type of its numbers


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

    Raises:
        MacMemError: If the function is random, keeps state or looks at other rows of its batch, or
            if its inputs are too many.
    """
    if not callable(function):
        raise MacMemError(f"function: expected a function of input rows, got {function!r:.60}")
    title = name or getattr(function, "__name__", type(function).__name__)
    setting = load_scenario(scenario)

    def chances(inputs: Array) -> Array:
        call = _Caller(function, title, 1 + setting.n_channels)
        first = call.in_batches(inputs)
        order = np.random.default_rng(0).permutation(len(inputs))
        if np.abs(call.in_batches(inputs[order]) - first[order]).max() > _ROUNDING:
            raise MacMemError(
                f"{title} gave two answers for one row, so it is random or keeps state, or looks "
                "at other rows. Return probabilities rather than sampled actions, and switch "
                "dropout off; for memory of its own, subclass Policy"
            )
        for row in (0, *order[:_TRIED_ALONE]):  # in a batch of nothing but itself
            if np.abs(call.in_batches(inputs[[row] * 3]) - first[row]).max() > _ROUNDING:
                raise MacMemError(f"{title} {_NEEDS_A_BATCH}")
        return first

    protocol = protocol_of(chances, setting)
    return protocol.replace(name=title, provenance={"learned": True} if learned else {})


def protocol_of(chances: Callable[[Array], Array], scenario: Scenario) -> Protocol:
    """Tabulate a trusted function of the scenario's inputs, or raise `NotExactError`."""
    if scenario.observe_queue:
        raise NotExactError("observe_queue: a protocol's state cannot follow the queue")
    layout = ObservationLayout(scenario)
    parts = CustomFunctions(scenario)

    def of_full_rows(rows: Array) -> Array:
        inputs = layout.inputs(rows)
        return chances(parts.observation(inputs[None])[0] if "observation" in parts else inputs)

    return window_protocol(of_full_rows, layout.recall, scenario.n_channels)


class _Caller:
    """Finds the kind of array that a function takes, and checks what it returns."""

    def __init__(self, function: Callable[[Any], Any], name: str, n_actions: int) -> None:
        self._function = function
        self._name = name
        self._n_actions = n_actions
        # No imports: only the users of a library have loaded it.
        self._torch: Any = sys.modules.get("torch")
        self._forms: list[_Form] = []
        jax: Any = sys.modules.get("jax.numpy")
        makers: list[Any] = [np.array, self._torch and self._torch.tensor, jax and jax.asarray]
        for make in filter(None, makers):
            self._forms += [(make, kind) for kind in (None, np.float32, np.int64, np.float64)]

    def in_batches(self, inputs: Array) -> Array:
        batches = (inputs[first : first + _BATCH] for first in range(0, len(inputs), _BATCH))
        return np.concatenate([self._checked(self._call(rows), len(rows)) for rows in batches])

    def _call(self, rows: Array) -> Any:
        faults = []
        whole = not (rows % 1).any()
        for make, kind in (form for form in self._forms if whole or form[1] is not np.int64):
            try:
                with self._watching_torch():
                    result = self._function(make(rows.astype(kind or rows.dtype)))
            except MacMemError:
                raise
            except Exception as fault:
                faults.append(fault)
            else:
                self._forms = [(make, kind), *self._forms] if faults else self._forms
                return result.detach().cpu().double() if hasattr(result, "detach") else result
        furthest = max(faults, key=_progress)
        furthest.add_note(f"tabulate tried {self._name} on every kind of array and of number")
        raise furthest

    @contextmanager
    def _watching_torch(self) -> Iterator[None]:
        """Stop batch normalisation in training mode before our rows enter its statistics."""

        def check(module: Any, _inputs: Any) -> None:
            if module.training and getattr(module, "track_running_stats", False):
                raise MacMemError(f"{self._name} {_NEEDS_A_BATCH}")

        if self._torch is None:
            yield
            return
        hook = self._torch.nn.modules.module.register_module_forward_pre_hook(check)
        with hook, self._torch.no_grad():
            yield

    def _checked(self, result: Any, n_rows: int) -> Array:
        try:
            values = np.asarray(result, np.float64)
        except (TypeError, ValueError):
            raise MacMemError(f"{self._name} must return an array, got {result!r:.60}") from None
        by_action = values.shape == (n_rows, self._n_actions)
        by_action = by_action and np.allclose(values.sum(axis=1), 1, atol=_ROUNDING)
        if not by_action and values.shape not in ((), (n_rows,), (n_rows, 1)):
            count = "two" if self._n_actions == 2 else self._n_actions
            raise MacMemError(
                f"{self._name} must return a transmit probability for each row, or {count} that "
                f"sum to 1; for {n_rows} rows it gave shape {values.shape}"
            )
        if not (values.min() >= 0 and values.max() <= 1):
            raise MacMemError(f"{self._name} returned a probability outside [0, 1]")
        if by_action:
            return values if self._n_actions > 2 else values[:, 1]
        return np.broadcast_to(values.ravel(), n_rows)


def _progress(fault: Exception) -> tuple[int, bool]:
    """The try that came furthest tells the most, and a wrong kind of array tells the least."""
    return len(traceback.extract_tb(fault.__traceback__)), not isinstance(fault, TypeError)
