"""The gallery's scripts do what its page says."""

import dataclasses
import importlib
import re
import runpy
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import socpkit
from benchmarks import _decisions

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
TUTORIALS = ROOT / "docs" / "tutorials"
SECTIONS = {
    re.search(r"examples/(\w+)\.py", section)[1]: section
    for section in (TUTORIALS / "gallery.md").read_text(encoding="utf-8").split("\n## ")[1:]
}
NUMBER = re.compile(r"\d+(?:[,.]\d+)*")

each_script = pytest.mark.parametrize("name", sorted(script.stem for script in EXAMPLES.glob("*.py")))

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(EXAMPLES)
    battery, flood, heating, inventory, plant, portfolio, ramp, reservoir = map(
        importlib.import_module, ["battery", "flood", "heating", "inventory", "plant", "portfolio", "ramp", "reservoir"]
    )


def saving(problem, bound, change, **options):
    """Minus the slope of the optimal cost in a bound, by a central difference."""
    moved = [dataclasses.replace(problem, **{bound: getattr(problem, bound) + by}) for by in (-change, change)]
    below, above = (socpkit.solve(each, **options).cost for each in moved)
    return (below - above) / (2 * change)


def figures(text):
    return [float(number.replace(",", "")) for number in NUMBER.findall(text)]


@each_script
def test_the_page_quotes_the_scripts_own_lines(name):
    source = (EXAMPLES / f"{name}.py").read_text(encoding="utf-8")
    blocks = re.findall(r"^```py\n(.*?)^```$", SECTIONS[name], re.MULTILINE | re.DOTALL)
    assert blocks
    for excerpt in "\n".join(blocks).split("\n\n"):
        assert any(f"\n{textwrap.indent(excerpt.strip(), ' ' * depth)}\n" in source for depth in (0, 4, 8)), excerpt


