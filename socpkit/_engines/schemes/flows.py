"""The matrices with which the exponential scheme integrates the linear part A of the drift exactly.

`rates.py` finds A for each step, and a `Linearisation` holds those matrices and derives the others from them. There are
n states. With Z = A dt, and all integrals over the share r of the step from 0 to 1, a step's *flow* stacks

    φ₁(Z) = ∫ exp(Z r) dr,    φ₂(Z) = ∫ exp(Z r) (1 - r) dr,    and the *kernels* ∫ exp(Z r) ψ(r) dr.

The first two carry the rest of the drift, and φ₁ also the Brownian increment. But a fast mode (an eigenvalue of A)
forgets most of that increment, and feels the noise within the step. The functions ψ are the shapes of that noise which
the modes feel most. They are orthonormal and orthogonal to a constant, so each has an independent increment of its own.

A step's *landing* matrix is the one through which its jumps pass. It allows for their decay within the step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy import linalg

from socpkit._controls.clock import Clock
from socpkit._core.types import Array


class FlowsTuning(NamedTuple):
    """The accuracy of the matrices.

    Attributes
    ----------
    unexplained_variance : float
        The share of the variance that a step gives a mode which the kernels may leave out.
    defective_condition : float
        The condition number of the eigenvectors from which they are not used, since half the digits would be lost.
    first_node : float
        The time at which the responses within a step are first sampled, as a share of the fastest mode's time.
    nodes_per_doubling : int
        The times at which they are sampled in each doubling of the time after that.
    """

    unexplained_variance: float = 2e-3
    defective_condition: float = 1e8
    first_node: float = 0.1
    nodes_per_doubling: int = 4


TUNING = FlowsTuning()


def excess_rate(linear: Array, jacobian: Array, dt: float) -> float:
    """Return dt times the rate of `jacobian - linear`, which a step takes explicitly, as damped by the linear part.

    From 2 on, the step is unstable whatever `linear` is.
    """
    explicit_part = np.linalg.solve(np.eye(len(linear)) - dt / 2 * linear, dt * (jacobian - linear))
    return float(np.abs(np.linalg.eigvals(explicit_part)).max())


@attrs.frozen(eq=False)
class Linearisation:
    """The matrix A for each step of a clock. It also serves other clocks, whose steps take the A at their middles."""

    clock: Clock
    matrices: list[Array]  # each (n, n). Steps share one array where they can, and then share its exponentials
    sizes: Array  # (n,): of the states, in whose units the exponentials are well scaled
    # For each step, the multiples `(1 + k, n)` of the drift that the running cost and the k running constraints hold.
    # The list is empty if all are zero.
    balances: list[Array] = attrs.field(factory=list)
    _cache: dict[tuple[Any, int, float], Array] = attrs.field(init=False, factory=dict)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # The cache is keyed by ids, which mean nothing in another process.
        return Linearisation, (self.clock, self.matrices, self.sizes, self.balances)

    @property
    def fastest_rate(self) -> float:
        """The largest size of any mode. If all are zero, it is the rate of the longest step."""
        distinct = {id(matrix): matrix for matrix in self.matrices}
        rate = float(np.abs(np.linalg.eigvals(np.array(list(distinct.values())))).max())
        return rate if rate > 0 else 1 / self.clock.longest

    def on(self, clock: Clock) -> list[Array]:
        """Return A for each step of a clock."""
        return self._resampled(self.matrices, clock)

    def balances_on(self, clock: Clock) -> list[Array]:
        """Return the balances for each step of a clock, or an empty list if there are none."""
        return self._resampled(self.balances, clock) if self.balances else []

    def flows(self, clock: Clock) -> list[Array]:
        """Return the flow `(2 + kernels, n, n)` of each step. Some steps may need more kernels than others."""
        return self._for_each_step(_flow, clock)

    def landings(self, clock: Clock) -> list[Array]:
        """Return the landing matrix `(n, n)` of each step."""
        return self._for_each_step(_landing, clock)

    def landing(self, matrix: Array, dt: float) -> Array:
        """Return the landing matrix of a step of any length, whose A is `matrix`."""
        return self._apply_scaled(_landing, matrix, dt)

    def responses(self, matrix: Array, dt: float) -> tuple[Array, Array, Array]:
        """Return times t `(nodes,)` within a step, exp(A t) `(nodes, n, n)`, and the integral of that up to each t.

        The times run from 0 to dt, and are graded towards 0 so that they resolve the fastest mode.
        """
        ratios = self._size_ratios
        shares, exponentials, integrals = _graded_responses(dt * matrix / ratios)
        return dt * shares, exponentials * ratios, dt * integrals * ratios

    @property
    def _size_ratios(self) -> Array:
        """The array `(n, n)` by which a matrix is divided to measure each state in units of its size."""
        return self.sizes[:, None] / self.sizes

    def _apply_scaled(self, function: Callable[[Array], Array], matrix: Array, dt: float) -> Array:
        """Return a matrix function of Z, computed in units of the states' sizes."""
        return function(dt * matrix / self._size_ratios) * self._size_ratios

    def _resampled(self, by_step: list[Array], clock: Clock) -> list[Array]:
        if clock.same_as(self.clock):
            return by_step
        return [by_step[self.clock.step_at(t)] for t in clock.middles.tolist()]

    def _for_each_step(self, function: Callable[[Array], Array], clock: Clock) -> list[Array]:
        """Return a matrix function of each step's Z. It is computed once for each distinct A and dt."""
        # Lengths that differ only by rounding are made equal.
        lengths = (np.round(clock.lengths / clock.horizon, 14) * clock.horizon).tolist()
        results = []
        for matrix, dt in zip(self.on(clock), lengths, strict=True):
            key = (function, id(matrix), dt)
            if key not in self._cache:
                self._cache[key] = self._apply_scaled(function, matrix, dt)
            results.append(self._cache[key])
        return results


