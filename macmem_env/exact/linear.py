"""Solving with I - Q, where Q is a chain that is left sooner or later."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, gmres, spilu
from threadpoolctl import ThreadpoolController

from macmem_env.errors import NotExactError
from macmem_env.runtime.jit import kernel
from macmem_env.symbols import Array

Solve = Callable[[Array, bool], Array | None]

_ALWAYS_DENSE = 400
_MAX_DENSE = 4000
_THIN = 12  # moves from a state
_MAX_PRECONDITIONED = 3_000_000  # nonzero entries
_LONGEST_FOR_LU = 1e8  # expected steps; beyond it, subtraction costs too many digits
_RELATIVE_ERROR = 1e-8


def one_thread() -> Any:
    """A context in which BLAS runs on one thread. More gain nothing at these sizes, and on a
    busy machine they wait for each other many times longer than they work."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class Fundamental:
    """The fundamental matrix (I - Q)^-1 of `moves`, which it may overwrite. `leaving` is each
    state's chance to leave: given apart, since 1 minus a row's sum loses a small one."""

    def __init__(self, moves: sparse.csr_array, leaving: Array) -> None:
        rows = np.repeat(np.arange(len(leaving), dtype=np.int32), np.diff(moves.indptr))
        moves.data[rows == moves.indices] = 0
        self._moves = moves
        self._leaving = leaving
        self._diagonal = moves @ np.ones(len(leaving)) + leaving
        self._methods = self._methods_in_order()
        self._solve: Solve = lambda *_: None

    def total(self, rewards: Array) -> Array:
        """From each state, the expected sum of `rewards` before leaving."""
        return self._first_to_succeed(rewards, False)

    def visits(self, start: Array) -> Array:
        """The expected visits to each state before leaving, from the distribution `start`."""
        return np.maximum(self._first_to_succeed(start, True), 0)

    def _first_to_succeed(self, known: Array, transposed: bool) -> Array:
        if not known.any():
            return np.zeros(len(known))
        while (solution := self._solve(known, transposed)) is None:
            self._solve = next(self._methods)
        return solution

    def _methods_in_order(self) -> Iterator[Solve]:
        size = len(self._leaving)
        entries = self._moves.nnz
        # A large chain with few moves from each state mixes slowly, but is cheap to factor.
        thin = size > _MAX_DENSE and entries <= min(_THIN * size, _MAX_PRECONDITIONED)
        if thin:
            yield self._preconditioned()
        if size > _ALWAYS_DENSE:
            yield self._iterative(None)
        if size <= _MAX_DENSE:
            yield self._dense()
        if not thin and entries <= _MAX_PRECONDITIONED:
            yield self._preconditioned()
        raise NotExactError(f"the exact chain of {size:,} states mixes too slowly to be solved")

    def _preconditioned(self) -> Solve:
        matrix = (sparse.diags_array(self._diagonal) - self._moves).tocsc()
        try:
            return self._iterative(spilu(matrix, drop_tol=1e-8, fill_factor=10))
        except RuntimeError:  # singular to working precision
            return lambda *_: None

    def _dense(self) -> Solve:
        def matrix() -> Array:
            dense = -self._moves.toarray()
            np.fill_diagonal(dense, self._diagonal)
            return dense

        packed, pivots, _ = linalg.lapack.dgetrf(matrix(), overwrite_a=True)

        def solve(known: Array, transposed: bool) -> Array:
            return linalg.lu_solve((packed, pivots), known, int(transposed), check_finite=False)

        steps = solve(np.ones(len(packed)), False)
        if not (steps.min() > 0 and steps.max() < _LONGEST_FOR_LU):
            packed, pivots = matrix(), np.arange(len(packed), dtype=np.int32)
            _factor_without_subtraction(packed, self._leaving.copy())
            packed = np.asfortranarray(packed)
        return solve

    def _iterative(self, factors: Any) -> Solve:
        """GMRES. An answer is taken only if its residual proves it accurate."""
        shape = self._moves.shape

        def attempt(known: Array, transposed: bool) -> tuple[Array, Array]:
            moves = self._moves.T if transposed else self._moves
            matrix = LinearOperator(shape, lambda x: self._diagonal * x - moves @ x, dtype=float)
            solve = factors and partial(factors.solve, trans="T" if transposed else "N")
            helper = factors and LinearOperator(shape, solve, dtype=float)
            solution, _ = gmres(matrix, known, rtol=1e-12, restart=80, maxiter=3, M=helper)
            return solution, np.abs(known - matrix @ solution)

        with np.errstate(all="ignore"):
            steps, residual = attempt(np.ones(shape[0]), False)
        if not residual.max() < 1e-3:
            return lambda *_: None

        def solve(known: Array, transposed: bool) -> Array | None:
            solution, residual = attempt(known, transposed)
            if transposed:
                error = residual @ steps
                scale = np.abs(solution).sum()
            else:
                error = residual.max() * steps.max()
                scale = np.abs(solution).max()
            return solution if error <= _RELATIVE_ERROR * scale else None

        return solve


@kernel
def _factor_without_subtraction(matrix: Array, leaving: Array) -> None:
    """LU in place by Grassmann, Taksar and Heyman's rule: a pivot is the sum of its outflows."""
    size = len(matrix)
    for k in range(size):
        pivot_row = matrix[k, k + 1 :]
        pivot = leaving[k]
        for j in range(len(pivot_row)):
            pivot -= pivot_row[j]
        matrix[k, k] = pivot = max(pivot, 1e-300)
        for i in range(k + 1, size):
            if matrix[i, k] != 0:
                matrix[i, k] = factor = matrix[i, k] / pivot
                leaving[i] -= factor * leaving[k]
                row = matrix[i, k + 1 :]
                for j in range(len(row)):
                    row[j] -= factor * pivot_row[j]
