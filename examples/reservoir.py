"""A year of weekly releases from a reservoir with a random inflow, and the value of its water.

The volume moves with noise, so the model keeps it within its limits, by a bound on the release and by a spill.
All data are made up. docs/tutorials/gallery.md shows the results.
"""

from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import stats

import socpkit

Array = NDArray[np.float64]

CAPACITY = 100.0  # GWh
TURBINE = 14.0  # GWh a week
WEEKS = np.arange(52)
PRICES = 45 + 15 * np.cos(2 * np.pi * WEEKS / 52)  # €/MWh
MEDIAN_INFLOWS = 8 + 6 * np.sin(2 * np.pi * (WEEKS - 10) / 52)  # GWh a week


@dataclass(frozen=True)
class Reservoir(socpkit.DiscreteTimeProblem):
    """A stage is a week. Water is in GWh of the energy that it yields, and the cost in thousands of euros."""

    constraint_lower: float = 40.0  # GWh left at the end of an average year

    horizon = len(WEEKS)
    initial_state = 60.0
    state_space = socpkit.Interval(0, CAPACITY)
    control_lower = 0.0
    state_names = ["volume"]
    control_names = ["release"]
    constraint_names = ["final volume"]

    def shock(self, t: int) -> Any:
        return stats.lognorm(0.5, scale=MEDIAN_INFLOWS[t])

    def control_upper(self, t: int, y: Array) -> Array:
        return np.minimum(y, TURBINE)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.minimum(y - u + shock, CAPACITY)

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return -(PRICES[t] - u) * u  # each GWh that is sold lowers the price by €1/MWh

    def terminal_constraint(self, y: Array) -> Array:
        return y


def draw(solution: socpkit.Solution, years: socpkit.Simulation) -> Figure:
    """Plot the flows, and the volume over a map of the water's value."""
    figure, (flows, volumes) = plt.subplots(2, sharex=True, figsize=(8, 6), height_ratios=[1, 2], layout="constrained")
    flows.stairs(np.median(years.controls[:, :, 0], axis=1), years.times, fill=True, alpha=0.6, label="median release")
    flows.stairs(MEDIAN_INFLOWS, years.times, baseline=None, color="C2", linewidth=1.5, label="median inflow")
    flows.set(ylabel="GWh a week", ylim=(0, 18), title="Water is worth least where it is likely to be spilt")
    flows.legend(loc="upper left", ncols=2, frameon=False)

    levels = np.linspace(0, CAPACITY, 101)
    worth = np.column_stack([solution.marginal_value(week, levels)[:, 0] for week in years.times])
    contours = volumes.contourf(years.times, levels, worth, levels=12, cmap="YlGnBu", alpha=0.7)
    figure.colorbar(contours, label="value of water, €/MWh")
    low, middle, high = np.quantile(years.states[:, :, 0], [0.05, 0.5, 0.95], axis=1)
    volumes.plot(years.times, middle, "k", label="median")
    volumes.plot(years.times, low, "k:", label="5% and 95% of years")
    volumes.plot(years.times, high, "k:")
    volumes.set(ylabel="volume, GWh", xlabel="week", xlim=(0, 52), ylim=(0, CAPACITY), xticks=range(0, 53, 13))
    figure.legend(*volumes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def main() -> None:
    """Solve, say what the water is worth, and save reservoir.png."""
    problem = Reservoir()
    solution = socpkit.solve(problem)
    print(solution)
    low, high = solution.marginal_value(26, [20.0, 90.0])[:, 0]
    print(f"\nIn week 26, water is worth €{low:.0f}/MWh at a volume of 20 GWh, and €{high:.0f}/MWh at 90 GWh.")
    print(f"Leaving more at the end of an average year would cost about €{-solution.multiplier[0]:.1f}/MWh.")
    draw(solution, socpkit.simulate(problem, solution)).savefig("reservoir.png", dpi=90)


if __name__ == "__main__":
    main()
