import random
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
from oracles import Steered
from scipy import optimize
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

import socpkit
from socpkit.regressors import Hypercube, Polynomial
from socpkit.testing import check_derivatives, check_problem, check_regressor, check_solver
from socpkit.testing._steering import ConstrainedSteering, Steering

CHECKS = {"problems": check_problem, "regressors": check_regressor, "solvers": check_solver}


def built_in(kind):
    """Other tests, and installed plug-ins, may add names."""
    registered = socpkit._core.registry._registered[kind]
    return [name for name, cls in registered.items() if cls.__module__.startswith("socpkit.")]


def breaks(clause):
    return pytest.raises(AssertionError, match=f'breaks the clause "{clause}"')


SLOW_TO_CHECK = ("dynamic_programming", "gradient_projection", "policy_search")


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        pytest.param(kind, name, marks=[pytest.mark.slow] if name in SLOW_TO_CHECK else [])
        for kind in CHECKS
        for name in built_in(kind)
    ],
)
def test_the_whole_registry_keeps_its_contracts(kind, name):
    assert CHECKS[kind](name) is None


def test_the_checks_need_neither_pytest_nor_assert():
    code = """
import sys
sys.modules["pytest"] = None
import socpkit.testing
class Zeros(socpkit.Regression):
    def fit(self, states, targets): return lambda y: 0 * y[:, :1] * targets[0]
socpkit.testing.check_regressor(Zeros)
"""
    result = subprocess.run([sys.executable, "-O", "-c", code], capture_output=True, text=True)
    assert result.stderr.splitlines()[-1].startswith("AssertionError: Zeros.fit")


# Problems


class Track(Steered):
    """u = -1/2 is best: it costs 1/8 to run, and leaves E[y²]/2 = (1/4 + 0.09)/2."""

    def terminal_cost(self, y):
        return y**2 / 2

    def exact_solution(self):
        return socpkit.ExactSolution(cost=0.295, control=lambda t: -0.5)


def track(**changes):
    return type("Changed", (Track,), changes)


def claiming(**claims):
    return lambda self: socpkit.ExactSolution(**claims)


CAPPED = {"terminal_constraint": lambda self, y: y, "constraint_upper": 0.2}


def ageing(self, y):
    self.calls = getattr(self, "calls", 0) + 1
    return y**2 + (self.calls > 20) * self.calls


@pytest.mark.parametrize(
    ("clause", "changes"),
    [
        ("finite values", {"diffusion": lambda self, t, y, u: 2 * np.sqrt(y)}),
        ("determinism", {"running_cost": lambda self, t, y, u: ageing(self, u)}),
        ("derivatives", {"terminal_cost_dy": lambda self, y: 2 * y}),
        ("global random state", {"diffusion": lambda self, t, y, u: 0.3 + 0 * random.random()}),
        ("exact solution", {"exact_solution": claiming(cost=0.25, control=lambda t: -0.5)}),
        ("exact solution", {"exact_solution": claiming(control=lambda t: [0, 0])}),
        ("exact solution", {"exact_solution": claiming(multiplier=[1.0])}),
        ("exact solution", {"exact_solution": lambda self: 0.295}),
        ("exact solution", {"control_lower": -0.1}),
        ("exact solution", CAPPED),
        ("exact solution", {**CAPPED, "exact_solution": claiming(multiplier=[-0.6])}),
    ],
)
def test_a_broken_problem_is_caught(clause, changes):
    with breaks(clause):
        check_problem(track(**changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": lambda self, t, y, u: y[:, 0] + u}, "drift returned shape"),
        ({"terminal_cost": lambda self, y: 1.0 * (y > 1)}, "terminal_cost jumps"),
    ],
)
def test_a_malformed_model_keeps_its_own_error(changes, message):
    with pytest.raises(socpkit.ProblemError, match=message):
        check_problem(track(**changes))


def test_a_problem_may_need_a_first_guess():
    problem = track(running_cost=lambda self, t, y, u: -np.log(u), exact_solution=lambda self: None)
    with breaks("finite values"):
        check_problem(problem)
    assert check_problem(problem, initial=1.0) is None
    assert check_problem(type("Bounded", (problem,), {"control_lower": 0.0})) is None
    with pytest.raises(socpkit.OptionError, match="initial must be"):
        check_problem(problem, initial="one")


def test_the_verdict_on_derivatives_names_the_wrong_one():
    verdict = check_derivatives(track(terminal_cost_dy=lambda self, y: 3 * y, drift_du=lambda self, t, y, u, p: p))
    assert (verdict.ok, bool(verdict), verdict.wrong) == (False, False, ("terminal_cost_dy",))
    assert verdict.errors["drift_du"] < 1e-8
    assert 0.2 < verdict.errors["terminal_cost_dy"] <= 0.5 + 1e-6  # |3 - 1| / (3 + 1), where y is largest
    assert "Correct or remove terminal_cost_dy." in str(verdict)


