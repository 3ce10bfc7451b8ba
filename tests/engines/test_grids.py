"""Grids that hold the edges of tables, or the user's own times."""

import dataclasses

import attrs
import numpy as np
import pytest
from oracles import Steered, first_quick, midpoints, orders, problem
from scipy import integrate, sparse
from scipy.sparse import linalg

import socpkit
from benchmarks._dynamics import year_of_prices
from socpkit import Table
from socpkit._cli import main
from socpkit.problems import Tariff

PRICE = Table([-1, 0.1, 0.35, 2], [1, 3, 2, 9])


def buying(price=PRICE, **members):
    """The best control is minus the price."""
    return problem(running_cost=lambda t, y, u: price(t) * u + u**2 / 2, **members)


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("solver", [None, "gradient_projection"])
def test_a_store_under_a_tariff(solver):
    solution = socpkit.solve("tariff", solver)
    assert solution.converged
    assert (solution.cost, *solution.multiplier) == pytest.approx((-16.218221, -2.793708), rel=1e-5)
    assert np.isin(Tariff().price.times, solution.times).all()


@pytest.mark.parametrize("seed", first_quick(4, range(10)))
def test_random_tariffs_in_awkward_units(seed):
    rng = np.random.default_rng(seed)
    horizon, unit, cost = 10 ** rng.uniform(-5, 5, 3)
    times, prices = np.r_[0, np.sort(rng.uniform(size=rng.integers(1, 400)) ** 3)], rng.normal(size=400)
    table, prices = Table(horizon * times, prices[: len(times)]), prices[: len(times)]
    model = problem(
        horizon=horizon,
        control_upper=unit,
        running_cost=lambda t, y, u: cost / horizon * (table(t) * u / unit + (u / unit) ** 2 / 2),
    )
    best = np.minimum(-prices, 1)
    solution = socpkit.solve(model)
    assert solution.converged
    assert solution.cost == pytest.approx(cost * np.diff(times, append=1) @ (prices * best + best**2 / 2), rel=1e-5)


@pytest.mark.parametrize("held", [PRICE, [1.0, PRICE], {"north": (PRICE,)}], ids=["alone", "in a list", "in a dict"])
def test_a_table_among_the_attributes_sets_the_grid(held):
    @attrs.frozen
    class Holder(Steered):
        data: object

    times = socpkit.solve(Holder(held), steps=4, paths=4).times
    assert times == pytest.approx([0, 0.1, 0.35, 0.35 + 0.65 / 3, 1 - 0.65 / 3, 1])


def test_evenly_spaced_rows_give_even_steps():
    assert np.diff(socpkit.solve(buying(Table(np.arange(12) / 12, np.arange(12)))).times) == pytest.approx(1 / 60)


def test_a_linear_table_with_uneven_rows_keeps_the_second_order():
    table = Table([0, 0.13, 0.4, 0.47, 1], [0, 2, -1, 3, 0], kind="linear")

    def control(t):
        return [-integrate.quad(table, t, 1, points=table.times.clip(t, 1))[0]]

    cost = -integrate.quad(lambda t: control(t)[0] ** 2 / 2, 0, 1, points=table.times)[0]
    model = problem(
        running_cost=lambda t, y, u: table(t) * y + u**2 / 2,
        exact_solution=lambda: socpkit.ExactSolution(cost=cost, control=control),
    )
    study = socpkit.study(model, steps=[10, 20, 40, 80])
    assert study.steps.tolist() == [12, 24, 48, 96]
    assert np.r_[study.cost.order, study.control.orders] == pytest.approx(2, abs=0.1)


def test_extrapolation_does_not_smear_a_control_across_an_edge():
    model = buying(drift=lambda t, y, u: u - 2 * y, terminal_cost=lambda y: y)
    study = socpkit.study(model, steps=[10, 20, 40])
    exact = [
        np.sqrt(np.diff(s.times) @ (s.control[:, 0] + PRICE(midpoints(s)) + np.exp(2 * midpoints(s) - 2)) ** 2)
        for s in study.solutions
    ]
    assert study.control.error == pytest.approx(exact, rel=0.05)
    assert orders(exact) == pytest.approx(2, abs=0.2)


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("kind", ["step", "linear"])
def test_steps_that_span_rows_read_their_mean(kind):
    values = np.random.default_rng(0).normal(size=61)
    solution = socpkit.solve(buying(Table(np.arange(61) / 60, values, kind)), times=[0, 0.25, 1])
    each = values[:-1] if kind == "step" else (values[:-1] + values[1:]) / 2
    assert solution.control[:, 0] == pytest.approx([-each[:15].mean(), -each[15:].mean()], abs=1e-5)


def test_a_solution_keeps_its_times_wherever_it_goes(tmp_path):
    model = buying(diffusion=lambda t, y, u: 1.0, terminal_cost=lambda y: y**2 / 2)
    solution = socpkit.solve(model, times=[0, 0.1, 0.35, 0.4, 1], paths=100)
    solution.save(tmp_path / "saved.npz")
    loaded = socpkit.load(tmp_path / "saved.npz")
    assert loaded.times.tolist() == socpkit.simulate(model, loaded, paths=2).times.tolist() == [0, 0.1, 0.35, 0.4, 1]
    assert [loaded.policy(t, 0)[0, 0] for t in (0, 0.1, 0.349, 0.35, 1)] == solution.control[
        [0, 1, 1, 2, 3], 0
    ].tolist()
    assert socpkit.evaluate(model, loaded, noise="sobol", paths=8192).cost == pytest.approx(solution.cost, rel=1e-2)
    assessment = socpkit.assess(model, loaded, seeds=1, fresh_paths=100)
    assert (assessment.fresh.steps, assessment.step_error.cost) == (8, pytest.approx(0, abs=1e-8))


