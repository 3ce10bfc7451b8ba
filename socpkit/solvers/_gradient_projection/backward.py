"""The adjoint equations of the cost and of each constraint, solved backward with a conditional expectation."""

import functools

import attrs
import numpy as np

from socpkit._controls.rules import Adjoint
from socpkit._core.types import Array, Rule, StateFunction
from socpkit._engines.base.sample import Paths, Sample
from socpkit._engines.numpy.term import Part
from socpkit.regressors import ConditionalExpectation, StepEstimator
from socpkit.regressors._functions import blend, mix


@attrs.frozen(eq=False)
class Adjoints:
    """For each step, functions of the state with one block of outputs for the cost and one for each constraint."""

    sample: Sample
    estimators: list[StepEstimator]
    p: list[StateFunction]
    q: list[StateFunction]
    gradients: list[StateFunction]  # of the Hamiltonian in the control

    def of_lagrangian(self, multiplier: Array) -> Adjoint:
        model, weights = self.sample.model, np.r_[1.0, multiplier]
        p = tuple(blend(function, weights, model.n) for function in self.p)
        q = tuple(blend(function, weights, model.diffusion.outputs) for function in self.q)
        return Adjoint(self.sample.clock, p, q, model.settings.noise_dim)


def solve_adjoints(
    sample: Sample, regressor: ConditionalExpectation, rule: Rule, paths: Paths, earlier: Adjoints | None
) -> Adjoints:
    model, clock = sample.model, sample.clock
    outputs = np.eye((1 + model.k) * (model.n + model.m)).reshape(-1, 1 + model.k, model.n + model.m)
    to_p, to_gradient = (part.reshape(len(outputs), -1) for part in np.split(outputs, [model.n], axis=2))
    result = Adjoints(sample, [], [], [], [])
    fitted: StateFunction = _Final(sample, rule)
    carried = fitted
    for step in reversed(range(clock.steps)):
        previous = earlier.estimators[step] if earlier else next(iter(result.estimators), None)
        estimator = regressor.prepare(paths.states[step].T, paths.increments[step].T, clock.dt, previous)
        equation = _Step(sample, rule, sample.readings[step], fitted, carried)
        q = estimator.expect(equation.loading)
        estimate, carry = estimator.expect_and_carry(functools.partial(equation.adjoint, q))
        fitted, carried = mix(estimate, to_p), mix(carry, to_p)
        result.estimators.insert(0, estimator)
        result.p.insert(0, fitted)
        result.q.insert(0, q)
        result.gradients.insert(0, mix(estimate, to_gradient))
    return result


def _rows(values: Array) -> Array:
    """`(rows, outputs)` from `(..., rows)`."""
    return values.reshape(-1, values.shape[-1]).T


@attrs.frozen(eq=False)
class _Final:
    """p at the horizon. For a policy it holds the last half step's running terms, or the last control would be idle."""

    sample: Sample
    rule: Rule

    def __call__(self, y: Array) -> Array:
        model, end = self.sample.model, self.sample.readings[-1]
        x = model.point(y, self.rule(end, y))
        slopes = np.zeros((1 + model.k, *x.shape))
        model.terminal.pull_each(end, x, 1.0, slopes)
        if model.settings.feedback:
            model.running.pull_each(end, x, self.sample.clock.dt / 2, slopes)
        return _rows(slopes[:, : model.n])


@attrs.frozen(eq=False)
class _Step:
    """The integrands of one Euler step. `fitted` and `carried` are the next step's p."""

    sample: Sample
    rule: Rule
    t: float
    fitted: StateFunction
    carried: StateFunction

    def _advance(self, y: Array, dw: Array) -> tuple[Array, Array, Array]:
        """The point, the mean of the next state, and the shock about it."""
        model = self.sample.model
        x = model.point(y, self.rule(self.t, y))
        mean = y.T + self.sample.clock.dt * model.drift.method(self.t, x)
        return x, mean, model.shock(model.diffusion.method(self.t, x), dw.T)

    def loading(self, y: Array, dw: Array) -> Array:
        """For q = E[p ΔW] / Δt. The part of p that is even in ΔW would add only noise."""
        model, (_, mean, shock) = self.sample.model, self._advance(y, dw)
        odd = (self.fitted((mean + shock).T) - self.fitted((mean - shock).T)).T / (2 * self.sample.clock.dt)
        return _rows(model.pair(odd.reshape(-1, model.n, len(y)), dw.T))

    def adjoint(self, loading: StateFunction, y: Array, dw: Array) -> Array:
        """p and the gradient, side by side for each output."""
        model, n, dt = self.sample.model, self.sample.model.n, self.sample.clock.dt
        x, mean, shock = self._advance(y, dw)
        q = loading(y).T.reshape(1 + model.k, *model.diffusion.method.shape, len(y))
        # q ΔW has mean zero, and is most of the noise in the next p.
        later = self.carried((mean + shock).T).T.reshape(-1, n, len(y)) - [model.shock(own, dw.T) for own in q]
        slopes = np.zeros((1 + model.k, *x.shape))
        model.running.pull_each(self.t, x, 1.0, slopes)
        model.drift.pull(self.t, x, later, slopes)
        model.diffusion.pull(self.t, x, q, slopes)
        if not model.settings.feedback:  # the paper's gradient takes this step's p, and not the next one's
            model.drift.pull(self.t, x, dt * slopes[:, :n], slopes, Part.CONTROL)
        slopes[:, :n] = later + dt * slopes[:, :n]
        return _rows(slopes)
