"""`Solution.multiplier_error` and `path_multiplier_error`, the sampling errors of a solve's multipliers.

Most of the problems have a multiplier that is a sample mean, or a simple function of one, so its error is known.
"""

import dataclasses
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy import stats

import socpkit
from socpkit._cli._output import as_json_data
from socpkit._engines.sampled.passes import Passes
from socpkit.measures import CVaR, Probability, Variance
from socpkit.solvers import DynamicProgramming, toolkit
from socpkit.solvers._driver import record

PATHS = 2500
PLAIN = {"steps": 4, "paths": PATHS, "noise": "plain", "engine": "numpy"}
OF_A_MEAN = PATHS**-0.5  # the standard error of the mean of standard normal numbers
FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_1"


@dataclasses.dataclass
class Tank(socpkit.Problem):
    """The multiplier is `price` times the pumping, which is 1 less the bound, plus `spread` times the mean noise."""

    horizon = 1.0
    initial_state = 0.0
    spread: float = 0.5
    price: float = 3.0
    constraint_upper: float = 0.0
    feedback: bool = False

    def drift(self, t, y, u):
        return 1 - u

    def diffusion(self, t, y, u):
        return self.spread

    def running_cost(self, t, y, u):
        return self.price * u**2 / 2

    def terminal_constraint(self, y):
        return y


class Buyer(socpkit.Problem):
    """It buys 0.6 at a rate of at most 1, for a price of 1 + t + W. The third step of four sets the multiplier."""

    horizon = 1.0
    initial_state = (0.0, 1.0)
    control_lower = 0.0
    control_upper = 1.0
    constraint_lower = 0.6

    def drift(self, t, y, u):
        return np.column_stack([u[:, 0], np.ones(len(y))])

    def diffusion(self, t, y, u):
        return [0.0, 1.0]

    def running_cost(self, t, y, u):
        return u[:, 0] * y[:, 1]

    def terminal_constraint(self, y):
        return y[:, 0]


class Ceiling(socpkit.Problem):
    """As `Tank`, but the mean level must be at most 0.5 at all times. That binds at the end alone."""

    horizon = 1.0
    initial_state = 0.0
    path_upper = 0.5

    def drift(self, t, y, u):
        return 1 - u

    def diffusion(self, t, y, u):
        return 0.5

    def running_cost(self, t, y, u):
        return 3 * u**2 / 2

    def path_constraint(self, t, y, u):
        return y


@dataclasses.dataclass(frozen=True)
class Oracle(socpkit.Solver):
    """Reports what it is given. With no control, that is the first guess."""

    multiplier: tuple
    control: tuple | None = None
    error: object = None

    finds_policies = True

    def run(self, task):
        control = task.initial_policy if self.control is None else np.reshape(self.control, (-1, 1))
        task.report(control, self.multiplier, residual=0, converged=True, multiplier_error=self.error)


@pytest.fixture(scope="module")
def tank():
    return socpkit.solve(Tank(), **PLAIN)


@pytest.fixture(scope="module")
def ceiling():
    return socpkit.solve(Ceiling(), **PLAIN)


# Schedules


def test_a_multiplier_that_is_a_sample_mean_has_the_error_of_that_mean(tank):
    assert tank.multiplier_error == pytest.approx([3 * 0.5 * OF_A_MEAN], rel=0.1)
    assert tank.path_multiplier_error.shape == (0,)


@pytest.mark.parametrize(
    "noise", ["sobol", np.random.default_rng(0).normal(0, 0.5, (4, PATHS, 1))], ids=["sobol", "own"]
)
def test_noise_that_is_not_mirrored_counts_as_plain(noise):
    solution = socpkit.solve(Tank(), **PLAIN | {"noise": noise})
    assert solution.multiplier_error == pytest.approx([3 * 0.5 * OF_A_MEAN], rel=0.1)


def test_the_error_does_not_depend_on_the_units():
    solution = socpkit.solve(Tank(spread=1e-4, price=1e9), **PLAIN)
    assert solution.multiplier_error == pytest.approx([1e9 * 1e-4 * OF_A_MEAN], rel=0.1)


def test_a_linear_problem_has_the_error_of_its_marginal_price():
    variance = 1 / 2 + 1 / 4 / 4  # of the mean of W at the two ends of the third step
    assert socpkit.solve(Buyer(), **PLAIN).multiplier_error == pytest.approx([variance**0.5 * OF_A_MEAN], rel=0.1)