def test_arrays_with_a_row_for_each_step_fit_the_grid():
    solution = socpkit.solve(buying(), steps=7)
    assert socpkit.solve(buying(), initial=solution.control).times.tolist() == solution.times.tolist()
    noise = np.zeros((solution.steps, 2, 1))
    assert socpkit.simulate(buying(), solution.policy, noise=noise).times.tolist() == solution.times.tolist()
    with pytest.raises(socpkit.OptionError, match="times="):
        socpkit.solve(buying(), initial=np.zeros((2, 1)))


@pytest.mark.parametrize(
    ("times", "cause"),
    [(5, "must list"), ([0, 0.5], "end at the horizon"), ([0, 0.5, 0.5, 1], "drop any repeats"), ("a", "must list")],
)
def test_bad_times_are_refused(times, cause):
    with pytest.raises(socpkit.OptionError, match=cause):
        socpkit.solve(buying(), times=times)


def test_tables_must_start_by_zero_and_count_time_alike():
    with pytest.raises(socpkit.ProblemError, match=r"data\[0\] starts at t = 0.5"):
        socpkit.solve(problem(data=[Table([0.5], [1])]))
    first, second = (Table([day], [1], unit="h") for day in ("2026-01-01", "2026-01-02"))
    with pytest.raises(socpkit.ProblemError, match="same origin="):
        socpkit.solve(problem(data=[first, second]))
    with pytest.raises(socpkit.ProblemError, match="same unit="):
        socpkit.solve(problem(data=[first, Table(["2026-01-01"], [1], unit="d")]))


@pytest.mark.parametrize("default", [{"default_factory": lambda: PRICE}, {}], ids=["a factory", "none"])
def test_a_file_reaches_a_table_field_with_no_plain_default(default, tmp_path):
    @dataclasses.dataclass
    class Buyer(Steered):
        price: Table = dataclasses.field(**default)

        def running_cost(self, t, y, u):
            return self.price(t) * u + u**2 / 2

    (tmp_path / "price.csv").write_text("t;price\n0;1,0\n0,5;3,0\n")
    assert socpkit.sweep(Buyer, "price", [tmp_path / "price.csv"], paths=4).costs == pytest.approx([-2.5])


def test_the_command_line_resumes_on_the_saved_times(tmp_path):
    first, second = (str(tmp_path / name) for name in ("first.npz", "second.npz"))
    times = np.union1d(Tariff().price.times, [1, 24]).tolist()
    assert main(["solve", "tariff", "--times", str(times), "--paths", "8", "--out", first]) == 0
    assert main(["solve", "tariff", "--initial", first, "--paths", "8", "--out", second]) == 0
    assert socpkit.load(second).times.tolist() == times


@pytest.mark.parametrize("hours", [876, pytest.param(8760, marks=pytest.mark.slow)])
def test_a_long_tariff_takes_few_iterations(hours):
    model = year_of_prices(hours)
    solution, exact = socpkit.solve(model, paths=64 if hours < 1000 else None), model.exact_solution()
    assert (solution.converged, solution.steps) == (True, hours)
    assert (solution.cost, *solution.multiplier) == pytest.approx((exact.cost, *exact.multiplier), rel=1e-6)
    assert solution.iterations < 25


@pytest.mark.slow
@pytest.mark.usefixtures("each_engine")
def test_a_level_that_is_held_over_a_long_horizon_takes_few_iterations():
    """Its condition is a million. The levels at the ends of the steps solve a tridiagonal system."""
    prices = np.random.default_rng(0).normal(size=1000)
    table = Table(np.arange(1000), prices)
    model = problem(horizon=1000.0, running_cost=lambda t, y, u: table(t) * u + (u**2 + y**2) / 2)
    rises, weights = sparse.eye(1000) - sparse.eye(1000, k=-1), sparse.diags(np.r_[np.ones(999), 0.5])
    levels = linalg.spsolve((rises.T @ rises + weights).tocsc(), -rises.T @ prices)
    solution = socpkit.solve(model, steps=1000)
    assert solution.control[:, 0] == pytest.approx(rises @ levels, abs=1e-5)
    assert solution.iterations < 25


def test_more_steps_split_an_uneven_schedule_and_do_not_move_its_changes():
    model = problem(terminal_cost=lambda y: y, running_cost=lambda t, y, u: u**2 / 2 - 9 * t * u)
    solution = socpkit.solve(model, times=[0, 0.03, 0.37, 1])
    assert socpkit.evaluate(model, solution, steps=7, paths=2).cost == pytest.approx(solution.cost)


def test_an_assessment_sees_what_the_means_of_a_table_hide():
    table = Table(np.arange(16) / 16, [1, -1] * 8)
    model = problem(running_cost=lambda t, y, u: (u - table(t)) ** 2 + 2 * u**2)
    with pytest.warns(socpkit.ConvergenceWarning, match="steps are too long"):
        solution = socpkit.solve(model, times=[0, 0.5, 1])
    assessment = socpkit.assess(model, solution, seeds=1, fresh_paths=4)
    assert (solution.cost, assessment.fresh.cost) == pytest.approx((0, 1), abs=1e-6)
    assert assessment.add_steps


def test_steps_keep_to_a_table_that_a_method_repeats():
    day = Table([0, 7, 22], [1, 3, 2])
    solution = socpkit.solve(buying(lambda t: day(t % 24), horizon=168.0))
    assert (solution.steps, solution.cost) == (168, pytest.approx(-7 * (7 + 15 * 9 + 2 * 4) / 2))
