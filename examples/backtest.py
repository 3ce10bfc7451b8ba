"""Fit a battery's policy to nine months of hourly prices, and back-test it on the three months that follow."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import signal

import socpkit

Array = NDArray[np.float64]

EFFICIENCY = 0.92  # each way
FITTED_DAYS = 273


def made_up_prices() -> socpkit.Table:
    """Return a year of hourly prices in €/MWh, with two daily peaks. Use `socpkit.Table.from_csv` for real ones."""
    hours = np.arange(365 * 24)
    clock = hours % 24
    usual = 55 + 20 * np.exp(-((clock - 8) ** 2) / 6) + 40 * np.exp(-((clock - 19) ** 2) / 8)
    deviation = signal.lfilter([0.14], [1, -0.88], np.random.default_rng(0).standard_normal(len(hours)))
    return socpkit.Table(np.datetime64("2025-01-01T00") + hours, usual * np.exp(deviation), unit="h")


days = socpkit.Scenarios.from_series(made_up_prices(), stages=24).seen_as("price")


class Battery(socpkit.DiscreteTimeProblem):
    """It holds 4 MWh, moves 1 MWh an hour, and starts each day empty."""

    horizon = 24
    state_names = ("level", "price")
    control_names = ("charge",)
    initial_state = (0.0, 0.0)  # Each day brings its own first price.
    state_space = (socpkit.Interval(0, 4), None)
    control_lower = -1.0
    control_upper = 1.0
    shock = days[:FITTED_DAYS]

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.column_stack([y[:, 0] + u[:, 0], shock[:, 0]])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return y[:, 1] * np.where(u[:, 0] > 0, u[:, 0] / EFFICIENCY, u[:, 0] * EFFICIENCY)


def timetable(t: int, y: Array) -> float:
    """Fill up in the four hours that are usually the cheapest, and sell in the four that are usually the dearest."""
    if t < 4:
        return 1.0
    return -1.0 if 17 <= t < 21 else 0.0


def draw(solution: socpkit.Solution, fitted: socpkit.Backtest, fixed: socpkit.Backtest) -> Figure:
    """Plot the policy and the value of stored energy, and what the policy and the timetable have earned."""
    figure, (policy, worth, earned) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    solution.plot_policy(x="t", y="price", at={"level": 2}, axes=policy)
    solution.plot_marginal_value(x="t", y="level", axes=worth)
    policy.set(xlabel="hour", ylabel="price, €/MWh")
    worth.set(xlabel="hour", ylabel="level, MWh")
    earned.plot(-fitted.costs.cumsum(), label="the fitted policy")
    earned.plot(-fixed.costs.cumsum(), label="a timetable")
    earned.set(xlabel="days since the fit", ylabel="profit so far, €")
    earned.set_title("Back-test", loc="left", fontsize="medium")
    earned.legend(frameon=False)
    return figure


def main() -> None:
    """Fit the policy, back-test it beside a timetable, and save backtest.png."""
    solution = socpkit.solve(Battery())
    print(solution)
    fitted = socpkit.backtest(Battery(), solution, days[FITTED_DAYS:])
    fixed = socpkit.backtest(Battery(), timetable, days[FITTED_DAYS:])
    print(f"\n{fitted}")
    print(f"\nOn new days the policy earns €{-fitted.cost:.0f} a day, and a timetable €{-fixed.cost:.0f}.")
    print("Its picture is in backtest.png.")
    draw(solution, fitted, fixed).savefig("backtest.png", dpi=90)


if __name__ == "__main__":
    main()
