"""Regression by global least squares on polynomials.

A fit has three stages, and stops at the first that is good enough:

1. An affine function of the n states.
2. That, plus products of Hermite polynomials in the standardised states, after a logarithmic warp of any skewed ones.
3. The same, in coordinates that are squashed into a bounded region, which suits functions that level off.

If neither of the last two is good enough, the better is kept. Each factorises its normal equations when it is first
needed, once for all the targets of a time step.
"""

import functools
import itertools
import math
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np
from scipy import linalg

from socpkit._core.arguments import is_count
from socpkit._core.memory import require_memory
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.regressors._cloud import Cloud
from socpkit.regressors._functions import Affine, Fitted, Trended
from socpkit.regressors._hermite import Basis, Series
from socpkit.regressors._regression import BuiltInRegression
from socpkit.regressors._warp import Warp


class PolynomialTuning(NamedTuple):
    """The constants by which a polynomial is sized and fitted.

    Attributes
    ----------
    max_degree : int
        The highest default degree. Above it, errors at the edge of the sample grow from one time step to the next.
    max_terms : int
        The most terms by default. The cost of a fit grows with their square.
    paths_per_term : int
        By default there are at least this many paths for each term, which keeps the noise of the fit down.
    max_pairwise_degree : int
        Up to this degree, dropping the terms in three or more states is preferred to lowering the degree.
    affine_tolerance : float
        The affine fit is kept alone if no residual exceeds this fraction of its summed slopes. It is far quicker.
    constant_tolerance : float
        A residual below this fraction of the targets' mean is rounding, even where they have no slope.
    misfit_tolerance : float
        The squashed basis is not tried if the plain one leaves less than this fraction of the affine fit's residuals,
        in root mean square.
    max_axes_squashed_separately : int
        Up to this many states are squashed one by one. More are squashed together, by their distance from the mean.
    margin : float
        The nonlinear terms are trusted this far beyond the sample, as a fraction of its warped range.
    min_mean_square : float
        Terms are scaled to unit norm, but as if their mean square were at least this, so as not to magnify rounding.
    ridge : float
        This times the number of terms is added to the diagonal of the scaled normal equations, so that they can be
        factorised even if the terms are collinear.
    """

    max_degree: int = 5
    max_terms: int = 200
    paths_per_term: int = 12
    max_pairwise_degree: int = 3
    affine_tolerance: float = 1e-3
    constant_tolerance: float = 1e-9
    misfit_tolerance: float = 0.003
    max_axes_squashed_separately: int = 3
    margin: float = 0.05
    min_mean_square: float = 1e-6
    ridge: float = 1e-12


TUNING = PolynomialTuning()


