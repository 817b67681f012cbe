"""Solving with I - Q, where Q holds the transitions of a chain that exits sooner or later."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, gmres, spilu
from threadpoolctl import ThreadpoolController

from macmem_env.errors import NotExactError
from macmem_env.runtime.jit import kernel
from macmem_env.symbols import Array

_ALWAYS_DENSE_STATES = 400  # up to this size, no iterative method is tried first
_MAX_DENSE_STATES = 4000
_MAX_THIN_DEGREE = 12  # transitions from a state, on average
_MAX_PRECONDITIONED_ENTRIES = 3_000_000
_MAX_STEPS_FOR_LU = 1e8  # expected steps to the exit; beyond it, subtraction costs too many digits
_MAX_STEPS_RESIDUAL = 1e-3  # of those expected steps, which only serve to bound errors
_MAX_RELATIVE_ERROR = 1e-8
_MIN_PIVOT = 1e-300


def one_thread() -> AbstractContextManager[object]:
    """A context in which BLAS runs on one thread.

    More gain nothing at these sizes, and on a busy machine they wait for each other many times
    longer than they work.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _Solver(Protocol):
    def __call__(self, right_side: Array, *, transposed: bool) -> Array | None:
        """Solve with I - Q or its transpose. None if this method is not accurate enough."""


class FundamentalMatrix:
    """The matrix (I - Q)^-1. It tries several methods of solving, and keeps the first that works.

    Args:
        matrix: Q, which may be overwritten.
        exit_probability: That of each state. It is given apart, since 1 minus the sum of a row
            would lose a small one.
    """

    def __init__(self, matrix: sparse.csr_array, exit_probability: Array) -> None:
        # I - Q is kept as its diagonal, which is found without subtraction, and the rest of Q.
        size = len(exit_probability)
        rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(matrix.indptr))
        matrix.data[rows == matrix.indices] = 0
        self._off_diagonal = matrix
        self._diagonal = matrix @ np.ones(size) + exit_probability
        self._exit_probability = exit_probability

        self._untried_solvers = self._solvers()
        self._solver: _Solver | None = None

    def total(self, rewards: Array) -> Array:
        """From each state, the expected sum of `rewards` before the exit."""
        return self._solve(rewards, transposed=False)

    def visits(self, start: Array) -> Array:
        """The expected visits to each state before the exit, from the distribution `start`."""
        return np.maximum(self._solve(start, transposed=True), 0)

    def _solve(self, right_side: Array, *, transposed: bool) -> Array:
        if not right_side.any():
            return np.zeros(len(right_side))

        while True:
            if self._solver is not None:
                solution = self._solver(right_side, transposed=transposed)
                if solution is not None:
                    return solution
            self._solver = next(self._untried_solvers)

    def _solvers(self) -> Iterator[_Solver | None]:
        """The methods, from the most promising. One that could not be set up is None."""
        size = len(self._diagonal)
        n_entries = self._off_diagonal.nnz
        can_precondition = n_entries <= _MAX_PRECONDITIONED_ENTRIES
        # A large chain with few transitions from each state mixes slowly, but is cheap to factor.
        is_thin = size > _MAX_DENSE_STATES and n_entries <= _MAX_THIN_DEGREE * size

        if can_precondition and is_thin:
            yield self._preconditioned_solver()
        if size > _ALWAYS_DENSE_STATES:
            yield self._iterative_solver()
        if size <= _MAX_DENSE_STATES:
            yield self._dense_solver()
        if can_precondition and not is_thin:
            yield self._preconditioned_solver()
        raise NotExactError(f"the exact chain of {size:,} states mixes too slowly to be solved")

    def _dense_solver(self) -> _Solver:
        """LU factors: those of LAPACK, unless the chain takes so long that they lose digits."""
        size = len(self._diagonal)
        factors, pivots, _ = linalg.lapack.dgetrf(self._dense_matrix(), overwrite_a=True)
        steps = linalg.lu_solve((factors, pivots), np.ones(size), check_finite=False)

        if not (steps.min() > 0 and steps.max() < _MAX_STEPS_FOR_LU):
            factors = self._dense_matrix()
            _factor_without_subtraction(factors, self._exit_probability.copy())
            factors = np.asfortranarray(factors)
            pivots = np.arange(size, dtype=np.int32)

        def solve(right_side: Array, *, transposed: bool) -> Array:
            return linalg.lu_solve(
                (factors, pivots), right_side, trans=int(transposed), check_finite=False
            )

        return solve

    def _dense_matrix(self) -> Array:
        matrix = -self._off_diagonal.toarray()
        np.fill_diagonal(matrix, self._diagonal)
        return matrix

    def _preconditioned_solver(self) -> _Solver | None:
        """GMRES with incomplete LU factors."""
        matrix = (sparse.diags_array(self._diagonal) - self._off_diagonal).tocsc()
        try:
            return self._iterative_solver(spilu(matrix, drop_tol=1e-8, fill_factor=10))
        except RuntimeError:  # singular to working precision
            return None

    def _iterative_solver(self, factors: SuperLU | None = None) -> _Solver | None:
        """GMRES. An answer is taken only if its residual proves it accurate.

        The error is (I - Q)^-1 times the residual, and each row of that matrix sums to the expected
        steps from its state to the exit.
        """
        ones = np.ones(len(self._diagonal))
        with np.errstate(all="ignore"):
            steps, steps_residual = self._gmres(ones, factors, transposed=False)
        if not steps_residual.max() < _MAX_STEPS_RESIDUAL:
            return None

        def solve(right_side: Array, *, transposed: bool) -> Array | None:
            solution, residual = self._gmres(right_side, factors, transposed=transposed)
            if transposed:
                error = residual @ steps
                scale = np.abs(solution).sum()
            else:
                error = residual.max() * steps.max()
                scale = np.abs(solution).max()
            return solution if error <= _MAX_RELATIVE_ERROR * scale else None

        return solve

    def _gmres(
        self, right_side: Array, factors: SuperLU | None, *, transposed: bool
    ) -> tuple[Array, Array]:
        """A solution, and the size of its residual in each state."""
        off_diagonal = self._off_diagonal.T if transposed else self._off_diagonal
        shape = off_diagonal.shape
        matrix = LinearOperator(shape, lambda x: self._diagonal * x - off_diagonal @ x, dtype=float)

        preconditioner = None
        if factors is not None:
            solve = partial(factors.solve, trans="T" if transposed else "N")
            preconditioner = LinearOperator(shape, solve, dtype=float)

        solution, _ = gmres(matrix, right_side, rtol=1e-12, restart=80, maxiter=3, M=preconditioner)
        return solution, np.abs(right_side - matrix @ solution)


@kernel
def _factor_without_subtraction(matrix: Array, exit_probability: Array) -> None:
    """LU in place by Grassmann, Taksar and Heyman's rule: a pivot is the sum of its outflows.

    The entries off the diagonal are negative, so each `-=` here adds two numbers of one sign.
    """
    size = len(matrix)
    for k in range(size):
        pivot_row = matrix[k, k + 1 :]
        pivot = exit_probability[k]
        for j in range(len(pivot_row)):
            pivot -= pivot_row[j]
        pivot = max(pivot, _MIN_PIVOT)
        matrix[k, k] = pivot

        for i in range(k + 1, size):
            if matrix[i, k] == 0:
                continue
            multiplier = matrix[i, k] / pivot
            matrix[i, k] = multiplier
            exit_probability[i] -= multiplier * exit_probability[k]
            row = matrix[i, k + 1 :]
            for j in range(len(row)):
                row[j] -= multiplier * pivot_row[j]
