"""A day's schedule for a hydro plant, whose chance of overflow is at most 5% at every time.

The overflow is a path constraint under the measure `Probability`. The prices come from a CSV file.
All data are made up. docs/tutorials/gallery.md shows the results.
"""

from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import socpkit

Array = NDArray[np.float64]

CREST = 4.0  # hm³
HM3_AN_HOUR = 0.0036  # for each m³/s
WATER_VALUE = 19_000.0  # € for each hm³ left for tomorrow


@dataclass(frozen=True)
class Dam(socpkit.Problem):
    """Time is in hours, the volume in hm³, flows in m³/s and the cost in euros."""

    path_upper: float = 0.05
    path_measure = socpkit.measures.Probability()
    price = socpkit.Table.from_csv(Path(__file__).with_name("tariff.csv"), time="hour", values="price")
    inflow = socpkit.Table([0, 4, 11, 18, 24], [30, 35, 85, 45, 35], kind="linear")

    horizon = 24.0
    initial_state = 3.4
    control_lower = 0.0
    control_upper = 90.0
    state_names = ["volume"]
    control_names = ["turbine flow"]
    path_names = ["overflow"]

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return HM3_AN_HOUR * (self.inflow(t) - u)

    def diffusion(self, t: float, y: Array, u: Array) -> float:
        return 0.04

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        megawatts = 0.95 * u - 0.002 * u**2  # friction takes more of a fast flow
        return -self.price(t) * megawatts

    def terminal_cost(self, y: Array) -> Array:
        return -WATER_VALUE * (y - self.initial_state)

    def path_constraint(self, t: float, y: Array, u: Array) -> Array:
        return y - CREST


def draw(problem: Dam, plan: socpkit.Solution, fresh: socpkit.Evaluation) -> Figure:
    """Plot the price, the flows, the volume and the probability of overflow."""
    figure, (prices, flows, volumes, chances) = plt.subplots(4, sharex=True, figsize=(8, 7), layout="constrained")
    times = plan.times
    prices.stairs(problem.price(times[:-1]), times, baseline=None, color="0.3", linewidth=1.5)
    prices.set(ylabel="price, €/MWh", title="The turbine runs at low prices too, to make room for a flood")

    flows.stairs(plan.control[:, 0], times, fill=True, alpha=0.6, label="turbine")
    flows.plot(times, problem.inflow(times), color="C2", label="mean inflow")
    flows.set(ylabel="flow, m³/s", ylim=(0, 120))
    flows.legend(loc="upper left", ncols=2, frameon=False)

    states = socpkit.simulate(problem, plan, paths=10_000).states[:, :, 0]
    low, middle, high = np.quantile(states, [0.05, 0.5, 0.95], axis=1)
    volumes.fill_between(times, low, high, alpha=0.25, linewidth=0, label="5% to 95% of paths")
    volumes.plot(times, middle, label="median")
    volumes.axhline(CREST, color="C3", linestyle="--", label="crest")
    volumes.set(ylabel="volume, hm³", ylim=(2.45, 4.15))
    volumes.legend(loc="lower center", ncols=3, frameon=False)

    chances.plot(fresh.times, 100 * fresh.path_constraint[:, 0], label="on fresh paths")
    chances.axhline(100 * problem.path_upper, color="C3", linestyle="--", label="bound")
    chances.set(ylabel="overflow chance, %", xlabel="hour", xlim=(0, 24), xticks=range(0, 25, 3))
    chances.legend(loc="center left", frameon=False)
    return figure


def main() -> None:
    """Solve, check the schedule on new paths, and save flood.png."""
    problem = Dam()
    plan = socpkit.solve(problem)
    fresh = socpkit.evaluate(problem, plan)
    print(plan, fresh, sep="\n\n")
    earnings = plan.path_multiplier.sum() / 100
    print(f"\nAllowing one more percentage point of risk would earn about €{earnings:.0f} a day.")
    draw(problem, plan, fresh).savefig("flood.png", dpi=90)


if __name__ == "__main__":
    main()
