"""Classical feedback problems with known answers.

They run from a linear policy (`Regulator`), through a constraint and a control in the noise (`MeanVariance`) and a
cost that is defined only for positive states (`Merton`), to any number of dimensions (`LogCost`). All have horizon 1.
"""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.problems._base import ExactSolution, Problem
from socpkit.problems._library.fields import checked, count, non_negative, number, positive


@register("regulator")
@attrs.frozen(kw_only=True)
class Regulator(Problem):
    """Steer a noisy point in the plane to the origin. This linear-quadratic problem is from NeuralSOC.

    The state y, the control u and the Brownian motion W each have two components::

        minimise    E[ ∫ |u|² / 2 dt + penalty |y(1)|² ]
        subject to  dy = u dt + volatility dW,   y(0) = (-3, -3)

    The registered name is ``"regulator"``.

    Parameters
    ----------
    volatility : float, default 0.4
        The noise in each state.
    penalty : float, default 50.0
        The weight of the final distance. It is positive.
    feedback : bool, default True
        Whether to find a policy rather than a schedule.

    Examples
    --------
    Feedback corrects for the noise, and so lowers the optimal cost.

    >>> from socpkit.problems import Regulator
    >>> round(float(Regulator(feedback=False).exact_solution().cost), 2)
    24.91
    >>> round(float(Regulator().exact_solution().cost), 2)
    9.65
    """

    volatility: float = number(0.4)
    penalty: float = positive(50.0)
    feedback: bool = True

    horizon = 1.0
    initial_state = (-3.0, -3.0)
    control_dim = 2

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.volatility

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return (u**2).sum(axis=1) / 2

    def terminal_cost(self, y: Array) -> ArrayLike:
        return self.penalty * (y**2).sum(axis=1)

    def exact_solution(self) -> ExactSolution:
        """Return the optimum. It heads for the origin at the speed that would reach it just after the horizon."""
        start = np.array(self.initial_state)
        variance = self.volatility**2
        arrival_time = 1 + 1 / (2 * self.penalty)
        noiseless_cost = float(start @ start) / (2 * arrival_time)
        if self.feedback:
            cost = noiseless_cost + variance * np.log1p(2 * self.penalty)
            return ExactSolution(cost=cost, policy=lambda t, y: -y / (arrival_time - t))
        cost = noiseless_cost + 2 * self.penalty * variance
        return ExactSolution(cost=cost, control=lambda t: -start / arrival_time)


@register("mean_variance")
@attrs.frozen(kw_only=True)
class MeanVariance(Problem):
    """Find the least variance of final wealth whose mean reaches a target: Markowitz in continuous time.

    The state y is the wealth, and the policy u is the amount that is held in a stock::

        minimise    E[ (y(1) - target)² ]
        subject to  dy = (rate y + premium u) dt + volatility u dW,   y(0) = 1
                    E[y(1)] ≥ target

    Where the constraint binds, the cost is the variance. The registered name is ``"mean_variance"``.

    Parameters
    ----------
    rate : float, default 0.06
        The riskless rate of interest.
    premium : float, default 0.06
        The stock's mean rate of return above `rate`.
    volatility : float, default 0.15
        The stock's volatility. It is positive.
    target : float, default 1.2
        The least mean of the final wealth.
    """

    rate: float = number(0.06)
    premium: float = number(0.06)
    volatility: float = positive(0.15)
    target: float = number(1.2)

    horizon = 1.0
    initial_state = 1.0
    feedback = True
    state_names = ("wealth",)
    control_names = ("amount in stock",)
    constraint_names = ("mean wealth",)

    @property
    def constraint_lower(self) -> float:
        return self.target

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.rate * y + self.premium * u

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.volatility * u

    def terminal_cost(self, y: Array) -> ArrayLike:
        return (y - self.target) ** 2

    def terminal_constraint(self, y: Array) -> ArrayLike:
        return y

    def exact_solution(self) -> ExactSolution:
        """Return the optimum. It invests in proportion to the gap between the wealth and a discounted goal."""
        shortfall = self.target - np.exp(self.rate)  # Cash alone misses the target by this much.
        # This is the square of the best Sharpe ratio that a policy can reach over the whole horizon.
        squared_sharpe = np.expm1((self.premium / self.volatility) ** 2)
        # The multiplier acts as if it raised the target in the cost by this margin.
        margin = max(shortfall, 0) / squared_sharpe
        goal = self.target + margin
        gain = self.premium / self.volatility**2
        return ExactSolution(
            cost=shortfall**2 / (squared_sharpe if shortfall > 0 else 1 + squared_sharpe),
            multiplier=[-2 * margin],
            policy=lambda t, y: gain * (goal * np.exp(-self.rate * (1 - t)) - y),
        )


