"""Problems whose shock is `Scenarios`, drawn from models whose best policy an independent method finds.

A `Market` is a Markov chain on a fine grid of one factor, so Bellman's equation is a sum of matrices, and the optimum
is exact. The batteries trade whole quarters of their capacity, and their optimal levels lie on that lattice.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy import stats

import socpkit

HOURS = 24
_FACTOR = np.linspace(-5, 5, 401)  # in its own stationary deviations


class Market(NamedTuple):
    """Hourly `prices` `(hours, nodes)` on a chain with a `matrix` `(nodes, nodes)` and a first distribution."""

    prices: np.ndarray
    matrix: np.ndarray
    first: np.ndarray

    @classmethod
    def of(cls, kind: str = "normal", memory: float = 0.9, spread: float = 18.0, swing: float = 20.0) -> "Market":
        """Return a daily shape plus an autoregression, which is "normal", "lognormal" or has "spikes"."""
        matrix = stats.norm.pdf(_FACTOR, memory * _FACTOR[:, None], np.sqrt(1 - memory**2))
        matrix /= matrix.sum(axis=1, keepdims=True)
        first = stats.norm.pdf(_FACTOR) / stats.norm.pdf(_FACTOR).sum()
        shape = 50 + swing * np.sin(2 * np.pi * (np.arange(HOURS)[:, None] - 8) / HOURS)
        if kind == "lognormal":
            return cls(shape * np.exp(spread / 50 * _FACTOR), matrix, first)
        spikes = 8 * spread * np.maximum(_FACTOR - 1.5, 0) ** 2 if kind == "spikes" else 0.0
        return cls(shape + spread * _FACTOR + spikes, matrix, first)

    def nodes(self, days: int, seed: int) -> np.ndarray:
        """Return the node `(days, hours)` of the chain on some independent days."""
        rng = np.random.default_rng(seed)
        cumulative = self.matrix.cumsum(axis=1)[:, :-1]
        nodes = [self.first.cumsum()[:-1].searchsorted(rng.random(days))]
        for _ in range(HOURS - 1):
            nodes.append((cumulative[nodes[-1]] < rng.random((days, 1))).sum(axis=1))
        return np.column_stack(nodes)

    def days(self, days: int, seed: int) -> np.ndarray:
        """Return the prices `(days, hours)` of the same days."""
        return self.prices[np.arange(HOURS), self.nodes(days, seed)]


@attrs.frozen
class HistoryBattery(socpkit.DiscreteTimeProblem):
    """A battery of four hours that starts empty, and trades at a price that it sees."""

    shock: Any
    capacity: float = 4.0
    efficiency: float = 0.92

    horizon = HOURS
    state_names = ("level", "price")
    control_names = ("charge",)
    initial_state = (0.0, 0.0)

    @property
    def state_space(self) -> Any:
        return (socpkit.Interval(0, self.capacity), None)

    @property
    def control_lower(self) -> float:
        return -self.capacity / 4

    @property
    def control_upper(self) -> float:
        return self.capacity / 4

    def transition(self, t: int, y: np.ndarray, u: np.ndarray, shock: np.ndarray) -> np.ndarray:
        return np.column_stack([y[:, 0] + u[:, 0], shock[:, 0]])

    def stage_cost(self, t: int, y: np.ndarray, u: np.ndarray, shock: np.ndarray) -> np.ndarray:
        return y[:, 1] * self.bought(u[:, 0])

    def bought(self, charge: np.ndarray) -> np.ndarray:
        """Return the energy that the grid delivers for a change of the level."""
        return np.where(charge > 0, charge / self.efficiency, charge * self.efficiency)


class BlindBattery(HistoryBattery):
    """The same, but it pays a price that is set after its decision, and knows only the one before."""

    def stage_cost(self, t: int, y: np.ndarray, u: np.ndarray, shock: np.ndarray) -> np.ndarray:
        return shock[:, 0] * self.bought(u[:, 0])


class BatteryOptimum(NamedTuple):
    """The least expected `cost`, and the best `moves` `(hours, levels, nodes)` in quarters of the capacity."""

    cost: float
    moves: np.ndarray
    values: np.ndarray  # (hours + 1, levels, nodes)

    @classmethod
    def of(cls, market: Market, battery: HistoryBattery, toll: float = 0.0) -> "BatteryOptimum":
        """Solve Bellman's equation on the chain. A `toll` is paid on each unit that is charged."""
        is_blind = isinstance(battery, BlindBattery)
        steps = np.array([0, -1, 1])
        charges = steps * battery.capacity / 4
        values = np.zeros((HOURS + 1, 5, len(_FACTOR)))
        moves = np.zeros((HOURS, 5, len(_FACTOR)), dtype=int)
        for hour in reversed(range(HOURS)):
            paid = market.prices[hour]
            if is_blind and hour < HOURS - 1:
                paid = market.matrix @ market.prices[hour + 1]
            future = np.pad(values[hour + 1] @ market.matrix.T, ((1, 1), (0, 0)), constant_values=np.inf)
            costs = np.outer(battery.bought(charges), paid) + toll * charges.clip(0)[:, None]
            choices = np.array([cost + future[1 + step : 6 + step] for cost, step in zip(costs, steps, strict=True)])
            values[hour] = choices.min(axis=0)
            moves[hour] = steps[choices.argmin(axis=0)]
        return cls(float(values[0, 0] @ market.first), moves, values)

    def charges(self, battery: HistoryBattery, nodes: np.ndarray) -> np.ndarray:
        """Return the best policy's controls `(days, hours)` on the days with these `nodes`."""
        level = np.zeros(len(nodes), dtype=int)
        moves = []
        for hour in range(HOURS):
            moves.append(self.moves[hour, level, nodes[:, hour]])
            level = level + moves[-1]
        return np.column_stack(moves) * battery.capacity / 4


def share_of_optimum(
    market: Market, battery: HistoryBattery, solution: socpkit.Solution, days: int, seed: int
) -> float:
    """Return what the solution earns on new days, as a share of what the best policy earns on the same days."""
    nodes = market.nodes(days, seed)
    scenarios = socpkit.Scenarios(market.days(days, seed)).seen_as("price")
    paid = scenarios.shocks[..., 0] if isinstance(battery, BlindBattery) else market.days(days, seed)
    best = (paid * battery.bought(BatteryOptimum.of(market, battery).charges(battery, nodes))).sum(axis=1)
    return socpkit.backtest(battery, solution, scenarios).cost / float(best.mean())