@pytest.mark.parametrize("slope", [lambda u: 1 + 2 * u**3, lambda u: np.nan * u])
def test_a_derivative_that_is_right_only_at_zero_or_nowhere_is_wrong(slope):
    problem = track(running_cost=lambda self, t, y, u: u + u**4, running_cost_du=lambda self, t, y, u: slope(u))
    assert check_derivatives(problem).wrong == ("running_cost_du",)


def test_right_derivatives_and_none_at_all_pass():
    verdict = check_derivatives("log_cost")
    assert verdict.ok
    assert verdict.errors.keys() == {"drift_du", "running_cost_du", "terminal_cost_dy"}
    assert check_derivatives(Track).ok
    assert "supplies no derivatives" in str(check_derivatives(Track()))


# Estimators


def plane(states, targets):
    weights = np.linalg.lstsq(np.c_[np.ones(len(states)), states], targets)[0]
    return lambda y: weights[0] + y @ weights[1:]


def regression(fit):
    return type("Mine", (socpkit.Regression,), {"fit": lambda self, states, targets: fit(states, targets)})


def centring(states, targets):
    function = plane(states, targets)
    states -= states.mean(axis=0)
    return function


def overwriting(states, targets):
    return lambda y: plane(states, targets)(np.abs(y, out=y))


def standardising(states, targets):
    spread = states.std(axis=0)
    function = plane(np.nan_to_num(states / spread, posinf=0), targets)
    return lambda y: function(y / spread)


def kernel(states, targets):
    def function(y):
        weights = np.exp(-8 * ((y[:, None] - states) ** 2).sum(axis=2))
        return weights @ targets / weights.sum(axis=1, keepdims=True)

    return function


def seeding(states, targets):
    np.random.seed(0)  # noqa: NPY002
    return plane(states, targets)


class Forgetful(socpkit.Regression):
    def fit(self, states, targets):
        self.function = plane(states, targets)
        return lambda y: self.function(y)


@dataclass(slots=True)
class Counting(socpkit.Regression):
    fits: int = 0

    def fit(self, states, targets):
        self.fits += 1
        return plane(states, targets)


class Noiseless(socpkit.ConditionalExpectation):
    def prepare(self, states, increments, dt, previous=None):
        return Polynomial().prepare(states, 0 * increments, dt)


class Flat(Hypercube):
    detrend = False


class Stale(socpkit.ConditionalExpectation):
    def prepare(self, states, increments, dt, previous=None):
        return previous or Flat(cells=8).prepare(states, increments, dt)


@pytest.mark.parametrize(
    "regressor",
    [
        LinearRegression,
        KNeighborsRegressor(1),
        DecisionTreeRegressor(max_depth=3),
        Hypercube(cells=4),
        regression(plane),
    ],
)
def test_honest_estimators_pass(regressor):
    assert check_regressor(regressor) is None


@pytest.mark.parametrize(
    ("clause", "regressor"),
    [
        ("shapes", regression(lambda x, z: None)),
        ("shapes", regression(lambda x, z: plane(x, z[:, :1]))),
        ("shapes", regression(lambda x, z: lambda y: plane(x, z)(y).squeeze())),
        ("inputs unchanged", regression(centring)),
        ("inputs unchanged", regression(overwriting)),
        ("determinism", regression(lambda x, z: plane(x, z + np.random.default_rng().normal(size=z.shape)))),
        ("separate fits", Forgetful),
        ("separate rows", regression(lambda x, z: lambda y: plane(x, z)(y - y.mean(axis=0)))),
        ("constants", regression(lambda x, z: lambda y: np.zeros((len(y), z.shape[1])))),
        ("accuracy", regression(lambda x, z: plane(0 * x, z))),
        ("accuracy", regression(lambda x, z: lambda y: plane(x[:, :1], z)(y[:, :1]))),
        ("far queries", regression(kernel)),
        ("coincident paths", regression(standardising)),
        ("uneven scales", regression(lambda x, z: lambda y: plane(x.clip(-4, 4), z)(y.clip(-4, 4)))),
        ("increments", Noiseless),
        ("step interface", Stale),
        ("frozen configuration", Counting),
        ("global random state", regression(seeding)),
    ],
)
def test_a_broken_estimator_is_caught(clause, regressor):
    with breaks(clause):
        check_regressor(regressor)


