"""Fit the distribution of one stage's shock, given the regressed states z of the histories.

Only the `columns` that the choice of a control must average over are fitted, and the others stand at their medians. A
shock with few values gets a regression of each value's indicator. Any other gets a regression of its mean and one of
its mean absolute deviation, and the standardised residuals stand for its shape. There are d columns in the shock.
"""

import numpy as np

from socpkit._bellman.fitted_shocks import FittedChances, FittedLocationScale, FittedShock
from socpkit._bellman.lookahead import LookaheadPlan
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.stages.dependence import ENDS
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit._engines.stages.quadrature import normal_rule, shock_rule, strata
from socpkit.problems._laws import Samples, principal_order
from socpkit.problems._shocks import Shock, Support
from socpkit.regressors import ShrunkPolynomial, StepEstimator, combine
from socpkit.solvers._dynamic_programming.tuning import TUNING

_FAR_RESIDUAL = 1e100  # It is clipped to the shock's extreme value.
_CHANCE_OF_EXTREME = 1e-12  # which changes no mean, and still forbids a choice that the extreme value would
_LINEARITY_TOLERANCE = 1e-9  # of the terms' size

# The rule of this level holds only the mean. Those of the levels from 1 have 6, 10, 22, 42, ... points for each column.
MEAN_LEVEL = 0


def point_count(level: int, columns: int) -> int:
    """Return about how many points the rule over that many columns has."""
    return 1 if level == MEAN_LEVEL else 2 * len(normal_rule(1, level)[1]) * columns


def _moved_states(feasible: FeasibleSet, regressed: tuple[int, ...]) -> Array:
    """Return which states `(n,)` are on the grid, and read the shock."""
    is_moved = feasible.dependence.is_noisy.copy()
    is_moved[list(regressed)] = False
    return is_moved


def _shock_moves_states(feasible: FeasibleSet, regressed: tuple[int, ...]) -> bool:
    """Return whether the shock moves a state on the grid, or can end a path."""
    return bool(_moved_states(feasible, regressed).any() or feasible.dependence.on_shocks[ENDS].any())


def mean_is_enough(feasible: FeasibleSet, regressed: tuple[int, ...], paths: Paths | None = None) -> bool:
    """Return whether the shock enters Q only through terms that are affine in it, as a price does.

    That is tested at states and controls from all over their spaces, or else at those of a policy's `paths`.
    """
    if _shock_moves_states(feasible, regressed):
        return False
    stages = feasible.stages
    model = stages.model
    assert model.settings.histories is not None
    rng = generator(4, Stream.PROBE)
    for index, shocks in enumerate(model.settings.histories.shocks.transpose(1, 2, 0)):
        if paths is None:
            states = stages.limits.states.scattered(model.settings.initial_state, rng, shocks.shape[1])
            controls = stages.limits.controls.scattered(model.neutral_control, rng, shocks.shape[1])
        else:
            states = paths.states[index].T
            controls = paths.controls[index].T
        # Halfway between two shocks, an affine function equals the mean of its values at those two.
        one, other = (shocks[:, rng.integers(shocks.shape[1], size=states.shape[1])] for _ in range(2))
        first, second, middle = stages.step(index, states, controls, np.stack([one, other, (one + other) / 2])).terms
        if not (np.abs(first + second - 2 * middle) <= _LINEARITY_TOLERANCE * (np.abs(first) + np.abs(second))).all():
            return False
    return True


