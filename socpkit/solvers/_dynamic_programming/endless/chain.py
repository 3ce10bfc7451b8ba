"""The Markov chain of one policy on the nodes of a grid, and the linear system that evaluates it.

Φ takes the values at the start of the next period to their discounted mean from the start of this one. It is a product
of sparse matrices: one for each stage's move, and one for each of its blocks of exogenous states. We solve

    (I - θ Φ) x = b,        with θ at or just below 1.

If no path ends, the constant vector is an eigenvector, and its eigenvalue 1 - d is at or near 1. It is deflated:

    (I - θ Φ) u + u_ref = b,        x = u + u_ref / d.

That is well conditioned even at d = 0, where u_ref is the long-run mean of b, and u is the relative value.

GMRES needs only the product, and is fast on a chain that mixes quickly. A chain that mixes slowly moves between
neighbours, so that its LU factors are sparse. We therefore try GMRES first, and then precondition it with those.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from socpkit._core.types import Array


class ChainTuning(NamedTuple):
    """The linear solvers.

    Attributes
    ----------
    most_direct_unknowns : int
        A system with no more is factorised at once. Even a dense one then takes only a tenth of a second.
    tolerance : float
        The relative residual at which GMRES stops.
    acceptable : float
        A solution with a larger one has failed.
    rounding : float
        A residual below this share of the solution is only rounding.
    restart, most_restarts : int
        The size of GMRES's basis, and how often it starts a new one.
    most_factor_entries : int
        Incomplete LU factors hold at most about so many numbers, which is a third of a gigabyte.
    drop_tolerance : float
        Their smaller entries are dropped in any case.
    """

    most_direct_unknowns: int = 1200
    tolerance: float = 1e-12
    acceptable: float = 1e-7
    rounding: float = 2e-14
    restart: int = 40
    most_restarts: int = 4
    most_factor_entries: int = 25_000_000
    drop_tolerance: float = 1e-13


TUNING = ChainTuning()


class ChainSolution(NamedTuple):
    """The solution x = `relative` + `mean` / `decay`. If paths can end, `relative` is all of it."""

    relative: Array  # (nodes,)
    mean: float
    decay: float
    is_accurate: bool

    @property
    def total(self) -> Array:
        """The vector x."""
        return self.relative + self.mean / self.decay

    def plus(self, other: "ChainSolution") -> "ChainSolution":
        """Return the solution for the sum of the two right sides."""
        is_accurate = self.is_accurate and other.is_accurate
        return ChainSolution(self.relative + other.relative, self.mean + other.mean, self.decay, is_accurate)

    def times(self, factor: float) -> "ChainSolution":
        """Return the solution for a multiple of the right side."""
        return self._replace(relative=factor * self.relative, mean=factor * self.mean)


class Deflation(NamedTuple):
    """What a chain on which no path ends must know of its constant eigenvector."""

    is_allowed: Array  # (nodes,): the nodes whose value is finite, on which that vector is 1
    reference: int  # one of them
    discount: float  # over a period


class LinearSolverChoice:
    """Whether the chains of one grid are factorised: they are small, or GMRES alone has failed on an earlier one."""

    needs_lu = False


class PolicyChain:
    """θ Φ, for Φ as the product of its `matrices`, in the order of time. Each has `shape`, `nnz`, `@` and `tocsr`."""

    def __init__(
        self, matrices: Sequence[Any], theta: float, deflation: Deflation | None, memory: LinearSolverChoice
    ) -> None:
        self._matrices = matrices
        self._theta = theta
        self._deflation = deflation
        self._memory = memory
        self._size = matrices[0].shape[0]
        self._unknowns = sum(matrix.shape[0] for matrix in matrices)

    def solve(self, right_side: Array) -> ChainSolution:
        """Return the solution for one `right_side` `(nodes,)`, which is zero at the forbidden nodes."""
        is_accurate = False
        solution = np.zeros(self._size)
        self._memory.needs_lu |= self._unknowns <= TUNING.most_direct_unknowns
        if not self._memory.needs_lu:
            solution, is_accurate = self._gmres(right_side, None)
            self._memory.needs_lu = not is_accurate
        if not is_accurate:
            solution, is_accurate = self._by_lu(right_side)

        deflation = self._deflation
        if deflation is None:
            return ChainSolution(solution, 0.0, 1.0, is_accurate)
        return ChainSolution(solution, solution[deflation.reference], 1 - self._theta * deflation.discount, is_accurate)

    def _left_side(self, x: Array) -> Array:
        moved = x
        for matrix in reversed(self._matrices):
            moved = matrix @ moved
        result = x - self._theta * moved
        if self._deflation is not None:
            result += self._deflation.is_allowed * x[self._deflation.reference]
        return result

    def _is_accurate(self, solution: Array, right_side: Array, tolerance: float) -> bool:
        """Return whether the residual is small beside the right side, or is only the rounding of a large solution."""
        residual = np.linalg.norm(self._left_side(solution) - right_side)
        rounding = TUNING.rounding * np.linalg.norm(solution)
        return bool(residual <= tolerance * np.linalg.norm(right_side) + rounding)

    def _gmres(self, right_side: Array, preconditioner: Any) -> tuple[Array, bool]:
        shape = (self._size, self._size)
        solution, _ = linalg.gmres(
            linalg.LinearOperator(shape, self._left_side, dtype=float),
            right_side,
            rtol=TUNING.tolerance,
            restart=TUNING.restart,
            maxiter=TUNING.most_restarts,
            M=None if preconditioner is None else linalg.LinearOperator(shape, preconditioner, dtype=float),
        )
        return solution, self._is_accurate(solution, right_side, TUNING.acceptable)

    def _by_lu(self, right_side: Array) -> tuple[Array, bool]:
        factors = self._lu_factors
        if factors is None:
            return self._gmres(right_side, None)

        def preconditioner(x: Array) -> Array:
            return factors.solve(np.pad(x, (0, self._unknowns - self._size)))[: self._size]

        solution = preconditioner(right_side)
        if self._is_accurate(solution, right_side, TUNING.tolerance):
            return solution, True
        return self._gmres(right_side, preconditioner)

    @functools.cached_property
    def _lu_factors(self) -> Any:
        """The factors of the system with the values before each matrix as unknowns, or None if that fails.

        The product itself would be dense.
        """
        if sum(matrix.nnz for matrix in self._matrices) > TUNING.most_factor_entries:
            return None
        matrices = [matrix.tocsr() for matrix in self._matrices]
        matrices[-1] = self._theta * matrices[-1]
        moves = sparse.block_diag(matrices, format="coo")
        # Each matrix reads the unknowns of the next one, and the last reads those of the first.
        next_columns = (moves.col + self._size) % self._unknowns
        cyclic_moves = sparse.csc_array((moves.data, (moves.row, next_columns)), moves.shape)
        system = sparse.eye_array(self._unknowns) - cyclic_moves
        if self._deflation is not None:
            rows = np.flatnonzero(self._deflation.is_allowed)
            columns = np.full(len(rows), self._deflation.reference)
            system = system + sparse.csc_array((np.ones(len(rows)), (rows, columns)), moves.shape)

        system = sparse.csc_array(system)
        try:
            if self._unknowns**2 <= TUNING.most_factor_entries:
                return linalg.splu(system)
            fill_factor = max(TUNING.most_factor_entries / system.nnz, 1.0)
            return linalg.spilu(system, drop_tol=TUNING.drop_tolerance, fill_factor=fill_factor)
        except RuntimeError:  # It is singular.
            return None
