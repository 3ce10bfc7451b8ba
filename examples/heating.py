"""Heat a house within a comfort band, with a new plan every hour as the weather unfolds.

This is model predictive control. Each solve starts from the measured state and from the previous plan. A shrinking
allowance keeps the problem feasible when the house starts outside the band.
All data are made up. docs/tutorials/gallery.md shows the results.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

import socpkit

Array = NDArray[np.float64]

COLDEST = 20.0  # °C
WARMEST = 23.0  # °C
RECOVERY = 1.0  # °C an hour: no more than the heat pump can manage
AHEAD = 24  # hours in a plan
PER_HOUR = 2  # steps
DAILY_PRICES = np.repeat([0.20, 0.38, 0.28, 0.45, 0.20], [6, 3, 8, 4, 3])  # €/kWh, hour by hour


def usual_weather(hour: ArrayLike) -> Array:
    return 3 - 4 * np.cos(2 * np.pi * (np.asarray(hour) - 3) / 24)


@dataclass(frozen=True)
class House(socpkit.Problem):
    """The next day. Time is in hours from now, temperatures in °C, heat in kW and the cost in euros."""

    initial_state: tuple[float, float]
    price: socpkit.Table
    outside: socpkit.Table
    allowance: socpkit.Table
    path_lower: float = COLDEST

    path_upper = WARMEST
    horizon = float(AHEAD)
    control_lower = 0.0
    control_upper = 14.0
    state_names = ["air", "walls"]
    control_names = ["heat"]
    path_names = ["comfort"]

    def drift(self, t: float, y: Array, u: Array) -> Array:
        air, walls = y.T
        to_walls = 0.8 * (air - walls)  # kW
        lost = 0.25 * (air - self.outside(t))  # kW
        return np.column_stack([(u[:, 0] - to_walls - lost) / 3, to_walls / 12])  # heat capacities in kWh/°C

    def diffusion(self, t: float, y: Array, u: Array) -> list[float]:
        return [0.1, 0.0]

    def running_cost(self, t: float, y: Array, u: Array) -> Array:
        electricity = u / 4 + 0.012 * u**2  # kW: a heat pump is less efficient when it works hard
        return self.price(t) * electricity

    def path_constraint(self, t: float, y: Array, u: Array) -> Array:
        return y[:, 0] - self.allowance(t)


def allowance_from(air: float) -> socpkit.Table:
    """Return how far the air may be outside the band: as far as it is now, and not at all after some whole hours."""
    beyond = air - np.clip(air, COLDEST, WARMEST)
    hours = max(np.ceil(abs(beyond) / RECOVERY), 1)
    return socpkit.Table([0, hours], [beyond, 0], kind="linear")


def house_at(hour: int, state: Array, anomaly: float) -> House:
    """Return the problem at that hour. Its forecast expects the weather's present `anomaly`, in °C, to fade."""
    ahead = np.arange(AHEAD + 1)
    price = socpkit.Table(ahead, DAILY_PRICES[(hour + ahead) % 24])
    outside = socpkit.Table(ahead, usual_weather(hour + ahead) + anomaly * 0.9**ahead, kind="linear")
    return House(tuple(state), price, outside, allowance_from(state[0]))


def replan(house: House, last: socpkit.Solution | None = None) -> socpkit.Solution:
    # Prices repeat daily, so the hour that has gone is a fair guess for the new last one.
    guess = None if last is None else np.roll(last.control, -PER_HOUR, axis=0)
    return socpkit.solve(house, steps=AHEAD * PER_HOUR, initial=guess)


def run(hours: int, seed: int = 0) -> tuple[list[House], list[socpkit.Solution], Array]:
    """Return each hour's problem and plan, and the air's temperature at each step, from a cold house at midnight."""
    random = np.random.default_rng(seed)
    state = np.array([17.0, 18.0])
    anomaly = 0.0
    plan = None
    houses = []
    plans = []
    air = [state[0]]
    for hour in range(hours):
        house = house_at(hour, state, anomaly)
        plan = replan(house, plan)
        houses.append(house)
        plans.append(plan)
        # In service, the state and the weather come from thermometers.
        simulation = socpkit.simulate(house, plan, paths=2, seed=int(random.integers(2**31)))
        first_hour = simulation.states[1 : PER_HOUR + 1, 0]
        state = first_hour[-1]
        anomaly = 0.9 * anomaly + random.normal()
        air.extend(first_hour[:, 0])
    return houses, plans, np.array(air)


def draw(houses: list[House], plans: list[socpkit.Solution], air: Array) -> Figure:
    """Plot the air's temperature, the heat against the price, and the weather with its forecasts."""
    figure, (inside, heat, weather) = plt.subplots(
        3, sharex=True, figsize=(8, 6), height_ratios=[3, 2, 2], layout="constrained"
    )
    hours = np.arange(len(houses))
    times = np.arange(len(air)) / PER_HOUR
    inside.axhspan(COLDEST, WARMEST, color="C2", alpha=0.15, linewidth=0, label="comfort band")
    inside.plot(times, air, label="what happened")
    inside.set(ylabel="air, °C", title="The house warms into its band, and stores heat before the dear hours")
    inside.legend(loc="lower right", ncols=2, frameon=False)

    heat.stairs(np.concatenate([plan.control[:PER_HOUR, 0] for plan in plans]), times, fill=True, alpha=0.6)
    heat.set(ylabel="heat, kW")
    prices = heat.twinx()
    prices.stairs(DAILY_PRICES[hours % 24], np.arange(len(hours) + 1), baseline=None, color="C1", linewidth=1.5)
    prices.set_ylabel("price, €/kWh", color="C1")
    prices.set_ylim(0, 0.5)

    ahead = np.arange(9)
    forecasts = [weather.plot(hour + ahead, houses[hour].outside(ahead), color="0.75")[0] for hour in hours]
    (measured,) = weather.plot(hours, [house.outside(0.0) for house in houses], "k.-")
    weather.set(ylabel="outside, °C", xlabel="hour", xlim=(0, len(hours)), xticks=range(0, len(hours) + 1, 3))
    weather.legend([measured, forecasts[0]], ["measured", "each hour's forecast"], loc="upper left", frameon=False)
    return figure


def main() -> None:
    """Run a day, compare warm starts with cold ones, and save heating.png."""
    houses, plans, air = run(hours=24)
    print(plans[-1])
    compared = slice(1, None, 4)  # every fourth hour, from the first that has a previous plan
    warm = np.mean([plan.iterations for plan in plans[compared]])
    cold = np.mean([replan(house).iterations for house in houses[compared]])
    print(f"\nA warm start takes {warm:.1f} iterations on average, and a cold start {cold:.1f}.")
    saving = -plans[-1].path_multiplier.clip(max=0).sum()  # negative multipliers belong to the lower bound
    print(f"In the last plan, a band that began 1 °C lower would save about €{saving:.2f} a day.")
    draw(houses, plans, air).savefig("heating.png", dpi=90)


if __name__ == "__main__":
    main()