def test_an_exception_in_a_component_keeps_its_traceback():
    with breaks("shapes") as caught:
        check_regressor(regression(lambda x, z: 1 / 0))
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


# Solvers


@dataclass
class Newton(socpkit.Solver):
    """Exact for a quadratic cost with linear constraints, but for the `fault` that it is given."""

    fault: str = ""

    def run(self, task):
        shape, (lower, upper) = task.initial.shape, task.constraint_bounds
        zero = np.zeros(shape)
        values, slopes = task.gradients(zero)
        slopes = slopes.reshape(len(values), -1)
        # Both controls move the final state alike, and each has a running cost of its own.
        dt = task.times[1]
        root = np.linalg.cholesky(dt * np.eye(zero.size) + dt**2).T
        box = [np.broadcast_to(end, shape).ravel() for end in task.control_bounds]

        def best(multiplier):
            target = -np.linalg.solve(root.T, np.r_[1, multiplier] @ slopes)
            return optimize.lsq_linear(root, target, (-np.inf, np.inf) if self.fault == "clips" else box, "bvls").x

        def miss(multiplier):
            level = values[1:] + slopes[1:] @ best(multiplier)
            return level - np.clip(level + multiplier, lower, upper)

        multiplier = np.zeros(len(lower))
        for _ in range(0 if self.fault == "ignores constraints" else 20):
            multiplier = multiplier + miss(multiplier)
        control = best(multiplier).reshape(shape) * (self.fault != "idles")
        if self.fault == "dithers":
            control += 1e-6 * np.random.default_rng().normal()
        if self.fault == "remembers":
            self.control = control
        met = self.fault in ("boasts", "ignores constraints") or np.abs(miss(multiplier)).sum() < 1e-3
        multiplier = {"flips": -multiplier, "unsigned": abs(multiplier)}.get(self.fault, multiplier)
        try:
            if self.fault != "silent":
                task.report(
                    control, multiplier, residual=0, converged=met, values=values if self.fault == "stale" else None
                )
        except BaseException:
            if self.fault != "swallows":
                raise


class Blind(socpkit.Solver):
    """The best schedule, passed off as a policy."""

    finds_schedules = False
    finds_policies = True

    def run(self, task):
        middles = task.times[1:] - task.times[1] / 2
        task.report(np.c_[middles, 0 * middles] - 5 / 6, [], residual=0, converged=True)


class Modest(Newton):
    def run(self, task):
        if len(task.constraint_bounds[0]):
            raise socpkit.OptionError("Modest takes no constraints.")
        super().run(task)


@pytest.mark.parametrize("solver", [Newton, Modest(), pytest.param("policy_search", marks=pytest.mark.slow)])
def test_honest_solvers_pass(solver):
    assert check_solver(solver) is None


@pytest.mark.parametrize(
    ("clause", "solver"),
    [
        ("declared kinds", type("Idle", (Newton,), {"finds_schedules": False})),
        ("reporting", Newton("silent")),
        ("reporting", Newton("swallows")),
        ("known answer", Newton("idles")),
        ("known answer", Newton("stale")),
        ("known answer", Blind),
        ("determinism", Newton("dithers")),
        ("control bounds", Newton("clips")),
        ("upper bound", Newton("ignores constraints")),
        ("upper bound", Newton("flips")),
        ("lower bound", Newton("unsigned")),
        ("infeasibility", Newton("boasts")),
        ("frozen configuration", Newton("remembers")),
    ],
)
def test_a_broken_solver_is_caught(clause, solver):
    with breaks(clause):
        check_solver(solver)


@pytest.mark.parametrize(
    "problem",
    [
        Steering(feedback=False),
        Steering(feedback=True, one_way=True),
        ConstrainedSteering(feedback=True, constraint_lower=2),
    ],
)
def test_the_answers_that_solvers_are_held_to_have_their_claimed_cost(problem):
    result = socpkit.evaluate(problem, problem.best_policy, steps=200, paths=4000)
    assert result.cost == pytest.approx(problem.best_cost, abs=0.005 + 4 * result.cost_error)


class Careless(Newton):
    def run(self, task):
        if self.fault == "misreports":
            task.report(task.initial, [], residual=1, converged=False)
        elif len(task.constraint_bounds[0]):
            np.linalg.inv(np.zeros((1, 1)))
        super().run(task)


@pytest.mark.parametrize(("fault", "cause"), [("", "LinAlgError"), ("misreports", "OptionError: report needs")])
def test_a_crash_is_called_a_crash_and_not_a_refusal_or_a_broken_clause(fault, cause):
    with pytest.raises(AssertionError, match=rf"^Careless crashed in test_checks\.py, line \d+.*1 constraint.*{cause}"):
        check_solver(Careless(fault))
