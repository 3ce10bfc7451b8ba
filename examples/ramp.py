"""A power plant that can change its output only slowly, and must cover an uncertain demand.

The output is a state and its rate of change is the control, so the ramp limit is an ordinary bound on the control.
A path constraint bounds a quantile of the shortfall at every time.
All data are made up. docs/tutorials/gallery.md shows the results.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import socpkit

Array = NDArray[np.float64]

RAMP = 30.0  # MW an hour


@dataclass(frozen=True)
class Plant(socpkit.Problem):
    """Time is in hours, power in MW and the cost in euros."""

    path_upper: float = 0.0  # MW that may be bought in
    path_measure = socpkit.measures.Quantile(0.95)
    forecast = socpkit.Table([0, 5, 8, 12, 16, 18, 21, 24], [200, 190, 270, 180, 200, 340, 310, 220], kind="linear")

    horizon = 24.0
    initial_state = (220.0, 0.0)
    control_lower = -RAMP
    control_upper = RAMP
    state_names = ["output", "forecast error"]
    control_names = ["ramp"]
    path_names = ["shortfall"]

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return np.column_stack([u[:, 0], -0.3 * y[:, 1]])

    def diffusion(self, t: float, y: Array, u: Array) -> list[float]:
        return [0.0, 9.0]

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        output = y[:, 0]
        ramp = u[:, 0]
        return 40 * output + 0.05 * output**2 + 0.2 * ramp**2

    def path_constraint(self, t: float, y: Array, u: Array) -> Array:
        output, error = y.T
        return self.forecast(t) + error - output


def draw(problem: Plant, plan: socpkit.Solution) -> Figure:
    """Plot the output against the demand, the ramp, and the multiplier at each time."""
    figure, (power, ramps, stems) = plt.subplots(
        3, sharex=True, figsize=(8, 6), height_ratios=[2, 1, 1], layout="constrained"
    )
    times = plan.times
    states = socpkit.simulate(problem, plan, paths=10_000).states
    low, high = problem.forecast(times) + np.quantile(states[:, :, 1], [0.05, 0.95], axis=1)
    power.fill_between(times, low, high, color="0.85", linewidth=0, label="demand, 5% to 95% of paths")
    power.plot(times, states[:, 0, 0], label="output")
    power.set(ylabel="MW", title="The plant starts to climb hours before the evening peak")
    power.legend(loc="upper left", frameon=False)

    ramps.stairs(plan.control[:, 0], times, fill=True, alpha=0.6)
    ramps.hlines([-RAMP, RAMP], 0, 24, color="C3", linestyle="--")
    ramps.set(ylabel="ramp, MW/h", yticks=[-RAMP, 0, RAMP])

    stems.vlines(times, 0, plan.path_multiplier[:, 0], color="C1", linewidth=4)
    stems.set(ylabel="multiplier, €/MW", xlabel="hour", xlim=(0, 24), xticks=range(0, 25, 3), ylim=(0, None))
    return figure


def main() -> None:
    """Solve, say what backup power would save, and save ramp.png."""
    problem = Plant()
    plan = socpkit.solve(problem)
    print(plan)
    multipliers = plan.path_multiplier[:, 0]
    print(f"\nOne MW of free backup, all day, would save about €{multipliers.sum():,.0f}.")
    peak = multipliers.argmax()
    print(f"Of that, €{multipliers[peak]:.0f} comes from the peak at hour {plan.times[peak]:.0f}.")
    draw(problem, plan).savefig("ramp.png", dpi=90)


if __name__ == "__main__":
    main()
