"""Models with no end whose optima are published, or follow from a closed form.

Each has `optimum`, its least expected cost. A profit is a negative cost. All but `Inventory` have a method `reference`,
which computes it with none of socpkit's solvers. The models that need a grid for that are in `_endless_on_grids.py`.
"""

import math

import numpy as np
from scipy import integrate, optimize, stats

import socpkit
from benchmarks._endless_oracles import least_occupation, tabulated
from socpkit import Choice, Discount, Integers, Samples
from socpkit._core.types import Array


class Inventory(socpkit.DiscreteTimeProblem):
    """The least mean cost of a stage, with a fixed cost to order.

    Zheng and Federgruen (1991) give 35.022, and (s, S) = (6, 40).
    """

    optimum = 35.02156
    horizon = math.inf
    initial_state = 0
    state_space = Integers(-40, 80)
    control_space = Integers(0, 120)
    shock = stats.poisson(10)

    def control_upper(self, t: int, y: Array) -> Array:
        return 80 - y

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.maximum(y + u - shock, -40)

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        left = y + u - shock
        return 64 * (u > 0) + np.maximum(left, 0) + 9 * np.maximum(-left, 0)


class Growth(socpkit.DiscreteTimeProblem):
    """Brock and Mirman's closed form: consume the share 1 - 0.4 * 0.96 of the output."""

    optimum = 27.02875
    consumed_share = 1 - 0.4 * 0.96
    horizon = math.inf
    discount = Discount(factor=0.96)
    initial_state = 1.0
    control_lower = 0.0
    shock = stats.lognorm(0.1)

    def control_upper(self, t: int, y: Array) -> Array:
        return y

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return (y - u) ** 0.4 * shock

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return -np.log(u)

    def reference(self) -> float:
        saved = 1 - self.consumed_share
        return -(math.log(self.consumed_share) + saved / self.consumed_share * math.log(saved)) / (1 - 0.96)


class Machine(socpkit.DiscreteTimeProblem):
    """Run, service or replace. The chances of wear depend on the state and the control. By a linear programme."""

    optimum = 879.5041
    horizon = math.inf
    discount = Discount(factor=0.99)
    initial_state = 0
    state_space = Integers(0, 9)
    control_space = Choice([0, 1, 2])
    shock = Samples([0, 1, 2])

    def shock_probabilities(self, t: int, y: Array, u: Array) -> Array:
        wear = (0.2 + 0.04 * y[:, 0]) * np.where(u[:, 0] == 1, 0.3, 1.0)
        return np.column_stack([1 - wear, 0.8 * wear, 0.2 * wear])

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.where(u == 2, 0, np.minimum(y + shock, 9))

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return y**2 + 6 * (u == 1) + 90 * (u == 2)

    def reference(self) -> float:
        return least_occupation(tabulated(self, (10,), np.arange(3))).cost


class Retirement(socpkit.Problem):
    """Merton's closed form, in continuous time: hold 0.5 of the wealth in stock, and consume 0.0425 of it a year."""

    optimum = 0.0425**-2
    best_controls = (0.5, 0.0425)
    horizon = math.inf
    discount = Discount(rate=0.05)
    feedback = True
    initial_state = 1.0
    control_names = ("share_in_stock", "consumption_rate")
    control_dim = 2
    control_lower = (0.0, 0.001)
    control_upper = (2.0, 1.0)

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return y[:, 0] * (0.025 + 0.04 * u[:, 0] - u[:, 1])

    def diffusion(self, t: float, y: Array, u: Array) -> Array:
        return 0.2 * u[:, 0] * y[:, 0]

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        return 1 / (u[:, 1] * y[:, 0])

    def reference(self) -> float:
        share = 0.04 / (2 * 0.2**2)
        return ((0.05 + 0.025 + 0.04 * share / 2) / 2) ** -2