@register("polynomial")
@attrs.frozen
class Polynomial(BuiltInRegression):
    r"""Regression by one polynomial over the whole sample. It is registered as ``"polynomial"``.

    The fit is the least-squares one among the functions

    .. math:: h(y) = a + B y + \sum_p c_p \prod_{j=1}^n \mathrm{He}_{p_j}(z_j),

    where :math:`z` is the standardised state, and :math:`\mathrm{He}_k` is the Hermite polynomial of degree :math:`k`.
    The powers :math:`p` of a term sum to at most `degree`, and at most `interactions` of them are not zero. Beyond the
    sample, :math:`h` goes on along the affine trend of the targets. Targets that are affine to about 0.1% get just that
    trend.

    Parameters
    ----------
    degree : int, optional
        The total degree. By default it is as high as the paths and the dimension allow: up to 5, with at most 200 terms
        and at least 12 paths for each.
    interactions : int, optional
        The most states that one term may hold. By default there is no limit, unless the default degree needs one.
    warp : bool, default True
        Whether to transform :math:`z` for skewed states and long tails. The nonlinear terms then take the logarithm of
        a skewed state, and squash the tails where that fits better, as it does for functions that level off.

    Attributes
    ----------
    detrend : bool
        False, since the affine terms are part of the basis.

    Examples
    --------
    >>> import numpy as np
    >>> from socpkit.regressors import Polynomial
    >>> states = np.random.default_rng(0).normal(size=(500, 2))
    >>> h = Polynomial(degree=2).fit(states, 1 + states[:, :1] * states[:, 1:])
    >>> h([[0.5, -1.0]]).round(6).tolist()
    [[0.5]]
    """

    degree: int | None = attrs.field(default=None, validator=is_count())
    interactions: int | None = attrs.field(default=None, validator=is_count())
    warp: bool = True

    detrend: ClassVar[bool] = False
    _design_reads_previous: ClassVar[bool] = False

    def check_size(self, state_dim: int, noise_dim: int, steps: int, paths: int) -> None:
        """Raise an `OptionError` if the design matrix and the normal equations would not fit in memory."""
        terms = _count_terms(state_dim, *self._degree_and_interactions(state_dim, paths))
        require_memory(
            terms * (paths + 3 * terms),
            f"A polynomial with {terms:,} terms",
            "Lower its degree, or set interactions to 1 or 2.",
        )

    def _degree_and_interactions(self, axes: int, paths: int) -> tuple[int, int]:
        """Return the user's choices, or else the richest basis that the paths allow, in `axes` varying states."""
        if self.degree is not None:
            return self.degree, self.degree if self.interactions is None else self.interactions

        max_terms = min(TUNING.max_terms, paths / TUNING.paths_per_term)
        for degree in range(TUNING.max_degree, 1, -1):
            if self.interactions is not None:
                candidates = [self.interactions]
            elif degree <= TUNING.max_pairwise_degree:
                candidates = [degree, 2]
            else:
                candidates = [degree]
            for interactions in candidates:
                if _count_terms(axes, degree, interactions) <= max_terms:
                    return degree, interactions
        has_room_for_squares = 2 * axes <= max_terms
        return (2, 1) if has_room_for_squares else (1, 1)

    def _design(self, cloud: Cloud, previous: Any) -> "_PolynomialDesign":
        """Choose the coordinates and the bases for these states. Nothing is reused from `previous`."""
        states = np.asfortranarray(cloud.states)
        paths, n = states.shape
        varying_axes = tuple(np.flatnonzero(cloud.frame.inverse_scale).tolist())
        degree, interactions = self._degree_and_interactions(len(varying_axes), paths)
        may_transform = self.warp and degree > 1

        warp = Warp.for_sample(states) if may_transform else Warp.identity(n)
        warped_frame = Cloud(warp(states)).frame if warp.bend.any() else cloud.frame
        warped_ends = warp(np.stack(cloud.ends))
        margins = TUNING.margin * np.array([[-1], [1]]) * (warped_ends[1] - warped_ends[0])
        trusted_box = warp.inverse(warped_ends + margins)

        powers = _nonlinear_powers(varying_axes, degree, interactions, is_transformed=tuple(warp.bend != 0))
        bases = [Basis(warp, warped_frame, powers)]
        if may_transform:
            powers = _nonlinear_powers(varying_axes, degree, interactions, is_transformed=(True,) * n)
            squash = "axes" if len(varying_axes) <= TUNING.max_axes_squashed_separately else "radius"
            bases.append(Basis(warp, warped_frame, powers, squash))
        return _PolynomialDesign(cloud, bases, states, trusted_box)


def _count_terms(axes: int, degree: int, interactions: int) -> int:
    """Return the number of terms, counting the constant. There are C(degree, k) ways to give powers to k states."""
    return sum(math.comb(axes, k) * math.comb(degree, k) for k in range(min(interactions, degree) + 1))


@functools.lru_cache(maxsize=32)
def _nonlinear_powers(axes: tuple[int, ...], degree: int, interactions: int, is_transformed: tuple[bool, ...]) -> Array:
    """Return the powers `(terms, n)` of those terms in the given `axes` that are not affine in the state.

    `is_transformed` says which of the n coordinates are warped or squashed. Even their first powers are not affine.
    """
    n = len(is_transformed)
    terms = []
    for factors in range(1, min(interactions, degree) + 1):
        highest_power = degree - (factors - 1)
        all_powers = itertools.product(range(1, highest_power + 1), repeat=factors)
        allowed_powers = [powers for powers in all_powers if sum(powers) <= degree]
        for term_axes in itertools.combinations(axes, factors):
            for powers in allowed_powers:
                if sum(powers) > 1 or is_transformed[term_axes[0]]:
                    terms.append(np.bincount(term_axes, weights=powers, minlength=n))
    return np.array(terms, dtype=int).reshape(-1, n)


