"""A call on the best of five shares, which may be exercised every four months for three years.

No grid covers five prices, so the policy comes from a regression, and a bound shows how much it may leave.
The data are Broadie and Glasserman's. docs/tutorials/gallery.md shows the results.
"""

import math

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import stats

import socpkit

Array = NDArray[np.float64]

SHARES = 5
STRIKE = 100.0  # €
RATE = 0.05  # a year, as are the next two
DIVIDEND = 0.1
VOLATILITY = 0.2
STAGE = 1 / 3  # years
SHOWN_STAGE = 6


class BestOfCall(socpkit.DiscreteTimeProblem):
    """The states are the prices, and the shocks are their log returns. The cost is minus the payoff, in euros."""

    horizon = 9
    initial_state = [100.0] * SHARES
    shock = [stats.norm((RATE - DIVIDEND - VOLATILITY**2 / 2) * STAGE, VOLATILITY * math.sqrt(STAGE))] * SHARES
    control_space = socpkit.Choice([0, 1])
    control_names = ["exercise"]
    discount = socpkit.Discount(rate=RATE * STAGE)

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return y * np.exp(shock)

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return u[:, 0] * self.terminal_cost(y)

    def terminal_cost(self, y: Array) -> Array:
        return -np.maximum(y.max(axis=1) - STRIKE, 0)

    def ends(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return u[:, 0] == 1


def exercise_at_140(t: int, y: Array) -> Array:
    """Exercise as soon as any share is worth €140, which is a rule of thumb."""
    return np.where(y.max(axis=1) >= 140, 1.0, 0.0)


def draw(solution: socpkit.Solution, runs: socpkit.Simulation) -> Figure:
    """Plot the policy's choice on the paths that are still alive at one stage, against the two highest prices."""
    is_alive = ~runs.controls[:SHOWN_STAGE, :, 0].any(axis=0)
    prices = runs.states[SHOWN_STAGE, is_alive]
    second, best = np.sort(prices, axis=1)[:, -2:].T
    exercises = solution.policy(SHOWN_STAGE, prices)[:, 0] == 1

    figure, axes = plt.subplots(figsize=(8, 5), layout="constrained")
    axes.scatter(best[~exercises], second[~exercises], s=5, color="C0", label="wait")
    axes.scatter(best[exercises], second[exercises], s=5, color="C1", label="exercise")
    axes.axvline(140, color="0.4", linestyle="--", linewidth=1, label="the rule of thumb")
    axes.set(xlabel="highest price, €", ylabel="second highest price, €", xlim=(70, 210), ylim=(55, 180))
    axes.set_title("After two years, it pays to wait while a second share is close to the best")
    axes.legend(loc="upper left", frameon=False, markerscale=3)
    return figure


def main() -> None:
    """Solve, bound the option's value from both sides, rate a rule of thumb, and save option.png."""
    problem = BestOfCall()
    solution = socpkit.solve(problem)
    print(solution)
    bound = socpkit.lower_bound(problem, solution)
    rated = socpkit.lower_bound(problem, solution, policy=exercise_at_140)
    print(f"\nThe policy earns €{-bound.cost:.2f}, and no policy earns more than €{-bound.bound:.2f}.")
    print(f"Exercising at €140 gives up about €{rated.gap:.1f}.")
    draw(solution, socpkit.simulate(problem, solution, paths=10_000)).savefig("option.png", dpi=90)


if __name__ == "__main__":
    main()
