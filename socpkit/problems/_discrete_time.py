"""The class that users subclass to state a problem in discrete time, and the names of its members.

Like `Problem`, it holds no logic. `_stage_probe.py` checks its methods, and `_shocks.py` reads its shock.
"""

import abc

from numpy.typing import ArrayLike

from socpkit._core.types import Array
from socpkit.problems._base import BaseProblem, set_defaults

# The methods that take (t, y, u, shock).
STAGE_METHODS = ("transition", "stage_cost", "stage_constraint", "ends")


class DiscreteTimeProblem(BaseProblem):
    """A stochastic optimal control problem in discrete time. Subclass it to state your model.

    At each stage t the policy sees the state y and picks the control u. The shock is drawn after that::

        minimise    E[ Σ βᵗ stage_cost(t, y, u, shock) + βᵀ terminal_cost(y_T) ]

        subject to  y_t+1 = transition(t, y_t, u_t, shock_t)
                    constraint_lower ≤ E[ Σ stage_constraint(t, y, u, shock) + terminal_constraint(y_T) ]
                                     ≤ constraint_upper
                    y_t in state_space, y_T in terminal_space and u_t within its bounds, on every path

    The sums run over t = 0, ..., T - 1. There are n states, m controls, d columns in the shock and k constraints. A
    subclass must give `horizon`, `initial_state`, `transition` and at least one of the two costs. The settings that are
    not listed here, such as `initial_state`, `state_space`, the bounds and the names, are those of `Problem`.

    Attributes
    ----------
    horizon : int or math.inf
        The number T of stages. It is required. With no end, the cost and the constraints are discounted totals if there
        is a `discount`, or else totals until the path `ends`, or else long-run means of a stage.
    period : int, optional
        For a problem with no end, the number of stages after which its data repeat. The methods see t modulo this.
        Without it they must not depend on t. It is ignored if the horizon is finite.
    shock : distribution, Samples, list, method or Scenarios, optional
        Any form that `initial_state` takes, or a method of `t` that returns one. The shocks of different stages are
        then independent. `Scenarios` give whole histories instead, with no model. Leave it out for no noise, and the
        methods get one column of zeros.
    discount : Discount, optional
        It gives the factor β, which is 1 by default. It discounts the constraints only in a problem with no end.
    feedback : bool, default True
        Whether to find a policy u(t, y) rather than a schedule u(t).

    See Also
    --------
    Problem : The class for continuous time, which describes the settings that both share.

    Notes
    -----
    **Writing the methods.** Each works on all paths at once: `t` is an int from 0, and `y`, `u` and `shock` have the
    shapes ``(paths, n)``, ``(paths, m)`` and ``(paths, d)``. They are arrays of floats, and a state or a control with a
    discrete space holds only its members. Costs may have kinks and jumps. A cost of ``np.inf`` forbids the choice
    that leads to it. A shock that is seen before the decision is written as a state.

    **Optional methods.** Besides the methods listed below, a subclass may define these two.

    ``ends(t, y, u, shock)``
        Returns booleans ``(paths,)``. Where one is true, the stage's cost is paid and the path ends, with no terminal
        cost or constraint. It states optimal stopping and exit.
    ``shock_probabilities(t, y, u)``
        Returns the chance ``(paths, rows)`` of each row of a shock that is one `Samples`. It states Markov chains, and
        chances that the control changes.

    Examples
    --------
    A store of 2 units may buy or sell 1 unit at each stage. It does best to buy at 1 and 2, and to sell at 5 and 4.

    >>> import socpkit
    >>> class Store(socpkit.DiscreteTimeProblem):
    ...     horizon = 4
    ...     initial_state = 0
    ...     state_space = socpkit.Integers(0, 2)
    ...     control_space = socpkit.Choice([-1, 0, 1])
    ...
    ...     def transition(self, t, y, u, shock):
    ...         return y + u
    ...
    ...     def stage_cost(self, t, y, u, shock):
    ...         return (1, 2, 5, 4)[t] * u
    >>> solution = socpkit.solve(Store())
    >>> solution.cost, solution.policy(1, [1]).item()
    (-6.0, 1.0)
    """

    __slots__ = ()

    @abc.abstractmethod
    def transition(self, t: int, y: Array, u: Array, shock: Array) -> ArrayLike:
        """Return the states of the next stage.

        Parameters
        ----------
        t : int
            The stage.
        y : ndarray of shape (paths, n)
            The states.
        u : ndarray of shape (paths, m)
            The controls.
        shock : ndarray of shape (paths, d)
            The shocks.

        Returns
        -------
        array_like of shape (paths, n)
            The next states. ``(paths,)`` will do if n = 1.
        """

    def stage_cost(self, t: int, y: Array, u: Array, shock: Array) -> ArrayLike:
        """Return the cost of one stage, before any discount. It is zero unless overridden.

        Parameters
        ----------
        t : int
            The stage.
        y : ndarray of shape (paths, n)
            The states.
        u : ndarray of shape (paths, m)
            The controls.
        shock : ndarray of shape (paths, d)
            The shocks.

        Returns
        -------
        array_like of shape (paths,)
            The cost on each path, or ``np.inf`` for a forbidden choice. A number or ``(paths, 1)`` is accepted too.
        """
        return 0.0

    def stage_constraint(self, t: int, y: Array, u: Array, shock: Array) -> ArrayLike:
        """Return what one stage adds to each of the k constraints. It is zero unless overridden.

        Parameters
        ----------
        t : int
            The stage.
        y : ndarray of shape (paths, n)
            The states.
        u : ndarray of shape (paths, m)
            The controls.
        shock : ndarray of shape (paths, d)
            The shocks.

        Returns
        -------
        array_like of shape (paths, k)
            The same columns as `terminal_constraint` has. A number is accepted too, and so is ``(paths,)`` if k = 1.
        """
        return 0.0


set_defaults(DiscreteTimeProblem, {"feedback": True})