class ShockRegression:
    """The fits for the `plan` of one problem's sweeps."""

    def __init__(self, feasible: FeasibleSet, plan: LookaheadPlan) -> None:
        stages = feasible.stages
        self._stages = stages
        self._columns = list(plan.columns)
        self._level = plan.shock_level
        self._moves_states = _shock_moves_states(feasible, plan.exogenous)
        is_moved = _moved_states(feasible, plan.exogenous)
        self._moves_discrete_state = bool((is_moved & stages.limits.states.is_discrete).any())
        self._moves_enforced_state = bool((is_moved & feasible.is_enforced).any())

        histories = stages.model.settings.histories
        assert histories is not None
        self._lower = histories.shocks.min(axis=(0, 1))
        self._upper = histories.shocks.max(axis=(0, 1))

    def fit(self, index: int, z: Array, shocks: Array) -> FittedShock:
        """Return the fit of one stage, from each history's z `(histories, regressed)` and shock `(histories, d)`."""
        tuning = TUNING.histories
        estimator = ShrunkPolynomial().prepare(z, np.zeros((len(z), 1)), 1.0)
        read = np.tile(self._stages.shock(index).median, (len(z), 1))
        read[:, self._columns] = shocks[:, self._columns]
        values, which = np.unique(read, axis=0, return_inverse=True)
        if len(values) > min(tuning.most_shock_values, len(z) / tuning.histories_per_value):
            return self._location_scale(index, estimator, read)

        if self._moves_enforced_state:  # Even a fold keeps the limits for every history, so that it can be replayed.
            values = np.vstack([values, self._possible_values(index)])
        indicators = np.eye(len(values))[which.ravel()]
        return FittedChances(values, estimator.approximate(indicators), self._moves_states)

    def _possible_values(self, index: int) -> Array:
        return shock_rule(self._stages.shock(index), tuple(self._columns), 0, exact=True).values

    def _location_scale(self, index: int, estimator: StepEstimator, shocks: Array) -> FittedLocationScale:
        """Fit the mean and the scale. Each column is in units of its own spread, so that none outweighs the others."""
        z = estimator.nodes
        width = shocks.shape[1]
        units = np.where(np.ptp(shocks, axis=0) > 0, shocks.std(axis=0), 1.0)
        mean = estimator.approximate(shocks / units)
        residuals = shocks / units - mean(z)
        scale = estimator.approximate(np.abs(residuals))
        least_scales = TUNING.histories.least_scale * np.abs(residuals).mean(axis=0) + np.finfo(float).eps
        standardised = residuals / np.maximum(scale(z), least_scales)
        points, probabilities = self._rule(standardised - standardised.mean(axis=0))

        lower = self._lower
        upper = self._upper
        possible = self._possible_values(index)
        if self._moves_enforced_state:
            lower = possible.min(axis=0)
            upper = possible.max(axis=0)
            points = np.vstack([points, np.outer([-_FAR_RESIDUAL, _FAR_RESIDUAL], np.ones(width))])
            probabilities = np.append(probabilities, [_CHANCE_OF_EXTREME] * 2)
        members = tuple(np.unique(column) for column in possible.T) if self._moves_discrete_state else ()

        in_units = np.diag(units)
        zeros = np.zeros(in_units.shape)
        both = combine((mean, np.hstack([in_units, zeros])), (scale, np.hstack([zeros, in_units])))
        return FittedLocationScale(
            points, both, self._moves_states, probabilities, least_scales * units, lower, upper, members
        )

    def _rule(self, residuals: Array) -> Support:
        """Return a few points that have the mean and the variance of each column of `residuals` `(histories, d)`."""
        count = min(point_count(self._level, len(self._columns)), len(residuals))
        if count == 1:
            return Support(np.zeros((1, residuals.shape[1])), np.ones(1))
        if len(self._columns) == 1:
            support = Shock.of(Samples(residuals[:, self._columns])).parts[0].support
            assert support is not None
            values, probabilities = strata(support, count // 2)
            points = np.zeros((len(values), residuals.shape[1]))
            points[:, self._columns] = values
            return Support(points, probabilities)

        ranks = ((np.arange(count) + 0.5) * len(residuals) / count).astype(int)
        points = residuals[principal_order(residuals)[ranks]]
        points = points - points.mean(axis=0)
        spreads = points.std(axis=0)
        points *= residuals.std(axis=0) / np.where(spreads > 0, spreads, 1.0)
        return Support(points, np.full(count, 1 / count))