def test_curvature_that_comes_through_the_state_is_counted():
    class Tracker(Tank):
        def running_cost(self, t, y, u):
            return u**2 / 200 + (y - 2) ** 2 / 2

    # The levels are `lower` times 1 - u, plus noise, and the trapezoid rule sums their squares.
    lower = np.tril(np.ones((4, 4))) / 4
    weights = np.diag([1, 1, 1, 0.5]) / 4
    move = np.linalg.solve(np.eye(4) / 400 + lower.T @ weights @ lower, lower[-1])
    in_levels = (np.eye(4)[-1] - weights @ lower @ move) / (lower[-1] @ move)
    deviation = 0.5 * np.linalg.norm(in_levels @ (2 * lower))
    ratio = socpkit.solve(Tracker(), **PLAIN).multiplier_error[0] / (deviation * OF_A_MEAN)
    assert 0.8 < ratio < 2  # the iteration stops early, and errs on the high side


def test_two_constraints_share_their_errors():
    class Nested(Tank):
        def constraint(self, t, y, u):
            return np.column_stack([np.zeros(len(y)), -u[:, 0] * (t < 0.5)])

        def terminal_constraint(self, y):
            return np.column_stack([y, np.zeros(len(y))])

    # The second fixes the first half's pumping at 1.5. So all the noise falls on the second half, and on both prices.
    solution = socpkit.solve(Nested(constraint_upper=(0.0, -0.75)), **PLAIN)
    assert solution.multiplier_error == pytest.approx([2 * 3 * 0.5 * OF_A_MEAN] * 2, rel=0.1)


def test_a_control_on_a_kink_does_not_follow_the_bound():
    class Switching(Tank):
        def running_cost(self, t, y, u):
            return np.abs(u) + u**2 / 2 + (0 if t < 0.5 else 3) * u

    solution = socpkit.solve(Switching(), Oracle((3.0,), control=(2, 2, 0, 0)), **PLAIN)
    assert solution.multiplier_error == pytest.approx([2 * 0.5 * OF_A_MEAN], rel=0.1)


def test_a_bound_on_a_variance_has_the_error_of_its_ratio_of_moments():
    class Fund(socpkit.Problem):
        horizon = 1.0
        initial_state = 0.0
        control_lower = 0.0
        constraint_upper = 1.0
        constraint_measure = Variance()

        def drift(self, t, y, u):
            return 2 * u

        def diffusion(self, t, y, u):
            return u

        def terminal_cost(self, y):
            return -y

        def terminal_constraint(self, y):
            return y

    # The multiplier is (2 + mean) / (2 deviation), for the mean and the standard deviation of the noise.
    solution = socpkit.solve(Fund(), **PLAIN | {"steps": 1})
    assert solution.multiplier_error == pytest.approx([(1 / 4 + 1 / 2) ** 0.5 * OF_A_MEAN], rel=0.15)


def test_a_cvar_has_the_error_of_the_many_paths_to_which_it_is_shifted():
    class Cautious(Tank):
        constraint_measure = CVaR(tail=0.5)

    deviation = 2 * (1 / 2 - 1 / (2 * np.pi)) ** 0.5  # of max(Z, 0) / tail
    solution = socpkit.solve(Cautious(), **PLAIN | {"steps": 1})
    assert solution.multiplier_error == pytest.approx([3 * 0.5 * deviation * OF_A_MEAN / 16**0.5], rel=0.1)


def test_a_chance_has_the_error_of_its_density_too():
    class Safe(Tank):
        constraint_measure = Probability()

    level = 0.9
    solution = socpkit.solve(Safe(constraint_upper=1 - level), **PLAIN | {"steps": 1})
    # The density comes from the count of paths in a window of 1.6 / (paths level (1 - level))^(1/5) scores each way.
    half_width = 1.6 * (PATHS * level * (1 - level)) ** -0.2
    share = np.diff(stats.norm.cdf(stats.norm.ppf(level) + np.array([-half_width, half_width])))
    relative_error = np.sqrt((1 - share) / share) * OF_A_MEAN
    assert solution.multiplier_error / solution.multiplier == pytest.approx(relative_error, rel=0.15)


def test_a_path_constraint_has_the_error_of_its_sum_over_time(ceiling):
    assert ceiling.path_multiplier_error == pytest.approx([3 * 0.5 * OF_A_MEAN], rel=0.1)
    assert ceiling.multiplier_error.shape == (0,)


def test_hard_limits_add_no_entries():
    class Limited(Buyer):
        state_space = (socpkit.Interval(0, 5), None)
        path_upper = 10.0

        def path_constraint(self, t, y, u):
            return y[:, 1]

    solution = socpkit.solve(Limited(), **PLAIN)
    assert solution.multiplier_error == pytest.approx([0.75 * OF_A_MEAN], rel=0.1)
    assert solution.path_multiplier_error.tolist() == [0]


