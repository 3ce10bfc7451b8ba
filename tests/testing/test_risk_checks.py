"""The check of measures, and what the other checks ask of measures and path constraints."""

import functools

import numpy as np
import pytest
from oracles import Steered
from scipy import special

import socpkit
from socpkit.measures import CVaR, Entropic, Mean, Probability, Quantile, Variance
from socpkit.solvers import QuasiNewton
from socpkit.testing import check_derivatives, check_measure, check_problem, check_solver
from socpkit.testing._steering import PathConstrainedSteering, RiskAverseSteering


def breaks(clause, finding=""):
    return pytest.raises(AssertionError, match=f'breaks the clause "{clause}": .*{finding}')


def measure(weigh, **members):
    return type(weigh.__name__.strip("<>"), (socpkit.Measure,), {"weigh": staticmethod(weigh), **members})


def even(x):
    return np.full(len(x), 1 / len(x))


def semideviation(x):
    above = np.maximum(x - x.mean(), 0)
    size = np.sqrt(np.mean(above**2))
    return size, (above - above.mean()) / (len(x) * size) if size else 0 * x


def absolute_deviation(x):
    signs = np.sign(x - x.mean())
    return np.abs(x - x.mean()).mean(), (signs - signs.mean()) / len(x)


def geometric_mean(x):
    return (value := np.exp(np.log(x).mean())), value / x / len(x)


def harmonic_mean(x):
    if (x <= 0).any():
        raise ValueError("positive values only")
    return (value := 1 / np.mean(1 / x)), (value / x) ** 2 / len(x)


