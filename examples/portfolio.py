"""A fund that holds shares and cash for a year, under a bound on its worst 5% of losses.

The constraint is a CVaR of the final loss. The script compares the best policy with the best schedule.
All data are made up. docs/tutorials/gallery.md shows the results.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import socpkit

Array = NDArray[np.float64]

START = 100.0  # thousands of euros
INTEREST = 0.02
PREMIUM = 0.06
VOLATILITY = 0.2
TAIL = 0.05
MONTHS = 12  # the fund trades once a step, so the steps are part of the model


@dataclass(frozen=True)
class Fund(socpkit.Problem):
    """Time is in years, and money in thousands of euros. The cost is the mean loss, so minus the mean gain."""

    constraint_upper: float = 10.0
    feedback: bool = True
    constraint_measure = socpkit.measures.CVaR(tail=TAIL)

    horizon = 1.0
    initial_state = START
    control_lower = 0.0
    control_upper = 1.0
    state_names = ["wealth"]
    control_names = ["part in shares"]
    constraint_names = ["loss"]

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return y * (INTEREST + PREMIUM * u)

    def diffusion(self, t: float, y: Array, u: Array) -> Array:
        return y * VOLATILITY * u

    def terminal_cost(self, y: Array) -> Array:
        return START - y

    def terminal_constraint(self, y: Array) -> Array:
        return START - y


def draw(problem: Fund, policy: socpkit.Solution) -> Figure:
    """Plot the policy at three dates, and the distribution of the losses."""
    figure, (rule, tail) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    wealth = np.linspace(90, 110, 200)
    for month in (2, 6, 11):
        rule.plot(wealth, 100 * policy.policy((month + 0.5) / MONTHS, wealth), label=f"after {month} months")
    rule.set(xlabel="wealth, € thousand", ylabel="part in shares, %", title="The policy sells as wealth falls")
    rule.set(xlim=(90, 110), xticks=range(90, 111, 5))
    rule.legend(loc="lower right", frameon=False)

    losses = START - socpkit.simulate(problem, policy, paths=100_000).states[-1, :, 0]
    threshold = np.quantile(losses, 1 - TAIL)
    edges = threshold + np.arange(-70, 11)
    shares = 100 * np.histogram(losses, edges)[0] / len(losses)
    label = f"worst 5%, with mean {losses[losses > threshold].mean():.1f}"
    tail.stairs(shares, edges, fill=True, alpha=0.5)
    tail.stairs(np.where(edges[:-1] >= threshold, shares, 0), edges, fill=True, color="C3", label=label)
    tail.axvline(threshold, color="0.3", linestyle="--", linewidth=1, label=f"threshold {threshold:.1f}")
    tail.set(xlabel="loss over the year, € thousand", ylabel="% of fresh paths", title="The tail of losses is short")
    tail.legend(loc="upper left", frameon=False)
    return figure


def main() -> None:
    """Solve for a policy and for a schedule, compare their gains, and save portfolio.png."""
    problem = Fund()
    policy = socpkit.solve(problem, steps=MONTHS)
    schedule = socpkit.solve(Fund(feedback=False), steps=MONTHS)
    print(policy, socpkit.evaluate(problem, policy), sep="\n\n")
    gain = -1000 * policy.cost
    fixed_gain = -1000 * schedule.cost
    extra_gain = 1000 * policy.multiplier[0]
    print(f"\nThe mean gain is €{gain:,.0f}, against €{fixed_gain:,.0f} for the best schedule under the same bound.")
    print(f"Allowing €1,000 more loss in the tail would raise it by about €{extra_gain:.0f}.")
    draw(problem, policy).savefig("portfolio.png", dpi=90)


if __name__ == "__main__":
    main()