class JobSearch(socpkit.DiscreteTimeProblem):
    """McCall's model: take the wage on offer for good, or take a benefit of 25 and draw again.

    The best policy accepts any offer above `reservation_wage`, which is the root of one equation.
    """

    optimum = -4427.536
    reservation_wage = 88.5507
    horizon = math.inf
    discount = Discount(factor=0.98)
    shock = stats.lognorm(0.5, scale=40)
    initial_state = 30.0
    control_space = Choice([0, 1])

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return shock

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return -np.where(u == 1, y / (1 - 0.98), 25.0)

    def ends(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return u[:, 0] == 1

    def reference(self) -> float:
        return -_reservation_wage(separation=0.0) / (1 - 0.98)


class JobSearchWithSeparation(socpkit.DiscreteTimeProblem):
    """The same, but a job is lost with the chance 0.05 in each stage. The state is the wage that is held or offered."""

    optimum = -3519.016
    reservation_wage = 68.1113
    horizon = math.inf
    discount = Discount(factor=0.98)
    shock = [stats.lognorm(0.5, scale=40), stats.bernoulli(0.05)]
    initial_state = 30.0
    control_space = Choice([0, 1])

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.where((u[:, 0] == 1) & (shock[:, 1] == 0), y[:, 0], shock[:, 0])

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return -np.where(u == 1, y, 25.0)

    def reference(self) -> float:
        wage = _reservation_wage(separation=0.05)
        return -(25 + (wage - 25) / (1 - 0.05)) / (1 - 0.98)


def _reservation_wage(separation: float) -> float:
    """Solve w - 25 = b / (1 - b) E max(offer - w, 0), where b is the discount factor times the chance to keep a job."""
    kept = 0.98 * (1 - separation)

    def surplus(wage: float) -> float:
        score = math.log(40 / wage) / 0.5
        excess = 40 * math.exp(0.5**2 / 2) * stats.norm.cdf(score + 0.5) - wage * stats.norm.cdf(score)
        return wage - 25 - kept / (1 - kept) * excess

    return optimize.brentq(surplus, 25, 1000)


class HouseSale(socpkit.DiscreteTimeProblem):
    """Accept the offer in hand, or pay 2 for another, with no discount.

    An offer is uniform on [100, 200]. At the reservation price p, a further offer gains (200 - p)² / 200 = 2.
    """

    optimum = -180.0
    horizon = math.inf
    shock = stats.uniform(100, 100)
    initial_state = 100.0
    control_space = Choice([0, 1])

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return shock

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.where(u == 1, -y, 2.0)

    def ends(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return u[:, 0] == 1

    def reference(self) -> float:
        return math.sqrt(2 * 200) - 200


class Harvest(socpkit.DiscreteTimeProblem):
    """Reed's fishery, with Beverton and Holt's growth. The best policy leaves a constant `escapement`.

    There the discounted slope of the growth is 1. Even the worst year restores that stock, which gives a closed form.
    """

    optimum = -366.3805
    escapement = 100 * (math.sqrt(2 * 0.95) - 1)
    horizon = math.inf
    discount = Discount(factor=0.95)
    initial_state = 80.0
    control_lower = 0.0
    shock = stats.uniform(0.8, 0.4)

    def control_upper(self, t: int, y: Array) -> Array:
        return y

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return shock * 2 * (y - u) / (1 + (y - u) / 100)

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return -u

    def reference(self) -> float:
        mean_catch = 2 * self.escapement / (1 + self.escapement / 100) - self.escapement
        return -(80 - self.escapement + 0.95 / (1 - 0.95) * mean_catch)


class DailyTracking(socpkit.Problem):
    """Follow a target that repeats every 24 hours, in continuous time.

    The value is P y² + 2 q(t) y + s(t). P solves Riccati's equation, q is a sinusoid, and s(0) is an integral.
    """

    optimum = 245.5224
    horizon = math.inf
    period = 24.0
    discount = Discount(rate=0.01)
    feedback = True
    initial_state = 0.0

    def drift(self, t: float, y: Array, u: Array) -> Array:
        return u

    def diffusion(self, t: float, y: Array, u: Array) -> float:
        return 0.5

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        return (y - 3 * np.sin(2 * np.pi * t / 24)) ** 2 + 9 * u**2

    def reference(self) -> float:
        P = 9 * (math.sqrt(0.01**2 + 4 / 9) - 0.01) / 2
        frequency = 2 * math.pi / 24

        def discounted_source(t: float) -> float:
            target = 3 * np.exp(1j * frequency * t)
            q = (target / (1j * frequency - 0.01 - P / 9)).imag
            return math.exp(-0.01 * t) * (target.imag**2 - q**2 / 9 + 0.5**2 * P)

        return integrate.quad(discounted_source, 0, 24)[0] / (1 - math.exp(-0.01 * 24))


class WindyCrossing(socpkit.DiscreteTimeProblem):
    """A stochastic shortest path across a lattice, with gusts and a costly marsh. By a linear programme."""

    optimum = 45.90216
    horizon = math.inf
    state_names = ("east", "north")
    initial_state = (0, 3)
    state_space = (Integers(0, 24), Integers(0, 14))
    control_space = Choice([0, 1, 2, 3])
    shock = Samples([[0, 0], [0, -1], [-1, 0], [0, 1]], weights=[0.6, 0.25, 0.1, 0.05])
    _steps = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.clip(y + self._steps[u[:, 0].astype(int)] + shock, 0, (24, 14))

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.where((np.abs(y[:, 0] - 12) <= 4) & (y[:, 1] <= 8), 10.0, 1.0)

    def ends(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return (self.transition(t, y, u, shock) == (24, 3)).all(axis=1)

    def reference(self) -> float:
        return least_occupation(tabulated(self, (25, 15), np.arange(4))).cost


class Queue(socpkit.DiscreteTimeProblem):
    """The least mean effort of a server that keeps the mean queue at 3. The control is the chance to finish a job.

    By a linear programme on an even grid of controls. `reference` also returns the multiplier.
    """

    optimum = 11.02165
    multiplier = 0.8846
    horizon = math.inf
    initial_state = 0
    state_space = Integers(0, 40)
    control_lower = 0.0
    control_upper = 0.7
    constraint_upper = 3.0
    shock = Samples([1, -1, 0])

    def shock_probabilities(self, t: int, y: Array, u: Array) -> Array:
        return np.column_stack([np.full(len(y), 0.3), u[:, 0], 0.7 - u[:, 0]])

    def transition(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return np.clip(y + shock, 0, 40)

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return 100 * u**2

    def stage_constraint(self, t: int, y: Array, u: Array, shock: Array) -> Array:
        return y

    def reference(self, controls: int = 351) -> tuple[float, float]:
        process = tabulated(self, (41,), np.linspace(0, 0.7, controls))
        best = least_occupation(process, process.origins[None], np.array([self.constraint_upper]))
        return best.cost, float(best.multiplier[0])


MODELS = (
    Inventory,
    Growth,
    Machine,
    Retirement,
    JobSearch,
    JobSearchWithSeparation,
    HouseSale,
    Harvest,
    DailyTracking,
    WindyCrossing,
    Queue,
)
