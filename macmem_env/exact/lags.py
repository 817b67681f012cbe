"""Sums over the lags of a window, sum_j (W - 1 - j) P^j x for j from 0 to W - 2.

The powers of P are followed in a Krylov basis, where a window of any length costs a few products
of small matrices. If that basis does not converge, they are taken one by one.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.linalg import matrix_power

from macmem_env.symbols import Array

Step = Callable[[Array], Array]

# of a basis
_MOST_VECTORS = 192
_MOST_NUMBERS = 6 * 10**7
_MOST_WORK = 3 * 10**9  # transitions, over all the steps that are taken one by one
_STEP_OVERHEAD = 5000  # the same, for the cost of a call
_TOLERANCE = 1e-8


class Lags:
    """The vectors P^j x, for windows up to `longest`. `step` applies P, at the `cost` of so many
    transitions."""

    def __init__(self, step: Step, start: Array, longest: int, cost: int) -> None:
        self._step = step
        self._start = start
        self._cost = cost
        self._norm = float(np.linalg.norm(start))
        self._krylov = _arnoldi(step, start / self._norm, longest) if self._norm else None

    def can_sum(self, window: int) -> bool:
        return self._krylov is not None or window * (self._cost + _STEP_OVERHEAD) <= _MOST_WORK

    def total(self, window: int) -> Array:
        if self._krylov is None:
            return sum((n * x for n, x in self._powers(window)), np.zeros_like(self._start))
        basis, small = self._krylov
        return self._norm * _small_total(small, window) @ basis

    def pairs(self, other: "Lags", window: int) -> Iterator[tuple[Array, Array]]:
        """Vectors (a, b) whose outer products add up to sum_ij (W - 2 - i - j) x_i y_j, where
        x_i are these vectors and y_j the other's. The derivative of `total` by P has that form."""
        if self._krylov and other._krylov:
            (basis, small) = self._krylov
            (its_basis, its_small) = other._krylov
            size = len(small)
            ramp = _with_ramp(its_small)
            both = np.zeros((size + len(ramp),) * 2)
            both[:size, :size] = small
            both[size:, size:] = ramp.T
            both[0, -1] = 1
            weights = matrix_power(both, window)[:size, size:-2] * self._norm * other._norm
            yield from zip(basis, weights @ its_basis, strict=True)
            return
        ramps = np.array([y for _, y in other._powers(window)]).cumsum(axis=0).cumsum(axis=0)
        yield from zip((x for _, x in self._powers(window)), ramps[-2::-1], strict=False)

    def _powers(self, window: int) -> Iterator[tuple[int, Array]]:
        vector = self._start
        for weight in range(window - 1, 0, -1):
            yield weight, vector
            vector = self._step(vector)


def _arnoldi(step: Step, start: Array, window: int) -> tuple[Array, Array] | None:
    """An orthonormal basis, one vector to a row, and P in that basis; or None."""
    most = min(_MOST_VECTORS, _MOST_NUMBERS // len(start))
    basis = np.empty((most + 1, len(start)))
    small = np.zeros((most + 1, most))
    basis[0] = start
    before = np.zeros(most)
    for size in range(1, most + 1):
        vector = step(basis[size - 1])
        for _ in range(2):  # the second pass removes what rounding left
            overlap = basis[:size] @ vector
            vector -= overlap @ basis[:size]
            small[:size, size - 1] += overlap
        rest = float(np.linalg.norm(vector))
        if rest < 1e-13 or size >= window:
            return basis[:size], small[:size, :size]
        small[size, size - 1] = rest
        basis[size] = vector / rest
        if size % 6 == 0:
            with np.errstate(all="ignore"):
                now = _small_total(small[:size, :size], window)
                change = np.linalg.norm(now - before[:size])
                scale = np.linalg.norm(now)
            if change < _TOLERANCE * scale:
                return basis[:size], small[:size, :size]
            before[:size] = now
    return None


def _with_ramp(small: Array) -> Array:
    """Two more states count time, and feed it into the first coordinate."""
    size = len(small)
    larger = np.zeros((size + 2, size + 2))
    larger[:size, :size] = small
    larger[size:, size:] = [[1, 1], [0, 1]]
    larger[0, size] = 1
    return larger


def _small_total(small: Array, window: int) -> Array:
    return matrix_power(_with_ramp(small), window)[:-2, -1]
