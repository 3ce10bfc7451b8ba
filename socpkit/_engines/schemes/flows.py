"""The matrices with which a step integrates the linear part A of the drift exactly.

For Z = A dt, a step's flow stacks φ₁(Z) = ∫ exp(Z r) dr, φ₂(Z) = ∫ exp(Z r) (1 - r) dr, and kernels ∫ exp(Z r) ψ(r) dr,
all over [0, 1]. A fast mode forgets most of a step's increment, and feels the noise within the step. The orthonormal
ψ, each with an increment of its own, are the shapes of that noise which the modes feel most.
"""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import linalg

from socpkit._controls.clock import Clock
from socpkit._core.types import Array

_DEFECTIVE = 1e8  # the condition of the eigenvectors, from which half the digits would be lost
_UNSEEN = 2e-3  # of the variance that a step gives a mode: as much as the kernels may leave out
_FIRST_NODE, _NODES = 0.1, 4  # of the fastest mode's time; and the nodes in each doubling of the time after that


def excess_rate(linear: Array, jacobian: Array, dt: float) -> float:
    """The rate of what a step takes explicitly, times its length. From 2 on it is unstable, whatever `linear` is."""
    left = np.linalg.solve(np.eye(len(linear)) - dt / 2 * linear, dt * (jacobian - linear))
    return float(np.abs(np.linalg.eigvals(left)).max())


@attrs.frozen(eq=False)
class Linearisation:
    """A for each step of a clock. Steps share one array for as long as it serves."""

    clock: Clock
    matrices: list[Array]
    sizes: Array  # (n,): of the states, in whose units the exponentials are well scaled
    balances: list[Array] = attrs.field(factory=list)  # for each step, `Span.balance`; or none, if all are zero
    _kept: dict[tuple[Any, int, float], Array] = attrs.field(init=False, factory=dict)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # What is kept goes by ids, which do not travel.
        return Linearisation, (self.clock, self.matrices, self.sizes, self.balances)

    def on(self, clock: Clock) -> list[Array]:
        return self._for_steps(self.matrices, clock)

    def balances_on(self, clock: Clock) -> list[Array]:
        return self.balances and self._for_steps(self.balances, clock)

    def _for_steps(self, own: list[Array], clock: Clock) -> list[Array]:
        return own if clock.same_as(self.clock) else [own[self.clock.step_at(t)] for t in clock.middles.tolist()]

    @property
    def fastest_rate(self) -> float:
        distinct = {id(matrix): matrix for matrix in self.matrices}.values()
        return float(np.abs(np.linalg.eigvals(np.array([*distinct]))).max()) or 1 / self.clock.longest

    def flows(self, clock: Clock) -> list[Array]:
        """For each step, `(2 + kernels, n, n)`. Some steps may need more kernels than others."""
        return self._each_step(_flow, clock)

    def landings(self, clock: Clock) -> list[Array]:
        """For each step, the matrix `(n, n)` through which its jumps pass."""
        return self._each_step(_landing, clock)

    def landing(self, matrix: Array, dt: float) -> Array:
        """That of a step of any length."""
        return self._in_units(_landing, matrix, dt)

    def responses(self, matrix: Array, dt: float) -> tuple[Array, Array, Array]:
        """`graded_responses` within a step: the times since its start, exp(A t), and the integral of that over time."""
        shares, decays, integrals = graded_responses(dt * matrix / self._units)
        return dt * shares, decays * self._units, dt * integrals * self._units

    @property
    def _units(self) -> Array:
        return self.sizes[:, None] / self.sizes

    def _in_units(self, function: Callable[[Array], Array], matrix: Array, dt: float) -> Array:
        return function(dt * matrix / self._units) * self._units

    def _each_step(self, function: Callable[[Array], Array], clock: Clock) -> list[Array]:
        lengths = (np.round(clock.lengths / clock.horizon, 14) * clock.horizon).tolist()
        for matrix, dt in zip(matrices := self.on(clock), lengths, strict=True):
            if (function, id(matrix), dt) not in self._kept:
                self._kept[function, id(matrix), dt] = self._in_units(function, matrix, dt)
        return [self._kept[function, id(matrix), dt] for matrix, dt in zip(matrices, lengths, strict=True)]