def test_a_constraint_that_is_only_just_slack_has_an_error():
    increments = np.random.default_rng(0).normal(0, 0.5, (4, PATHS, 1))
    reached = 1 + 0.5 * increments.sum(axis=0).mean()
    solution = socpkit.solve(Tank(constraint_upper=reached + 0.1 * OF_A_MEAN), **PLAIN | {"noise": increments})
    assert solution.multiplier.tolist() == [0]
    assert solution.multiplier_error == pytest.approx([3 * 0.5 * OF_A_MEAN], rel=0.1)


@pytest.mark.parametrize(("problem", "noise"), [(Tank(spread=0.0), "plain"), (Tank(), "antithetic")])
def test_a_multiplier_that_no_noise_reaches_has_no_error_and_prints_none(problem, noise):
    solution = socpkit.solve(problem, **PLAIN | {"noise": noise})
    assert solution.multiplier_error.tolist() == [0]
    assert "±" not in str(solution)


def test_a_clearly_slack_constraint_has_no_error_and_costs_no_pass(monkeypatch):
    passes = []
    forward = Passes.forward
    monkeypatch.setattr(Passes, "forward", lambda *arguments: passes.append(1) or forward(*arguments))
    assert socpkit.solve(Tank(constraint_upper=2.0), **PLAIN).multiplier_error.tolist() == [0]
    with_errors = len(passes)
    monkeypatch.setattr(record, "with_multiplier_errors", lambda request, sample, iterate, status: iterate)
    socpkit.solve(Tank(constraint_upper=2.0), **PLAIN)
    assert len(passes) == 2 * with_errors


def test_a_model_that_refuses_other_schedules_leaves_the_error_unknown():
    class Fussy(Tank):
        def running_cost(self, t, y, u):
            if len(y) > PATHS / 10 and (np.abs(u - 1) > 1e-3).all():
                raise ValueError("not here")
            return super().running_cost(t, y, u)

    solution = socpkit.solve(Fussy(), Oracle((3.0,), control=(1, 1, 1, 1)), **PLAIN)
    assert solution.converged
    assert np.isnan(solution.multiplier_error).all()


def test_a_callback_is_spared_the_work():
    errors = []
    socpkit.solve(Tank(), **PLAIN, callback=lambda now: errors.append(now.multiplier_error))
    assert np.isnan(errors).all()


# Policies


def test_gradient_projection_gives_the_error_of_a_policy():
    solution = socpkit.solve(Tank(feedback=True), "gradient_projection", **PLAIN)
    assert solution.multiplier_error == pytest.approx([3 * 0.5 * OF_A_MEAN], rel=0.1)


def test_policy_iteration_has_the_error_that_its_control_variates_leave():
    class Rooted(Tank):
        def terminal_constraint(self, y):
            return y + np.square(y) / 50

    # In one step the variates take out what is linear in the noise. That leaves its square, of variance 2.
    solution = socpkit.solve(Rooted(feedback=True), "policy_iteration", **PLAIN | {"steps": 1})
    assert solution.multiplier_error == pytest.approx([3 * 0.5**2 / 50 * 2**0.5 * OF_A_MEAN], rel=0.25)


def test_policy_search_gives_an_error_that_covers_the_truth():
    solution = socpkit.solve(Tank(feedback=True), "policy_search", steps=2, engine="numpy")
    error = solution.multiplier_error[0]
    assert abs(solution.multiplier[0] - 3) < 4 * error
    assert error < 0.02 * 3


class Seller(socpkit.DiscreteTimeProblem):
    """It sells 1 + z - multiplier in each stage, where z is the sum of the states. So the multiplier is 0.5."""

    horizon = 2
    control_lower = 0.0
    control_upper = 4.0
    constraint_upper = 1.0

    def __init__(self, factors):
        self.initial_state = (0.0,) * factors
        self.shock = [stats.norm(0, 0.05)] * factors

    def transition(self, t, y, u, shock):
        return y + shock

    def stage_cost(self, t, y, u, shock):
        return u[:, 0] ** 2 / 2 - u[:, 0] * (1 + y.sum(axis=1))

    def stage_constraint(self, t, y, u, shock):
        return u[:, 0]


def test_dynamic_programming_on_a_grid_has_no_error():
    solution = socpkit.solve(Seller(1), "dynamic_programming", engine="numpy")
    assert solution.multiplier == pytest.approx([0.5], abs=0.01)
    assert solution.multiplier_error.tolist() == [0]


def test_regression_monte_carlo_gives_an_error_that_covers_the_truth():
    solution = socpkit.solve(Seller(3), DynamicProgramming(tolerance=0.02), regressor="polynomial", engine="numpy")
    error = solution.multiplier_error[0]
    assert 0 < error < 0.02
    assert abs(solution.multiplier[0] - 0.5) < 4 * error