@pytest.mark.slow
@each_script
def test_a_script_draws_its_picture_and_ends_as_the_page_says(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    plt.close("all")
    printed = capsys.readouterr().out
    quoted = "\n".join(re.findall(r"^> (.*)", SECTIONS[name], re.MULTILINE))
    last = printed.strip().split("\n\n")[-1]
    assert printed.startswith("status  converged")
    assert NUMBER.sub("#", last) == NUMBER.sub("#", quoted)
    assert figures(last) == pytest.approx(figures(quoted), rel=0.1, abs=0.05)
    assert plt.imread(f"{name}.png").shape == plt.imread(TUTORIALS / "gallery" / f"{name}.png").shape


def best_battery(multiplier):
    """The least Lagrangian, by a plain recursion. With linear costs the best trades are whole MWh."""
    deviations = np.linspace(-120, 120, 961)
    chances = stats.norm.pdf(deviations, 0.6 * deviations[:, None], 12)
    chances /= chances.sum(axis=1, keepdims=True)
    values = np.outer([1e9, 1e9, 0, 0, 0], np.ones_like(deviations))
    for hour in reversed(range(24)):
        prices = 80 - 35 * np.sin(np.pi * hour / 6) + deviations
        later = np.pad(values @ chances.T, [(1, 1), (0, 0)], constant_values=np.inf)
        values = np.min([later[:-2] - prices + multiplier, later[1:-1], later[2:] + prices / 0.9], axis=0)
    return values[2, len(deviations) // 2]


class TestBattery:
    @pytest.fixture(scope="class")
    @classmethod
    def solution(cls):
        return socpkit.solve(battery.Battery())

    def test_the_cost_and_the_multiplier_are_those_of_a_plain_recursion(self, solution):
        dual = optimize.minimize_scalar(lambda price: 4 * price - best_battery(price), bounds=(0, 100))
        assert solution.cost == pytest.approx(-dual.fun, rel=1e-3)
        assert solution.multiplier[0] == pytest.approx(dual.x, rel=0.01)

    def test_fresh_days_keep_the_limits_and_deliver_what_the_warranty_allows(self, solution):
        run = _decisions.independent_run(battery.Battery(), solution.policy, paths=2000, seed=0)
        assert run.breach < 1e-9
        assert run.constraint[0] == pytest.approx(4, abs=4 * run.constraint_error[0])


@pytest.mark.parametrize(
    ("problem", "known", "bound"),
    [(reservoir.Reservoir(), _decisions.Reservoir(), 40), (plant.Plant(), _decisions.Plant(), 800)],
    ids=["reservoir", "plant"],
)
def test_a_policy_is_optimal_and_keeps_the_limits_in_the_benchmark_of_its_model(problem, known, bound):
    solution = socpkit.solve(problem)
    assert solution.cost == pytest.approx(known.optimum, rel=1e-3)
    assert solution.multiplier[0] == pytest.approx(known.multiplier, rel=0.01)

    run = _decisions.independent_run(known, solution.policy, paths=2000, seed=0)
    assert run.breach < 1e-9
    assert run.cost == pytest.approx(known.optimum, abs=4 * run.cost_error)
    assert run.constraint[0] == pytest.approx(bound, abs=4 * run.constraint_error[0])


def test_the_inventory_has_zheng_and_federgruens_levels_and_cost():
    solution = socpkit.solve(inventory.Inventory())
    assert inventory.levels(solution) == (6, 40)
    assert solution.cost == pytest.approx(35.022, abs=5e-4)


class TestFlood:
    OPTIONS = {"steps": 24, "paths": 4000}
    SAMPLING_ERROR = np.sqrt(0.05 * 0.95 / OPTIONS["paths"])

    @pytest.fixture(scope="class")
    @classmethod
    def plan(cls):
        return socpkit.solve(flood.Dam(), **cls.OPTIONS)

    @pytest.fixture(scope="class")
    @classmethod
    def chances(cls, plan):
        """After each hour. Under a schedule the volume is normal."""
        problem = flood.Dam()
        hours = plan.times[1:]
        means = problem.initial_state + 0.0036 * np.cumsum(problem.inflow(hours - 0.5) - plan.control[:, 0])
        return stats.norm.sf(flood.CREST, means, 0.04 * np.sqrt(hours))

    def test_the_true_chance_of_overflow_rises_to_its_bound_and_no_further(self, chances):
        assert chances.max() == pytest.approx(0.05, abs=3.5 * self.SAMPLING_ERROR)

    def test_fresh_paths_show_the_true_chance_at_every_time(self, plan, chances):
        fresh = socpkit.evaluate(flood.Dam(), plan, paths=40_000)
        assert fresh.path_constraint[1:, 0] == pytest.approx(chances, abs=4 * np.sqrt(0.05 * 0.95 / 40_000))

    def test_the_multiplier_is_the_marginal_value_of_risk(self, plan):
        slope = saving(flood.Dam(), "path_upper", 0.01, **self.OPTIONS)
        assert plan.path_multiplier.sum() == pytest.approx(slope, rel=0.15)


class TestRamp:
    OPTIONS = {"steps": 24, "paths": 2000}

    @pytest.fixture(scope="class")
    @classmethod
    def plan(cls):
        return socpkit.solve(ramp.Plant(), **cls.OPTIONS)

    @pytest.fixture(scope="class")
    @classmethod
    def output(cls, plan):
        return socpkit.simulate(ramp.Plant(), plan, paths=2).states[:, 0, 0]

    def test_the_output_changes_as_fast_as_allowed_and_no_faster(self, plan, output):
        rates = np.diff(output) / np.diff(plan.times)
        assert np.abs(rates).max() <= 30 + 1e-9
        assert rates[14:18] == pytest.approx(30, abs=0.01)

    def test_the_true_chance_of_a_shortfall_rises_to_five_percent_and_no_further(self, plan, output):
        hours = plan.times[1:]
        spread = 9 * np.sqrt((1 - np.exp(-0.6 * hours)) / 0.6)  # of an Ornstein-Uhlenbeck process
        chances = stats.norm.sf(output[1:], ramp.Plant.forecast(hours), spread)
        assert chances.max() == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / self.OPTIONS["paths"]))

    @pytest.mark.slow
    def test_the_multiplier_is_the_marginal_value_of_backup(self, plan):
        slope = saving(ramp.Plant(), "path_upper", 1.0, **self.OPTIONS)
        assert plan.path_multiplier.sum() == pytest.approx(slope, rel=0.01)


