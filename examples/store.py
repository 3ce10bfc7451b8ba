"""A battery that trades on a random price, and stays between empty and full on every path.

The controls are fractions of the free capacity and of the content, so each flow falls to zero at its limit.
All data are made up. docs/tutorials/gallery.md shows the results.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import socpkit

Array = NDArray[np.float64]

CAPACITY = 4.0  # MWh
EFFICIENCY = 0.9
LEFT_OVER = 80.0  # € for each MWh that is there at midnight


@dataclass(frozen=True)
class Store(socpkit.Problem):
    """Time is in hours, the content in MWh, the price in €/MWh and the cost in euros."""

    constraint_upper: float = 4.0  # MWh delivered on an average day, as the warranty allows

    horizon = 24.0
    initial_state = (2.0, 70.0)
    feedback = True
    control_dim = 2
    control_lower = 0.0
    control_upper = 0.5  # shares an hour, so 2 MW at most
    state_names = ["content", "price"]
    constraint_names = ["throughput"]
    control_names = ["share of the room", "share of the content"]

    def flows(self, y: Array, u: Array) -> tuple[Array, Array]:
        """Return the rates of charging and of discharging, in MW."""
        content = y[:, 0]
        return u[:, 0] * (CAPACITY - content), u[:, 1] * content

    def drift(self, t: float, y: Array, u: Array) -> Array:
        charging, discharging = self.flows(y, u)
        usual_price = 80 - 35 * np.sin(2 * np.pi * t / 12)
        return np.column_stack([charging - discharging, 0.5 * (usual_price - y[:, 1])])

    def diffusion(self, t: float, y: Array, u: Array) -> list[float]:
        return [0.0, 15.0]

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        charging, discharging = self.flows(y, u)
        wear = 4 * (charging**2 + discharging**2)
        return y[:, 1] * (charging / EFFICIENCY - discharging) + wear

    def terminal_cost(self, y: Array) -> Array:
        return -LEFT_OVER * (y[:, 0] - self.initial_state[0])

    def constraint(self, t: float, y: Array, u: Array) -> Array:
        return self.flows(y, u)[1]


def draw(days: socpkit.Simulation) -> Figure:
    """Plot the price and the content on two days, within the range of all the days."""
    figure, (prices, contents) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
    for ax, values in ((contents, days.states[:, :, 0]), (prices, days.states[:, :, 1])):
        extremes = values.min(axis=1), values.max(axis=1)
        ax.fill_between(days.times, *extremes, color="0.88", linewidth=0, label=f"all {values.shape[1]:,} days")
        ax.plot(days.times, values[:, :2], linewidth=1.3, label=["one day", "another"])
    prices.set(ylabel="price, €/MWh", title="The policy follows the price, and no day leaves the battery's limits")
    contents.hlines([0, CAPACITY], 0, 24, color="C3", linestyle="--", label="empty and full")
    contents.set(ylabel="content, MWh", xlabel="hour", xlim=(0, 24), xticks=range(0, 25, 3))
    figure.legend(*contents.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def main() -> None:
    """Solve, simulate 10,000 new days, and save store.png."""
    problem = Store()
    policy = socpkit.solve(problem)
    days = socpkit.simulate(problem, policy, paths=10_000)
    content = days.states[:, :, 0]
    print(policy)
    print(f"\nOn 10,000 fresh days the content stays between {content.min():.2f} and {content.max():.2f} MWh.")
    print(f"One more MWh of daily throughput would earn about €{policy.multiplier[0]:.1f} a day.")
    draw(days).savefig("store.png", dpi=90)


if __name__ == "__main__":
    main()
