"""A gas plant that is on or off in each hour of three days, under a cap on its mean emissions.

A start has a fixed cost, and commits the plant to four hours. A discrete state counts those hours.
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

POWER = 100.0  # MW
EMISSIONS = 40.0  # tonnes an hour
START_COST = 2000.0  # €
SHORTEST_RUN = 4  # hours
HOURS = np.arange(72)
USUAL_MARGINS = 15 * np.sin(2 * np.pi * (HOURS - 8) / 24)  # €/MWh: the price of power less that of the fuel


@dataclass(frozen=True)
class Plant(socpkit.DiscreteTimeProblem):
    """A stage is an hour. Margins are in €/MWh, emissions in tonnes and the cost in euros."""

    constraint_upper: float = 800.0  # tonnes in the three days, on average

    horizon = len(HOURS)
    initial_state = (0, 0.0)
    state_space = (socpkit.Integers(0, SHORTEST_RUN), None)
    control_space = socpkit.Choice([0, 1])
    shock = stats.norm(0, 6)
    state_names = ["hours on", "margin deviation"]
    control_names = ["on"]
    constraint_names = ["emissions"]

    def control_lower(self, t: int, y: Array) -> Array:
        hours_on = y[:, 0]
        return np.where((hours_on > 0) & (hours_on < SHORTEST_RUN), 1.0, 0.0)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        hours_on, deviation = y.T
        return np.column_stack([u[:, 0] * np.minimum(hours_on + 1, SHORTEST_RUN), 0.85 * deviation + shock[:, 0]])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        hours_on, deviation = y.T
        start_cost = np.where(hours_on == 0, START_COST, 0.0)
        return u[:, 0] * (start_cost - POWER * (USUAL_MARGINS[t] + deviation))

    def stage_constraint(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return EMISSIONS * u


def least_margins(solution: socpkit.Solution, hours_on: int) -> Array:
    """Return for each hour the least margin at which the plant runs, if it has been on for that long."""
    deviations = np.linspace(-50, 50, 501)
    states = np.column_stack([np.full_like(deviations, hours_on), deviations])
    first_on = [solution.policy(hour, states)[:, 0].argmax() for hour in HOURS]
    return USUAL_MARGINS + deviations[first_on]


def draw(solution: socpkit.Solution, runs: socpkit.Simulation) -> Figure:
    """Plot one path of the margin against the policy's thresholds, and the chance that the plant is on."""
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5.5), height_ratios=[5, 2], layout="constrained")
    times = runs.times
    is_on = runs.controls[:, :, 0]
    top.stairs(-50 + 110 * is_on[:, 0], times, baseline=-50, fill=True, color="0.88", label="the plant is on")
    margins = USUAL_MARGINS + runs.states[:-1, 0, 1]
    top.stairs(margins, times, baseline=None, color="k", linewidth=1.3, label="one path")
    for hours_on, color, label in ((0, "C2", "start above"), (SHORTEST_RUN, "C3", "stop below")):
        top.stairs(least_margins(solution, hours_on), times, baseline=None, color=color, linewidth=1.5, label=label)
    top.set(ylabel="margin, €/MWh", ylim=(-50, 60), title="It takes a higher margin to start than to keep running")

    bottom.stairs(100 * is_on.mean(axis=1), times, fill=True, alpha=0.6)
    bottom.set(ylabel="on, % of paths", xlabel="hour", xlim=(0, 72), xticks=range(0, 73, 12), ylim=(0, 100))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def main() -> None:
    """Solve, say what the cap costs, and save plant.png."""
    problem = Plant()
    solution = socpkit.solve(problem)
    print(solution)
    print(f"\nThe plant earns €{-solution.cost:,.0f} on average, in {solution.constraint[0] / EMISSIONS:.1f} hours.")
    print(f"A permit for one more tonne would be worth about €{solution.multiplier[0]:.1f}.")
    draw(solution, socpkit.simulate(problem, solution)).savefig("plant.png", dpi=90)


if __name__ == "__main__":
    main()
