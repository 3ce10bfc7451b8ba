"""A battery that trades on a random price, and stays between empty and full on every path.

Its capacity and its level at midnight are hard limits. Its warranty bounds the energy delivered on an average day.
All data are made up. docs/tutorials/gallery.md shows the results.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import stats

import socpkit

Array = NDArray[np.float64]

CAPACITY = 4.0  # MWh
EFFICIENCY = 0.9  # of charging
USUAL_PRICES = 80 - 35 * np.sin(2 * np.pi * np.arange(24) / 12)  # €/MWh, hour by hour


@dataclass(frozen=True)
class Battery(socpkit.DiscreteTimeProblem):
    """A stage is an hour. The level and the charge are in MWh, prices in €/MWh and the cost in euros."""

    constraint_upper: float = 4.0  # MWh delivered on an average day, as the warranty allows

    horizon = 24
    initial_state = (2.0, 0.0)
    state_space = (socpkit.Interval(0, CAPACITY), None)
    terminal_space = (socpkit.Interval(lower=2), None)
    control_lower = -1.0
    control_upper = 1.0
    shock = stats.norm(0, 12)
    state_names = ["level", "price deviation"]
    control_names = ["charge"]
    constraint_names = ["throughput"]

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        level, deviation = y.T
        return np.column_stack([level + u[:, 0], 0.6 * deviation + shock[:, 0]])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        charge = u[:, 0]
        bought = np.where(charge > 0, charge / EFFICIENCY, charge)
        return (USUAL_PRICES[t] + y[:, 1]) * bought

    def stage_constraint(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.maximum(-u, 0)


def draw(days: socpkit.Simulation) -> Figure:
    """Plot the price and the level on two days, within the range of all the days."""
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
    prices = USUAL_PRICES[:, None] + days.states[:-1, :, 1]
    top.stairs(prices.max(axis=1), days.times, baseline=prices.min(axis=1), fill=True, color="0.88")
    for day in range(2):
        top.stairs(prices[:, day], days.times, baseline=None, color=f"C{day}", linewidth=1.3)
    top.set(ylabel="price, €/MWh", ylim=(-15, 185))
    top.set(title="The policy follows the price, and no day leaves the battery's limits")

    levels = days.states[:, :, 0]
    extremes = levels.min(axis=1), levels.max(axis=1)
    bottom.fill_between(days.times, *extremes, color="0.88", linewidth=0, label=f"all {levels.shape[1]:,} days")
    bottom.plot(days.times, levels[:, :2], linewidth=1.3, label=["one day", "another"])
    bottom.hlines([0, CAPACITY], 0, 24, color="C3", linestyle="--", label="empty and full")
    bottom.set(ylabel="level, MWh", xlabel="hour", xlim=(0, 24), xticks=range(0, 25, 3))
    figure.legend(*bottom.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def main() -> None:
    """Solve, simulate 2,000 new days, and save battery.png."""
    problem = Battery()
    solution = socpkit.solve(problem)
    days = socpkit.simulate(problem, solution, paths=2000, noise="plain")
    levels = days.states[:, :, 0]
    print(solution)
    print(f"\nOn 2,000 fresh days the level stays between {levels.min():.2f} and {levels.max():.2f} MWh.")
    print(f"One more MWh of daily throughput would earn about €{solution.multiplier[0]:.1f} a day.")
    draw(days).savefig("battery.png", dpi=90)


if __name__ == "__main__":
    main()