# Plug-ins


def test_a_plug_in_may_give_its_own_error():
    solution = socpkit.solve(Tank(feedback=True), Oracle((3.0,), error=[0.25]), **PLAIN)
    assert solution.multiplier_error.tolist() == [0.25]


def test_a_plug_in_policy_has_an_unknown_error_unless_its_constraint_is_slack():
    active = socpkit.solve(Tank(feedback=True), Oracle((3.0,)), **PLAIN)
    assert np.isnan(active.multiplier_error).all()
    assert "±" not in str(active)
    slack = socpkit.solve(Tank(feedback=True, constraint_upper=2.0), Oracle((0.0,)), **PLAIN)
    assert slack.multiplier_error.tolist() == [0]


@pytest.mark.parametrize(("error", "words"), [([1, 2], "shape"), (0.1, "shape"), ("a", "numbers"), ([-1], "negative")])
def test_a_bad_error_from_a_plug_in_is_refused(error, words):
    with pytest.raises(socpkit.OptionError, match=f"multiplier_error.*{words}"):
        socpkit.solve(Tank(feedback=True), Oracle((3.0,), error=error), **PLAIN)


def test_the_inverse_response_leaves_out_what_is_slack_and_doubts_what_does_not_respond():
    response = np.array([[2e12, 1.0, 0.0, 5.0], [1.0, 1e-12, 0.0, 5.0], [0.0] * 4, [5.0] * 4])
    inverse = toolkit.inverse_response(response, np.array([True, True, True, False]))
    assert inverse[:2, :2] == pytest.approx(np.array([[1e-12, -1], [-1, 2e12]]), rel=1e-9, abs=0)
    assert np.isnan(inverse[2]).all()
    assert not inverse[3].any()


# Results


def test_the_reports_show_the_error_beside_the_multiplier(tank, ceiling):
    assert f"{tank.multiplier[0]:.6g} ± {tank.multiplier_error[0]:.2g}" in str(tank)
    assert f"{tank.multiplier[0]:.6g} ± {tank.multiplier_error[0]:.2g}" in tank._repr_html_()
    assert f"{ceiling.path_multiplier.sum():.6g} ± {ceiling.path_multiplier_error[0]:.2g}" in str(ceiling)
    assert "±" not in str(attrs.evolve(tank, multiplier_error=1e-9 * tank.multiplier))


def test_the_json_holds_the_errors(tank, ceiling):
    assert as_json_data(tank)["multiplier_error"] == tank.multiplier_error.tolist()
    assert as_json_data(ceiling)["path_multiplier_error"] == ceiling.path_multiplier_error.tolist()


def test_a_sweep_has_the_error_at_each_value():
    result = socpkit.sweep(Tank(), "price", [1.0, 2.0], **PLAIN)
    assert result.multiplier_errors == pytest.approx(0.5 * OF_A_MEAN * np.array([[1], [2]]), rel=0.1)
    assert result.path_multiplier_errors.shape == (2, 0)
    assert str(result).count("±") == 2


def test_the_errors_are_saved(tank, ceiling, tmp_path):
    for solution in (tank, ceiling):
        solution.save(tmp_path / "solution.npz")
        loaded = socpkit.load(tmp_path / "solution.npz")
        assert np.array_equal(loaded.multiplier_error, solution.multiplier_error)
        assert np.array_equal(loaded.path_multiplier_error, solution.path_multiplier_error)


def test_a_file_with_the_wrong_number_of_errors_is_refused(tank, ceiling, tmp_path):
    wrong_path = attrs.evolve(ceiling._path, multiplier_error=np.zeros(2))
    for solution in (attrs.evolve(tank, multiplier_error=np.zeros(2)), attrs.evolve(ceiling, path=wrong_path)):
        solution.save(tmp_path / "solution.npz")
        with pytest.raises(socpkit.StorageError):
            socpkit.load(tmp_path / "solution.npz")


def test_the_errors_of_an_earlier_release_are_unknown():
    assert np.isnan(socpkit.load(FIXTURES / "schedule.npz").multiplier_error).tolist() == [True]
    assert np.isnan(socpkit.load(FIXTURES / "schedule_with_risk.npz").path_multiplier_error).tolist() == [True]


def test_the_errors_of_an_earlier_pickle_are_unknown(tank, ceiling):
    def without(instance, field):
        old = object.__new__(type(instance))
        old.__setstate__({name: value for name, value in instance.__getstate__().items() if name != field})
        return old

    assert np.isnan(without(tank, "_multiplier_error").multiplier_error).all()
    assert np.isnan(without(ceiling._path, "multiplier_error").sum_errors()).all()