def _graded_responses(z: Array) -> tuple[Array, Array, Array]:
    """Return shares r of a step, graded towards 0, with exp(Z r) and ∫ exp(Z s) ds up to each."""
    n = len(z)
    nodes = TUNING.nodes_per_doubling
    fastest = np.abs(np.linalg.eigvals(z)).max()
    doublings = int(np.ceil(np.log2(max(fastest / TUNING.first_node, 2))))
    first_shares = 2.0 ** (np.arange(1 - nodes, 1) / nodes - doublings)

    # The top rows of this matrix's exponential hold both results. Squaring that exponential doubles r.
    augmented = np.block([[z, np.eye(n)], [np.zeros((n, 2 * n))]])
    exponentials = [np.eye(2 * n)[None], linalg.expm(first_shares[:, None, None] * augmented)]
    for _ in range(doublings):
        exponentials.append(exponentials[-1] @ exponentials[-1])

    shares = np.concatenate([[0], np.outer(2.0 ** np.arange(doublings + 1), first_shares).ravel()])
    top_rows = np.concatenate([exponential[:, :n] for exponential in exponentials])
    return shares, top_rows[..., :n], top_rows[..., n:]


def _flow(z: Array) -> Array:
    """Return φ₁(Z), φ₂(Z) and the kernels, stacked."""
    phi1, phi2 = _phi_functions(z, 2)
    exponents, phases, cholesky = _noise_shapes(np.linalg.eigvals(z))

    # The integral of exp(Z r) against the shape Re(phase exp(λ r)) is Re(phase φ₁(Z + λ I)).
    integrals = [phi1]
    for exponent, phase in zip(exponents[1:], phases[1:], strict=True):
        shift = exponent if exponent.imag else exponent.real  # real arithmetic is quicker
        shifted_phi1 = _phi_functions(z + shift * np.eye(len(z)), 1)[0]
        integrals.append((phase * shifted_phi1).real)
    orthonormalised = np.tensordot(np.linalg.inv(cholesky), integrals, axes=1)
    return np.array([phi1, phi2, *orthonormalised[1:]])


def _landing(z: Array) -> Array:
    """Return the matrix that scales a jump down in each mode that decays within the step.

    The trapezoid rule then gives the jump's true integral over time. Slow modes keep their part of the jump, and so
    all that the fast ones would have passed on to them.
    """
    modes, vectors = np.linalg.eig(z)
    if np.linalg.cond(vectors) > TUNING.defective_condition:
        # For modes that do not turn this is the same matrix, and it does not need to tell them apart.
        phi1 = _phi_functions(z, 1)[0]
        return 2 * np.linalg.solve(2 * np.eye(len(z)) + z @ phi1, phi1)
    half_decay = np.maximum(-modes.real / 2, 1e-9)  # at the floor, the factor is 1
    factors = np.tanh(half_decay) / half_decay
    return (vectors * factors @ np.linalg.inv(vectors)).real


def _phi_functions(z: Array, count: int) -> list[Array]:
    """Return the first `count` of φ₁(Z), φ₂(Z), ... from the exponential of a larger matrix. Z may be singular."""
    n = len(z)
    augmented = np.eye((count + 1) * n, k=n, dtype=z.dtype)
    augmented[:n, :n] = z
    return np.hsplit(linalg.expm(augmented)[:n, n:], count)


def _noise_shapes(modes: Array) -> tuple[Array, Array, Array]:
    """Choose a few functions Re(phase exp(λ r)) that nearly span the responses of all the modes λ of Z.

    This is a pivoted Cholesky factorisation of the candidates' Gram matrix. It starts from the constant, and then adds
    whichever candidate the chosen ones explain least. Return the chosen exponents, phases and Cholesky factor.
    """
    # A real mode has one candidate. A complex pair has a cosine, with phase 1, and a sine, with phase -i.
    cosines = np.concatenate([[0], modes[modes.imag >= 0]])
    sines = modes[modes.imag > 0]
    exponents = np.concatenate([cosines, sines]).astype(complex)
    phases = np.where(np.arange(len(exponents)) < len(cosines), 1, -1j)

    # Re(a) Re(b) = Re(a b + a conj(b)) / 2.
    direct = phases[:, None] * phases * _mean_exponential(exponents[:, None] + exponents)
    conjugate = phases[:, None] * phases.conj() * _mean_exponential(exponents[:, None] + exponents.conj())
    gram = (direct + conjugate).real / 2

    chosen = [0]
    columns = [gram[0]]
    variances = _mean_exponential(2 * exponents.real)
    unexplained = gram.diagonal() - gram[0] ** 2
    while (unexplained / variances).max() > TUNING.unexplained_variance:
        pivot = int((unexplained / variances).argmax())
        chosen.append(pivot)
        columns.append((gram[pivot] - np.transpose(columns)[pivot] @ columns) / np.sqrt(unexplained[pivot]))
        unexplained = unexplained - columns[-1] ** 2
    return exponents[chosen], phases[chosen], np.tril(np.transpose(columns)[chosen])


def _mean_exponential(exponent: Array) -> Array:
    """Return the mean of exp(exponent r) over r in [0, 1]."""
    is_zero = np.abs(exponent) < 1e-150  # a complex division by less would underflow
    return np.where(is_zero, 1, np.expm1(exponent) / np.where(is_zero, 1, exponent))