def graded_responses(z: Array) -> tuple[Array, Array, Array]:
    """Shares r of a step, from 0 to 1 and graded towards 0; with exp(Z r), and ∫ exp(Z s) ds up to each."""
    n, fastest = len(z), np.abs(np.linalg.eigvals(z)).max()
    doublings = int(np.ceil(np.log2(max(fastest / _FIRST_NODE, 2))))
    first = 2.0 ** (np.arange(1 - _NODES, 1) / _NODES - doublings)
    block = np.block([[z, np.eye(n)], [np.zeros((n, 2 * n))]])
    powers = [np.eye(2 * n)[None], linalg.expm(first[:, None, None] * block)]
    for _ in range(doublings):
        powers.append(powers[-1] @ powers[-1])
    shares = np.r_[0, np.outer(2.0 ** np.arange(doublings + 1), first).ravel()]
    stacked = np.concatenate([each[:, :n] for each in powers])
    return shares, stacked[..., :n], stacked[..., n:]


def _flow(z: Array) -> Array:
    first, second = _phis(z, 2)
    exponents, phases, factor = _shapes(np.linalg.eigvals(z))
    shifts = (exponent if exponent.imag else exponent.real for exponent in exponents[1:])
    raw = [
        (phase * _phis(z + shift * np.eye(len(z)), 1)[0]).real for shift, phase in zip(shifts, phases[1:], strict=True)
    ]
    return np.array([first, second, *np.tensordot(np.linalg.inv(factor), [first, *raw], axes=1)[1:]])


def _landing(z: Array) -> Array:
    """A jump in a mode that decays within the step is scaled down, so that the trapezoid rule gives its true integral.

    Slow modes keep theirs, and so all that the fast ones would have passed on to them.
    """
    modes, vectors = np.linalg.eig(z)
    half = np.maximum(-modes.real / 2, 1e-9)
    if np.linalg.cond(vectors) > _DEFECTIVE:  # the same for modes that do not turn, with no need to tell them apart
        first = _phis(z, 1)[0]
        return 2 * np.linalg.solve(2 * np.eye(len(z)) + z @ first, first)
    return (vectors * (np.tanh(half) / half) @ np.linalg.inv(vectors)).real


def _phis(z: Array, count: int) -> list[Array]:
    """φ₁ and so on, from the exponential of a larger matrix, which needs no inverse of z."""
    n = len(z)
    block = np.eye((count + 1) * n, k=n, dtype=z.dtype)
    block[:n, :n] = z
    return np.hsplit(linalg.expm(block)[:n, n:], count)


def _shapes(modes: Array) -> tuple[Array, Array, Array]:
    """A constant, and then the functions Re(phase exp(mode r)) that those before them miss most.

    Gives their modes, their phases, and the Cholesky factor of their inner products.
    """
    modes = np.r_[0, modes[modes.imag >= 0], modes[modes.imag > 0]].astype(complex)
    phases = np.where(np.arange(len(modes)) < len(modes) - (modes.imag > 0).sum() // 2, 1, -1j)
    own, other = modes[:, None], phases[:, None]
    gram = (other * phases * _mean(own + modes) + other * phases.conj() * _mean(own + modes.conj())).real / 2
    chosen, columns, left, whole = [0], [gram[0]], gram.diagonal() - gram[0] ** 2, _mean(2 * modes.real)
    while (left / whole).max() > _UNSEEN:
        chosen.append(worst := int((left / whole).argmax()))
        columns.append((gram[worst] - np.transpose(columns)[worst] @ columns) / np.sqrt(left[worst]))
        left = left - columns[-1] ** 2
    return modes[chosen], phases[chosen], np.tril(np.transpose(columns)[chosen])


def _mean(exponent: Array) -> Array:
    """Of exp(exponent r) over [0, 1]."""
    tiny = np.abs(exponent) < 1e-150
    return np.where(tiny, 1, np.expm1(exponent) / np.where(tiny, 1, exponent))