class _PolynomialDesign:
    """The least-squares problems of one time step, one for each of `bases`, which are tried in their order.

    `edges` `(2, n)` holds the corners of the box in which the nonlinear terms are trusted.
    """

    def __init__(self, cloud: Cloud, bases: list[Basis], states: Array, edges: Array) -> None:
        self._cloud = cloud
        self._edges = edges
        self._fits = [_BasisFit(basis, cloud.z, states) for basis in bases if len(basis.powers)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore it from a pickle, or build it again from one of release 0.1.0.

        That release kept the standardised states under a row of ones. The class of its fits is gone, so each comes back
        as a stand-in that only has its `state`.
        """
        if "_cloud" in state:
            vars(self).update(state)
            return
        frame = state["_frame"]
        z = state["_linear"][1:]
        states = frame.centre + z.T / np.where(frame.inverse_scale > 0, frame.inverse_scale, 1)
        bases = [fit.state["basis"] for fit in state["_fits"]]
        vars(self).update(vars(_PolynomialDesign(Cloud(states), bases, states, state["_edges"])))

    def __call__(self, targets: Array) -> Fitted:
        """Fit the affine trend of `targets` `(paths, outputs)`, and then the residuals if they matter."""
        trend, residuals = self._cloud.fit_trend(targets)
        mean = trend.coefficients[0]
        slopes = trend.coefficients[1:]
        negligible = TUNING.affine_tolerance * np.abs(slopes).sum(axis=0) + TUNING.constant_tolerance * np.abs(mean)
        is_curved = np.abs(residuals).max(axis=1) > negligible
        if not (self._fits and is_curved.any()):
            return trend

        basis, coefficients = self._best_fit(residuals, is_curved)
        affine_coefficients, series_coefficients = np.split(coefficients, [len(trend.coefficients)])
        # The fit of the residuals has affine terms too, which partly cancel its series. They are clipped to the box
        # together with the series, so that only the trend goes on beyond it.
        remainder = Trended(Affine(trend.frame, affine_coefficients), Series(basis, series_coefficients), *self._edges)
        return Trended(trend, remainder, *self._edges)

    def _best_fit(self, residuals: Array, is_curved: Array) -> tuple[Basis, Array]:
        """Return the first basis that fits every curved output well, or else the best, with its coefficients."""
        best = None
        least_misfit = np.inf
        for fit in self._fits:
            coefficients, unexplained = fit(residuals)
            misfit = unexplained[is_curved].max()
            if best is None or misfit < least_misfit:
                best = (fit.basis, coefficients)
                least_misfit = misfit
            if least_misfit <= TUNING.misfit_tolerance**2:
                break
        assert best is not None
        return best


_Design = _PolynomialDesign  # Older pickles know it by this name.


@attrs.frozen(eq=False)
class _BasisFit:
    """Least squares on a constant, the n standardised states and the terms of one basis, by the normal equations."""

    basis: Basis
    z: Array  # (n, paths): the standardised states
    states: Array  # (paths, n)

    @functools.cached_property
    def _factorised(self) -> tuple[Array, Array, Any]:
        """All the terms `(terms, paths)`, their norms `(terms, 1)`, and the Cholesky factor of their scaled Gram."""
        paths = len(self.states)
        affine_terms = 1 + len(self.z)
        terms = np.empty((affine_terms + len(self.basis.powers), paths))
        terms[0] = 1
        terms[1:affine_terms] = self.z
        for batch, nonlinear_terms in self.basis.batches(self.states):
            terms[affine_terms:, batch] = nonlinear_terms

        gram = terms @ terms.T
        norms = np.sqrt(np.maximum(gram.diagonal(), TUNING.min_mean_square * paths))[:, None]
        scaled_gram = gram / norms / norms.T + TUNING.ridge * len(gram) * np.eye(len(gram))
        return terms, norms, linalg.cho_factor(scaled_gram, check_finite=False)

    def __call__(self, targets: Array) -> tuple[Array, Array]:
        """Fit `targets` `(outputs, paths)`.

        Return the coefficients `(terms, outputs)`, and the fraction `(outputs,)` of each sum of squares that is left.
        """
        terms, norms, cholesky = self._factorised
        products = terms @ targets.T
        coefficients = linalg.cho_solve(cholesky, products / norms, check_finite=False) / norms
        explained = (coefficients * products).sum(axis=0)
        total = np.einsum("op,op->o", targets, targets)
        return coefficients, 1 - explained / np.where(total > 0, total, 1)