@pytest.mark.slow
class TestPortfolio:
    @pytest.fixture(scope="class")
    @classmethod
    def policy(cls):
        return socpkit.solve(portfolio.Fund(), steps=portfolio.MONTHS)

    def test_the_worst_fresh_years_lose_what_the_bound_allows(self, policy):
        random = np.random.default_rng(0)
        wealth = np.full(200_000, 100.0)
        for month in range(12):
            part = policy.policy((month + 0.5) / 12, wealth)[:, 0]
            spread = 0.2 * part / np.sqrt(12)
            wealth *= random.lognormal((0.02 + 0.06 * part) / 12 - spread**2 / 2, spread)
        assert 100 - np.sort(wealth)[:10_000].mean() == pytest.approx(10, rel=0.015)
        assert wealth.mean() - 100 == pytest.approx(-policy.cost, rel=0.03)

    def test_the_multiplier_is_the_marginal_value_of_the_tail(self, policy):
        slope = saving(portfolio.Fund(), "constraint_upper", 1.0, steps=portfolio.MONTHS)
        assert policy.multiplier[0] == pytest.approx(slope, rel=0.1)


class TestHeating:
    @pytest.fixture(scope="class")
    @classmethod
    def night(cls):
        return heating.run(hours=3)

    def test_a_warm_start_reaches_the_cold_starts_plan_sooner(self, night):
        houses, plans, _ = night
        cold = heating.replan(houses[-1])
        assert plans[-1].cost == pytest.approx(cold.cost, rel=1e-5)
        assert plans[-1].control == pytest.approx(cold.control, abs=0.01)
        assert plans[-1].iterations < cold.iterations

    def test_a_solve_starts_from_the_last_plan_an_hour_on(self, night, monkeypatch):
        houses, (last, *_), _ = night
        monkeypatch.setattr(socpkit, "solve", lambda house, steps, initial: initial)
        guess = heating.replan(houses[1], last)
        assert guess[:-2, 0].tolist() == [last.policy(t + 1.25, [20, 20])[0, 0] for t in last.times[:-3]]

    @pytest.mark.parametrize(("start", "hours"), [(17.0, 3), (19.95, 1), (24.5, 2)])
    def test_a_house_that_starts_outside_the_band_is_brought_in_and_kept_there(self, start, hours):
        house = heating.house_at(0, np.array([start, 18.0]), 0.0)
        plan = heating.replan(house)

        def slope(t, y):
            return house.drift(t, y[None], plan.policy(t, y))[0]

        exact = integrate.solve_ivp(slope, (0, 24), house.initial_state, t_eval=plan.times, max_step=0.05, rtol=1e-6)
        air = exact.y[0, plan.times >= hours]
        assert air.min() == pytest.approx(20, abs=0.03) and air.max() < 23.03

    def test_without_its_allowance_a_cold_start_is_refused(self, night):
        with pytest.raises(socpkit.InfeasibleError, match="starts at 17"):
            heating.replan(dataclasses.replace(night[0][0], allowance=socpkit.Table([0], [0])))

    @pytest.mark.slow
    def test_the_multiplier_is_the_marginal_value_of_comfort(self):
        house = heating.house_at(0, np.array([21.0, 19.0]), 0.0)
        slope = saving(house, "path_lower", 0.1, steps=48)
        assert heating.replan(house).path_multiplier.clip(max=0).sum() == pytest.approx(slope, rel=0.01)
