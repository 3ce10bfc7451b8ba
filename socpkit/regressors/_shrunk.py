"""`ShrunkPolynomial`: ridge regression whose penalty is chosen by leaving out one path at a time.

A few hundred histories leave far more noise in a fit than simulated paths do, and no more of them can be had. So the
data must decide how much of the fit to believe. Each *candidate* is a ridge regression with one penalty, on either the
affine terms or all the terms. Its error on a path that it was not fitted to is residual / (1 - leverage), so all those
errors cost only one fit. The candidates are averaged with weights that fall as that error rises.

The basis depends on the states alone, since the errors would otherwise be too small.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.regressors._cloud import Cloud, subsample
from socpkit.regressors._functions import Affine, Frame, Trended
from socpkit.regressors._regression import BuiltInRegression
from socpkit.regressors._ridge_polynomial import Coordinates, RidgeBasis, RidgePolynomial
from socpkit.regressors._subspace import most_important_products


class ShrinkageTuning(NamedTuple):
    """The basis and the candidates.

    Attributes
    ----------
    most_directions : int
        With more states, the products are those of so many principal components.
    products : tuple of int
        Their number for one direction, and for two or more.
    squash : float
        The robust standard deviations at which a coordinate is squashed to 1/√2 of its limit. The products then follow
        the bulk of the paths, and the affine terms follow any spikes.
    decay : float
        Each degree multiplies a product's prior size by this, where an affine term has the size 1.
    affine_penalties, penalties : tuple of float
        Those of the candidates on the affine terms and on all the terms, for each path. The first is next to none.
    greatest_leverage : float
        A path that alone decides a term has a leverage of 1, and would leave its error undefined.
    """

    most_directions: int = 4
    products: tuple[int, int] = (8, 34)
    squash: float = 2.0
    decay: float = 0.3
    affine_penalties: tuple[float, ...] = (1e-12, 0.03, 0.3, 3.0, 100.0)
    penalties: tuple[float, ...] = (1e-11, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
    greatest_leverage: float = 1 - 1e-6


TUNING = ShrinkageTuning()

_QUARTILE_RANGE = 1.349  # of a standard normal variable
_LEAST_ROBUST_SCALE = 0.1  # of the standard deviation, since most paths may share one value


@register("shrunk_polynomial")
@attrs.frozen
class ShrunkPolynomial(BuiltInRegression):
    r"""Regression for few and noisy paths. It is registered as ``"shrunk_polynomial"``.

    It fits an affine function plus a polynomial in the squashed states :math:`\sigma(s) = s / \sqrt{1 + s^2}`, under a
    ridge penalty that grows with the degree. Leave-one-out cross-validation chooses the penalty, for each principal
    component of the targets. So the fit is constant where the states tell nothing, affine where that is all that the
    data show, and curved only where they demand it. It is the default of "dynamic_programming" on `Scenarios`.

    Attributes
    ----------
    detrend : bool
        False, since the affine terms are part of the basis.

    Examples
    --------
    >>> import numpy as np
    >>> from socpkit.regressors import ShrunkPolynomial
    >>> rng = np.random.default_rng(0)
    >>> states = rng.normal(size=(300, 1))
    >>> h = ShrunkPolynomial().fit(states, np.abs(states) + rng.normal(size=(300, 1)))
    >>> bool(np.std(h(states) - np.abs(states)) < 0.25)
    True
    """

    detrend: ClassVar[bool] = False
    _design_reads_previous: ClassVar[bool] = False

    def _design(self, cloud: Cloud, previous: Any) -> "_ShrunkDesign":
        return _ShrunkDesign(cloud)


class _RidgeFamily(NamedTuple):
    """The ridge regressions on some centred terms, as their singular value decomposition."""

    components: Array  # (paths, rank): orthonormal
    to_coefficients: Array  # (terms, rank): from the amounts of those to the coefficients of all the terms
    factors: Array  # (candidates, rank): the share of each component that a candidate keeps
    inflations: Array  # (candidates, paths): one over one less the leverage

    @classmethod
    def of(cls, centred: Array, prior_sizes: Array, penalties: tuple[float, ...]) -> "_RidgeFamily":
        """Return the family for `centred` `(terms, paths)`. A term whose prior size is zero is left out."""
        paths = centred.shape[1]
        used = np.flatnonzero(prior_sizes)
        components, singular_values, axes = np.linalg.svd(centred[used].T * prior_sizes[used], full_matrices=False)
        squares = singular_values**2
        factors = squares / (squares + paths * np.array(penalties)[:, None])

        to_coefficients = np.zeros((len(centred), len(squares)))
        to_coefficients[used] = prior_sizes[used, None] * axes.T / np.where(squares > 0, singular_values, np.inf)
        leverages = 1 / paths + factors @ components.T**2
        return cls(components, to_coefficients, factors, 1 / (1 - leverages.clip(max=TUNING.greatest_leverage)))

    def left_out_errors(self, targets: Array) -> Array:
        """Return the sums of squares `(candidates, outputs)` for centred `targets` `(paths, outputs)`."""
        amounts = self.components.T @ targets
        sums = []
        for factors, inflation in zip(self.factors, self.inflations, strict=True):
            residuals = targets - (self.components * factors) @ amounts
            sums.append(inflation**2 @ residuals**2)
        return np.array(sums)

    def coefficients(self, targets: Array, weights: Array) -> Array:
        """Return the sum `(terms, outputs)` of the candidates' coefficients, under `weights` of their errors' shape."""
        return self.to_coefficients @ ((self.factors.T @ weights) * (self.components.T @ targets))


class _ShrunkDesign:
    """The candidates of one time step."""

    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud
        self._basis = _basis_of(cloud)

    @functools.cached_property
    def _terms(self) -> Array:
        return np.hstack([terms for _, terms in self._basis.batches(self._cloud.states)])

    @functools.cached_property
    def _families(self) -> tuple[_RidgeFamily, _RidgeFamily]:
        """The candidates on the affine terms alone, and those on all the terms."""
        basis = self._basis
        n = self._cloud.states.shape[1]
        affine_sizes = np.zeros(basis.size)
        affine_sizes[1 : 1 + n] = 1
        degrees: list[int] = []
        for earlier, _ in basis.factors.tolist():  # Each product is one more factor times an earlier one, or times 1.
            degrees.append(1 if earlier < 0 else degrees[earlier] + 1)
        all_sizes = affine_sizes.copy()
        all_sizes[basis.size - len(degrees) :] = TUNING.decay ** (np.array(degrees) - 1.0)

        centred = self._terms - self._terms.mean(axis=1, keepdims=True)
        affine = _RidgeFamily.of(centred, affine_sizes, TUNING.affine_penalties)
        return affine, _RidgeFamily.of(centred, all_sizes, TUNING.penalties)

    def __call__(self, targets: Array) -> Trended:
        """Fit `targets` `(paths, outputs)`."""
        means = targets.mean(axis=0)
        # The outputs' common level is far noisier than their differences, so each component gets its own penalty.
        components, sizes, rotation = np.linalg.svd(targets - means, full_matrices=False)
        affine, curved = self._families
        errors = np.vstack([affine.left_out_errors(components), curved.left_out_errors(components)])
        weights = _akaike_weights(errors, len(targets))
        of_affine, of_curved = np.split(weights, [len(affine.factors)])
        by_component = affine.coefficients(components, of_affine) + curved.coefficients(components, of_curved)

        # Beyond the sample only the best affine fit goes on. The affine terms of a curved fit may have any slope.
        affine_alone = affine.coefficients(components, _akaike_weights(errors[: len(affine.factors)], len(targets)))
        whole, trend = ((each * sizes) @ rotation for each in (by_component, affine_alone))
        for coefficients in (whole, trend):
            coefficients[0] = means - self._terms.mean(axis=1) @ coefficients
        affine_part = Affine(self._cloud.frame, trend[: 1 + self._cloud.states.shape[1]])
        return Trended(affine_part, RidgePolynomial(self._basis, whole - trend), *self._cloud.ends)


def _akaike_weights(errors: Array, paths: int) -> Array:
    """Return weights that sum to 1 over the candidates, in proportion to their likelihoods under normal errors."""
    logarithms = np.log(errors + np.finfo(float).tiny)
    weights = np.exp(-paths / 2 * (logarithms - logarithms.min(axis=0)))
    return weights / weights.sum(axis=0)


def _basis_of(cloud: Cloud) -> RidgeBasis:
    """Return the products of the states, or of their first principal components, in robust units."""
    n = cloud.states.shape[1]
    directions = np.eye(n)[cloud.frame.inverse_scale > 0]
    if len(directions) > TUNING.most_directions:
        _, axes = np.linalg.eigh(cloud.z @ cloud.z.T)
        directions = axes.T[-TUNING.most_directions :]

    projections = subsample((directions @ cloud.z).T)
    lower, middle, upper = np.quantile(projections, [0.25, 0.5, 0.75], axis=0)
    scales = np.maximum((upper - lower) / _QUARTILE_RANGE, _LEAST_ROBUST_SCALE) * TUNING.squash
    coordinates = Coordinates(np.zeros(n), Frame(cloud.frame.centre, cloud.frame.inverse_scale), np.zeros(n, bool))
    factors = most_important_products(np.ones(len(directions)), TUNING.products[len(directions) > 1])
    return RidgeBasis(cloud.frame, coordinates, directions / scales[:, None], middle / scales, factors)
