"""A warehouse that orders stock week after week, with a fixed cost for each order and no end date.

It minimises the long-run mean cost of a week. The best policy turns out to be an (s, S) rule: when the stock has fallen
to s, order up to S. The data are from Zheng and Federgruen (1991). docs/tutorials/gallery.md shows the results.
"""

import math
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import stats

import socpkit

Array = NDArray[np.float64]

LEAST, MOST = -40, 80  # pallets. A negative stock is owed to customers
HOLDING_COST = 1.0  # € for each pallet and week
BACKLOG_COST = 9.0  # € for each pallet and week
STOCKS = np.arange(LEAST, MOST + 1)


@dataclass(frozen=True)
class Inventory(socpkit.DiscreteTimeProblem):
    """A stage is a week. An order arrives at once, before that week's demand is known."""

    order_cost: float = 64.0  # €

    horizon = math.inf
    initial_state = 0
    state_space = socpkit.Integers(LEAST, MOST)
    control_space = socpkit.Integers(0, MOST - LEAST)
    shock = stats.poisson(10)
    state_names = ["stock"]
    control_names = ["order"]

    def control_upper(self, t: int, y: Array) -> Array:
        return MOST - y

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.maximum(y + u - shock, LEAST)

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        left = y + u - shock
        return self.order_cost * (u > 0) + HOLDING_COST * np.maximum(left, 0) + BACKLOG_COST * np.maximum(-left, 0)


def levels(solution: socpkit.Solution) -> tuple[int, int]:
    """Return the greatest stock s at which the policy orders, and the stock S that it then orders up to."""
    orders = solution.policy(0, STOCKS)[:, 0]
    last = np.flatnonzero(orders)[-1]
    return int(STOCKS[last]), int(STOCKS[last] + orders[last])


def draw(solution: socpkit.Solution, run: socpkit.Simulation) -> Figure:
    """Plot half a year of the stock between the two levels, and the relative value of each stock."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), width_ratios=[3, 2], layout="constrained")
    reorder_point, target = levels(solution)
    before = run.states[:-1, 0, 0]
    after = before + run.controls[:, 0, 0]
    left.plot(run.times[:-1].repeat(2), np.column_stack([before, after]).ravel(), color="k", linewidth=1.3)
    left.set(xlabel="week", ylabel="stock, pallets", title="The stock is raised to S once it has fallen to s")

    shown = np.arange(-10, 61)
    right.plot(shown, solution.value(0, shown), color="k", linewidth=1.3)
    right.set(xlabel="stock, pallets", ylabel="relative value, €", title="What a stock costs, against none")
    for level, color, name in ((reorder_point, "C3", "s"), (target, "C2", "S")):
        left.axhline(level, color=color, label=f"{name} = {level}")
        right.axvline(level, color=color)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def main() -> None:
    """Solve, say what the fixed cost of an order is worth, and save inventory.png."""
    problem = Inventory()
    solution = socpkit.solve(problem)
    print(solution)
    reorder_point, target = levels(solution)
    print(f"\nOrder up to {target} pallets at a stock of {reorder_point} or less, for €{solution.cost:.2f} a week.")
    cheaper = socpkit.solve(Inventory(order_cost=problem.order_cost / 2))
    print(f"Halving the cost of an order would save €{solution.cost - cheaper.cost:.2f} a week.")
    draw(solution, socpkit.simulate(problem, solution, horizon=26)).savefig("inventory.png", dpi=90)


if __name__ == "__main__":
    main()
