"""Sums over the lags of a window of W slots: sum_j (W - 1 - j) P^j x, for j from 0 to W - 2.

The powers of P are followed in a Krylov basis, where a window of any length costs a few products
of small matrices. If that basis does not converge, they are taken one by one.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.linalg import matrix_power

from macmem_env.symbols import Array

LinearMap = Callable[[Array], Array]

_MAX_BASIS_VECTORS = 192
_MAX_BASIS_ENTRIES = 6 * 10**7
_CHECK_EVERY = 6  # new vectors of a basis between two tests of convergence
_TOLERANCE = 1e-8  # of the sum's relative change between two such tests
_BREAKDOWN = 1e-13  # a new vector that is shorter shows that the basis is complete

# Both count transitions, for powers that are taken one by one.
_MAX_WORK = 3 * 10**9
_STEP_OVERHEAD = 5000


class _Krylov(NamedTuple):
    basis: Array  # (vectors, states), orthonormal
    projected: Array  # (vectors, vectors): P in that basis


class LagSums:
    """The vectors x_j = P^j x, and their weighted sums.

    Args:
        step: Applies P to a vector.
        start: The vector x.
        max_window: The longest window that will be asked for.
        step_cost: The number of transitions that `step` visits.
    """

    def __init__(self, step: LinearMap, start: Array, *, max_window: int, step_cost: int) -> None:
        self._step = step
        self._start = start
        self._step_cost = step_cost
        self._norm = float(np.linalg.norm(start))
        self._krylov = _arnoldi(step, start / self._norm, max_window) if self._norm else None

    def can_sum(self, window: int) -> bool:
        """Whether `total` takes a reasonable time."""
        if self._krylov is not None:
            return True
        return window * (self._step_cost + _STEP_OVERHEAD) <= _MAX_WORK

    def total(self, window: int) -> Array:
        """The sum of (W - 1 - j) x_j."""
        if self._krylov is not None:
            basis, projected = self._krylov
            return self._norm * _projected_total(projected, window) @ basis

        total = np.zeros_like(self._start)
        for lag, vector in enumerate(self._powers(window)):
            total += (window - 1 - lag) * vector
        return total

    def pairs(self, other: "LagSums", window: int) -> Iterator[tuple[Array, Array]]:
        """Pairs of vectors whose outer products add up to sum_ij (W - 2 - i - j) x_i y_j.

        The y_j are the vectors of `other`. The derivative of `total` by P has this form.
        """
        if self._krylov is None or other._krylov is None:
            # Summing twice gives each y_j its weight, for every i at once.
            ramps = np.array(list(other._powers(window))).cumsum(axis=0).cumsum(axis=0)
            return zip(self._powers(window), ramps[-2::-1], strict=False)

        # A power of a block triangular matrix has such a double sum in its upper right block.
        size = len(self._krylov.projected)
        other_ramp = _with_ramp(other._krylov.projected)
        joint_size = size + len(other_ramp)
        joint = np.zeros((joint_size, joint_size))
        joint[:size, :size] = self._krylov.projected
        joint[size:, size:] = other_ramp.T
        joint[0, -1] = 1
        weights = matrix_power(joint, window)[:size, size:-2] * self._norm * other._norm
        return zip(self._krylov.basis, weights @ other._krylov.basis, strict=True)

    def _powers(self, window: int) -> Iterator[Array]:
        vector = self._start
        for _ in range(window - 1):
            yield vector
            vector = self._step(vector)


def _arnoldi(step: LinearMap, start: Array, window: int) -> _Krylov | None:
    """Grow a basis from the unit vector `start` until the window's sum converges, if it does."""
    max_size = min(_MAX_BASIS_VECTORS, _MAX_BASIS_ENTRIES // len(start))
    basis = np.empty((max_size + 1, len(start)))
    basis[0] = start
    hessenberg = np.zeros((max_size + 1, max_size))
    previous_total = np.zeros(max_size)

    for size in range(1, max_size + 1):
        vector = step(basis[size - 1])
        for _ in range(2):  # the second pass of Gram-Schmidt removes what rounding left
            overlap = basis[:size] @ vector
            vector -= overlap @ basis[:size]
            hessenberg[:size, size - 1] += overlap

        krylov = _Krylov(basis[:size], hessenberg[:size, :size])
        length = float(np.linalg.norm(vector))
        if length < _BREAKDOWN or size >= window:
            return krylov
        hessenberg[size, size - 1] = length
        basis[size] = vector / length

        if size % _CHECK_EVERY == 0:
            with np.errstate(all="ignore"):
                total = _projected_total(krylov.projected, window)
                change = np.linalg.norm(total - previous_total[:size])
                scale = np.linalg.norm(total)
            if change < _TOLERANCE * scale:
                return krylov
            previous_total[:size] = total
    return None


def _with_ramp(matrix: Array) -> Array:
    """Add two coordinates that count the steps, and feed that count into the first coordinate."""
    size = len(matrix)
    extended = np.zeros((size + 2, size + 2))
    extended[:size, :size] = matrix
    extended[size:, size:] = [[1, 1], [0, 1]]
    extended[0, size] = 1
    return extended


def _projected_total(projected: Array, window: int) -> Array:
    """The window's sum for the first vector of a basis, in that basis."""
    return matrix_power(_with_ramp(projected), window)[:-2, -1]