def worst_tenth(x, least=1, unsort=True):
    count, slopes = max(len(x) // 10, least), np.zeros(len(x))
    slopes[x.argsort()[len(x) - count :] if unsort else slice(len(x) - count, None)] = 1 / count
    return np.sort(x)[len(x) - count :].mean(), slopes


def exponential_loss(x):
    """It overflows where its true value does."""
    return np.exp(x).mean(), np.exp(x) / len(x)


def smooth_chance(x):
    near = special.expit(x / 0.05)
    return near.mean(), near * (1 - near) / 0.05 / len(x)


def excess_of_100(x):
    return np.maximum(x - 100, 0).mean(), (x > 100) / len(x)


def worst(x):
    return x.max(), 1.0 * (np.arange(len(x)) == x.argmax())


HONEST = [semideviation, absolute_deviation, geometric_mean, harmonic_mean, worst_tenth, exponential_loss]
BUILT_IN = ["mean", Variance, "probability", CVaR(0.05), Quantile(0.1), Entropic(-20), -100 * Probability()]


@pytest.mark.parametrize(
    "given",
    [
        *BUILT_IN,
        *map(measure, [*HONEST, excess_of_100, worst]),
        measure(smooth_chance, __call__=lambda self, x: np.mean(x > 0)),
        Mean() + 2 * measure(geometric_mean)() - CVaR(0.3),
    ],
    ids=lambda given: getattr(given, "__name__", str(given)),
)
def test_honest_measures_pass(given):
    assert check_measure(given) is None


def sorting(x):
    x.sort()
    return x.mean(), even(x)


def deviation(x):
    return x.std(), (x - x.mean()) / (len(x) * x.std())


def plain_entropic(x):
    return np.log(np.exp(x).mean()), special.softmax(x)


class Remembering(socpkit.Measure):
    def weigh(self, values):
        self.last = values
        return values.mean(), even(values)


def terraced(x):
    """Its slope is right nearly everywhere, but its value falls by a step that no slope shows."""
    return x.mean() - 3 * (x.std() < 0.47), even(x)


@pytest.mark.parametrize(
    ("clause", "finding", "given"),
    [
        ("form", "returned", measure(lambda x: x.mean())),
        ("form", "returned", measure(lambda x: (even(x), x.mean()))),
        ("form", r"shape \(\)", measure(lambda x: (x.mean(), 1 / len(x)))),
        ("form", r"shape \(1000, 1\)", measure(lambda x: (x.mean(), even(x)[:, None]))),
        ("form", "not a number", measure(worst, __call__=lambda self, x: self.weigh(x))),
        ("form", "raised IndexError", measure(lambda x: (x[:, 0].mean(), even(x)))),
        ("inputs unchanged", "", measure(sorting)),
        ("determinism", "", measure(lambda x: (np.random.default_rng().choice(x, 500).mean(), even(x)))),
        ("order of paths", "value", measure(lambda x: (x[-100:].mean(), (np.arange(len(x)) >= 900) / 100))),
        ("order of paths", "slopes", measure(lambda x: worst_tenth(x, unsort=False))),
        ("number of paths", "four times", measure(lambda x: (x.sum(), np.ones(len(x))))),
        ("derivative", "1 / paths\\.", measure(lambda x: (np.mean(x**2), 2 * x))),
        ("derivative", "disagrees", measure(lambda x: (np.mean(x**2), x / len(x)))),
        ("derivative", "disagrees", measure(lambda x: (np.abs(x).mean(), even(x)))),
        ("derivative", "disagrees", measure(lambda x: (x.std(), (x - x.mean()) / len(x)))),
        ("derivative", "zero", measure(lambda x: (np.mean(x > 0), 0 * x))),
        ("derivative", "disagrees", Mean() + 1e-9 * measure(lambda x: (x.mean(), -even(x)))()),
        ("reported value", "", measure(worst_tenth, __call__=lambda self, x: np.mean(x))),
        ("ties", "all equal", measure(deviation)),
        (
            "few paths",
            "1 path",
            measure(lambda x: (x.var() / (1 - 1 / np.float64(len(x))), (x - x.mean()) * 2 / (len(x) - 1))),
        ),
        ("few paths", "", measure(lambda x: worst_tenth(x, least=0))),
        ("awkward units", "", measure(plain_entropic)),
        ("small solve", "", measure(terraced)),
        ("frozen configuration", "last", Remembering),
        ("global random state", "", measure(lambda x: (x.mean() + 0 * np.random.rand(), even(x)))),  # noqa: NPY002
    ],
)
def test_a_broken_measure_is_caught(clause, finding, given):
    with breaks(clause, finding):
        check_measure(given)


@pytest.mark.parametrize(
    ("given", "cause"),
    [("cvar", "Pass an instance"), (np.mean, "subclass of socpkit.Measure"), (socpkit.Measure, "must define weigh")],
)
def test_what_is_no_measure_is_refused(given, cause):
    with pytest.raises(socpkit.OptionError, match=cause):
        check_measure(given)


# Problems


class Floored(Steered):
    """The mean falls evenly to its floor."""

    path_lower = 0.5

    def terminal_cost(self, y):
        return y

    def path_constraint(self, t, y, u):
        return y

    def exact_solution(self):
        return socpkit.ExactSolution(cost=0.625, control=lambda t: -0.5)


def floored(**changes):
    return type("Changed", (Floored,), changes)


def ageing(self, t, y, u):
    self.calls = getattr(self, "calls", 0) + 1
    return y + 1e-9 * (self.calls > 40) * self.calls


WRONG = measure(lambda x: (x.mean(), 2 * even(x)))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param({"path_measure": Quantile(0.01), "path_lower": -0.198}, marks=pytest.mark.slow),
        {"cost_measure": measure(worst), "exact_solution": lambda self: None},
    ],
)
def test_a_sound_problem_passes(changes):
    assert check_problem(floored(**changes)) is None