@register("merton")
@attrs.frozen(kw_only=True)
class Merton(Problem):
    """Choose a share in stock and a rate of consumption, under power utility: Merton's problem.

    The state y is the wealth. The policy chooses the share s of it to hold in a stock, and the rate of consumption c.
    With γ = `power`, the cost is minus the discounted utility::

        minimise    -E[ ∫ exp(-discount t) c^γ / γ dt + exp(-discount) bequest^(1 - γ) y(1)^γ / γ ]
        subject to  dy = ((rate + premium s) y - c) dt + volatility s y dW,   y(0) = 1
                    0 ≤ s ≤ 10,   c ≥ 0

    The registered name is ``"merton"``.

    Parameters
    ----------
    rate : float, default 0.01
        The riskless rate of interest.
    premium : float, default 0.06
        The stock's mean rate of return above `rate`.
    volatility : float, default 0.2
        The stock's volatility. It is positive.
    discount : float, default 0.02
        The rate at which utility is discounted.
    power : float, default 0.7
        The exponent γ of the utility, below 1 and other than 0. The relative risk aversion is 1 - γ.
    bequest : float, default 0.1
        The weight of the final wealth, at least 0. At the horizon, the optimal c is y / `bequest`.
    """

    rate: float = number(0.01)
    premium: float = number(0.06)
    volatility: float = positive(0.2)
    discount: float = number(0.02)
    power: float = checked(0.7, "a number below 1, other than 0", lambda power: -np.inf < power < 1 and power != 0)
    bequest: float = non_negative(0.1)

    horizon = 1.0
    initial_state = 1.0
    feedback = True
    control_dim = 2
    control_lower = 0.0
    control_upper = (10.0, np.inf)
    state_names = ("wealth",)
    control_names = ("share in stock", "consumption")

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        share, consumption = u.T
        return (self.rate + self.premium * share) * y[:, 0] - consumption

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self.volatility * u[:, 0] * y[:, 0]

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return -np.exp(-self.discount * t) * u[:, 1] ** self.power / self.power

    def terminal_cost(self, y: Array) -> ArrayLike:
        return -np.exp(-self.discount) * self.bequest ** (1 - self.power) * y**self.power / self.power

    def exact_solution(self) -> ExactSolution:
        """Return the optimum. The share is constant, and consumption is the wealth over an annuity factor."""
        aversion = 1 - self.power
        share = np.clip(self.premium / (aversion * self.volatility**2), 0, self.control_upper[0])
        equivalent_return = self.rate + self.premium * share - aversion * (self.volatility * share) ** 2 / 2
        annuity_rate = (self.discount - self.power * equivalent_return) / aversion

        def annuity(t: float) -> float:
            return (1 + (self.bequest * annuity_rate - 1) * np.exp(-annuity_rate * (1 - t))) / annuity_rate

        return ExactSolution(
            cost=-(annuity(0) ** aversion) / self.power,
            policy=lambda t, y: np.column_stack([np.full(len(y), share), y[:, 0] / annuity(t)]),
        )


@register("log_cost")
@attrs.frozen(kw_only=True)
class LogCost(Problem):
    """Steer a point in any number of dimensions under a logarithmic cost: the test of Han, Jentzen and E.

    The state y, the policy u and the Brownian motion W each have `dim` components::

        minimise    E[ ∫ |u|² dt + log((1 + |y(1)|²) / 2) ]
        subject to  dy = 2 u dt + √2 dW,   y(0) = 0

    The class also shows how to supply derivatives. Its registered name is ``"log_cost"``.

    Parameters
    ----------
    dim : int, default 2
        The number of states and of controls.
    """

    dim: int = count(2)

    horizon = 1.0
    feedback = True

    @property
    def initial_state(self) -> Array:
        return np.zeros(self.dim)

    @property
    def control_dim(self) -> int:
        return self.dim

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return 2 * u

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return np.sqrt(2)

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return (u**2).sum(axis=1)

    def terminal_cost(self, y: Array) -> ArrayLike:
        return np.log((1 + (y**2).sum(axis=1)) / 2)

    def drift_du(self, t: float, y: Array, u: Array, p: Array) -> ArrayLike:
        """Return the gradient in u of the drift's components, summed with the weights p.

        Parameters
        ----------
        t : float
            The time.
        y, u, p : ndarray of shape (paths, dim)
            The states, the controls and the weights.

        Returns
        -------
        ndarray of shape (paths, dim)
            The gradient on each path.
        """
        return 2 * p

    def running_cost_du(self, t: float, y: Array, u: Array) -> ArrayLike:
        """Return the gradient in u of the running cost.

        Parameters
        ----------
        t : float
            The time.
        y, u : ndarray of shape (paths, dim)
            The states and the controls.

        Returns
        -------
        ndarray of shape (paths, dim)
            The gradient on each path.
        """
        return 2 * u

    def terminal_cost_dy(self, y: Array) -> ArrayLike:
        """Return the gradient in y of the terminal cost.

        Parameters
        ----------
        y : ndarray of shape (paths, dim)
            The states at the horizon.

        Returns
        -------
        ndarray of shape (paths, dim)
            The gradient on each path.
        """
        return 2 * y / (1 + (y**2).sum(axis=1, keepdims=True))

    def exact_solution(self) -> ExactSolution:
        """Return the optimal cost alone.

        By the Cole–Hopf transform it is ``-log E[2 / (1 + |y|²)]``, where y is the final state under no control. There
        ``|y|² / 2`` has a chi-squared distribution.
        """
        from scipy.stats import chi2  # It is slow to import.

        return ExactSolution(cost=-np.log(chi2(self.dim).expect(lambda square: 2 / (1 + 2 * square))))