@pytest.mark.parametrize(
    ("clause", "finding", "changes"),
    [
        ("finite values", "path_constraint returned nan", {"path_constraint": lambda self, t, y, u: np.sqrt(y - 0.8)}),
        (
            "finite values",
            "deviation",
            {"path_measure": measure(deviation), "path_constraint": lambda self, t, y, u: u},
        ),
        ("determinism", "", {"path_constraint": ageing}),
        ("derivatives", "lambda.weigh", {"path_measure": WRONG}),
        ("derivatives", "lambda.weigh", {"cost_measure": CVaR(0.5) + WRONG()}),
        ("exact solution", "by 0.1, at t = 1", {"path_lower": 0.6}),
        ("exact solution", "misses", {"path_measure": Quantile(0.2)}),
        ("exact solution", "costs", {"cost_measure": CVaR(0.2)}),
    ],
)
def test_a_broken_problem_is_caught(clause, finding, changes):
    with breaks(clause, finding):
        check_problem(floored(**changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"path_constraint": lambda self, t, y, u: 1.0 * (y > 1.1)}, "path_constraint jumps"),
        ({"path_measure": Probability(), "path_lower": 95}, "strictly between 0 and 1"),
    ],
)
def test_a_malformed_model_keeps_its_own_error(changes, message):
    with pytest.raises(socpkit.ProblemError, match=message):
        check_problem(floored(**changes))


def test_the_verdict_on_derivatives_covers_measures_from_outside():
    verdict = check_derivatives(floored(cost_measure=measure(semideviation), path_measure=WRONG))
    assert (verdict.errors.keys(), verdict.wrong) == ({"semideviation.weigh", "lambda.weigh"}, ("lambda.weigh",))


# Solvers


class Boastful(socpkit.Solver):
    """It solves the problem that is left without what it declares: u = (t, 0) - 5/6, with no multipliers."""

    def run(self, task):
        if not (len(task.path) or task.measured):
            QuasiNewton().run(task)
        middles, rows = task.times[1:] - task.lengths / 2, len(task.initial_multiplier) + len(task.path)
        task.report(np.c_[middles, 0 * middles] - 5 / 6, np.zeros(rows), residual=0, converged=True)


class Misplacing(socpkit.Solver):
    """Its control is right, and its multipliers are moved."""

    takes_path_constraints = True

    def __init__(self, move):
        self.move = move

    def run(self, task):
        if not len(task.path):
            QuasiNewton().run(task)
        best, rows = PathConstrainedSteering(feedback=False), task.path
        control = np.vstack([best.best_policy(t, np.zeros((1, 1))) for t in task.times[1:] - task.lengths / 2])
        masses = (
            self.move(best.best_path_multiplier(task.times))[rows.ticks] / np.bincount(rows.ticks)[rows.ticks, None]
        )
        task.report(control, masses.ravel(), residual=0, converged=True)


@pytest.mark.parametrize("what", ["path constraints", "measures"])
def test_a_solver_that_ignores_what_it_declares_fails(what):
    with breaks(what):
        check_solver(type("Declaring", (Boastful,), {f"takes_{what.replace(' ', '_')}": True}))


@pytest.mark.parametrize(
    "move", [np.negative, pytest.param(functools.partial(np.roll, shift=2), marks=pytest.mark.slow)]
)
def test_a_path_multiplier_must_have_its_sign_and_its_place(move):
    with breaks("path constraints", "path multiplier at t"):
        check_solver(Misplacing(move))


@pytest.mark.slow
@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("kind", [PathConstrainedSteering, RiskAverseSteering])
def test_the_answers_that_solvers_are_held_to_are_stationary_at_their_claimed_values(kind, feedback):
    problem = kind(feedback=feedback)

    def run(policy):
        found = socpkit.evaluate(problem, policy, steps=100, paths=2048, noise="sobol", engine="numpy")
        if kind is RiskAverseSteering:
            return found.cost, found.constraint[0] - problem.constraint_upper, problem.best_multiplier
        return found.cost, found.path_constraint[50, 1], problem.best_path_multiplier(found.times)[50, 1]

    cost, excess, price = run(problem.best_policy)
    assert (cost, excess) == pytest.approx((problem.best_cost, 0), abs=0.02)
    for way in [lambda t, y: 1.0, lambda t, y: t < 0.5, lambda t, y: y - y.mean()][: 2 + feedback]:
        more, less = (
            run(lambda t, y, by=by, way=way: problem.best_policy(t, y) + by * way(t, y)) for by in (0.1, -0.1)
        )
        assert (np.subtract(more, less)[:2] @ [1, price]) / 0.2 == pytest.approx(0, abs=0.04)
