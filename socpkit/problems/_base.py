"""The class that users subclass to state a problem, and the names of its members.

`Problem` holds no logic. It documents the interface and supplies the defaults. The other modules of this package read
an instance, check it, and wrap it in a `Model`, which is all that the engines and solvers see.

Only the members of the first release are defined on `Problem`. The ones added since, such as `jump`, `path_constraint`
and `cost_measure`, are left undefined on purpose, because a user's class may have those names for its own ends. Each
counts as part of the interface only where it has the documented form.
"""

import abc
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
from numpy.typing import ArrayLike

from socpkit._core.registry import declare
from socpkit._core.types import Array

# The optional settings that `Problem` defines, with their defaults.
DEFAULTS: dict[str, Any] = {
    "control_dim": 1,
    "noise_dim": None,
    "feedback": False,
    "control_lower": None,
    "control_upper": None,
    "constraint_lower": None,
    "constraint_upper": None,
    "state_names": None,
    "control_names": None,
    "constraint_names": None,
}
SETTINGS = ("horizon", "initial_state", *DEFAULTS)

# The methods that take (t, y, u), those that take y alone, and the derivatives that a problem may supply for them.
RUNNING_METHODS = ("drift", "diffusion", "running_cost", "constraint")
TERMINAL_METHODS = ("terminal_cost", "terminal_constraint")
DERIVATIVES = (
    *(f"{name}_dy" for name in RUNNING_METHODS + TERMINAL_METHODS),
    *(f"{name}_du" for name in RUNNING_METHODS),
)

_MODULES_OF_DEFAULTS = (__name__, "socpkit.problems._discrete_time")


@attrs.frozen(kw_only=True)
class ExactSolution:
    """What is known of a problem's answer, as `Problem.exact_solution` returns it.

    `socpkit.study` measures errors against it, and `socpkit.testing.check_problem` tests it. Solvers never see it.
    Give any of the parts, by keyword. Each is also an attribute, which is None if it was left out.

    Parameters
    ----------
    cost : float, optional
        The optimal cost in continuous time.
    multiplier : array_like of shape (k,), optional
        The Lagrange multipliers of the k constraints. Each is minus the slope of the optimal cost in the bound.
    control : callable, optional
        The optimal schedule, as a function from a time to the m controls ``(m,)``.
    policy : callable, optional
        The optimal policy, as a function from a time and states ``(rows, n)`` to controls ``(rows, m)``.

    Examples
    --------
    >>> from socpkit import ExactSolution
    >>> exact = ExactSolution(cost=6.0, control=lambda t: [6 - 12 * t])
    >>> exact.control(0.25)
    [3.0]
    """

    cost: float | None = None
    multiplier: ArrayLike | None = None
    control: Callable[[float], ArrayLike] | None = None
    policy: Callable[[float, Array], ArrayLike] | None = None


class BaseProblem(abc.ABC):  # noqa: B024
    """What `Problem` and `DiscreteTimeProblem` share. Users subclass one of those two.

    Attributes
    ----------
    control_dim, noise_dim, feedback, control_lower, control_upper, constraint_lower, constraint_upper
        The settings that have defaults. `Problem` describes them.
    state_names, control_names, constraint_names
        The labels, which also have defaults.
    """

    __slots__ = ()

    if TYPE_CHECKING:
        # The settings have no declared types. Those would stop a subclass from choosing freely between an attribute,
        # a frozen field and a property.
        def __getattr__(self, name: str) -> Any: ...

    def terminal_cost(self, y: Array) -> ArrayLike:
        """Return the cost of the final state. It is zero unless overridden.

        Parameters
        ----------
        y : ndarray of shape (paths, n)
            The states at the horizon.

        Returns
        -------
        array_like of shape (paths,)
            The cost on each path. A number or ``(paths, 1)`` is accepted too.
        """
        return 0.0

    def terminal_constraint(self, y: Array) -> ArrayLike:
        """Return what the final state adds to each of the k constraints. It is zero unless overridden.

        Parameters
        ----------
        y : ndarray of shape (paths, n)
            The states at the horizon.

        Returns
        -------
        array_like of shape (paths, k)
            The terminal terms. A number is accepted too, and so is ``(paths,)`` if k = 1.
        """
        return 0.0

    def exact_solution(self) -> ExactSolution | None:
        """Return what is known of the answer, for studies and checks to compare with.

        Returns
        -------
        ExactSolution or None
            The known answer, or None if there is none, which is the default.
        """
        return None


class Problem(BaseProblem):
    """A stochastic optimal control problem. Subclass it to state your model.

    The problem is to choose the control u so as to::

        minimise    E[ ∫ running_cost(t, y, u) dt + terminal_cost(y(T)) ]

        subject to  dy = drift(t, y, u) dt + diffusion(t, y, u) dW + jump(t, y, u, size) dN
                    y(0) = initial_state
                    constraint_lower ≤ E[ ∫ constraint(t, y, u) dt + terminal_constraint(y(T)) ] ≤ constraint_upper
                    path_lower ≤ E[ path_constraint(t, y, u) ] ≤ path_upper      at every t
                    control_lower ≤ u ≤ control_upper

    The integrals run from 0 to the horizon T. The state y has n components and the control u has m. W is a Brownian
    motion with d components, and N counts the arrivals of Poisson processes. There are k constraints and j path
    constraints. The control is a schedule u(t), or a policy u(t, y) if `feedback` is true. A measure of risk may take
    the place of each expectation E.

    A subclass must give `horizon`, `initial_state`, `drift`, `diffusion` and at least one of the two costs. It may be
    a plain class, a dataclass or an attrs class, and each setting below may be an attribute, a field or a property.

    Attributes
    ----------
    horizon : float
        The final time T. It is required. With ``math.inf`` the problem has no end: it then needs a `discount`, its
        control is a policy, and its terminal cost is never paid.
    period : float, optional
        For a problem with no end, the time after which its data repeat. The methods see t modulo this. Without it
        they must not depend on t. It is ignored if the horizon is finite.
    initial_state : float, array_like of shape (n,), distribution or Samples
        The state at t = 0, which fixes n. It is required. For a random start, give a distribution of `scipy.stats`,
        `Samples`, or a list of independent parts, each a number or one of those.
    control_dim : int, default 1
        The number m of controls.
    noise_dim : int or None, default None
        The number d of Brownian motions. By default the noise is diagonal: each state has a Brownian motion of its own.
    feedback : bool, default False
        Whether to find a policy u(t, y) rather than a schedule u(t).
    policy_reads : list of int or str, optional
        The states that a policy may read, by index or by name. By default it reads them all.
    jumps : Jumps or list of Jumps, optional
        The independent sources of jumps. They need the method `jump`.
    control_lower, control_upper : float, array_like of shape (m,), Table or method, optional
        The bounds of the controls. A method takes ``(t, y)`` and returns ``(paths, m)``. Here and below, None or an
        infinity leaves a side free.
    state_space, terminal_space, control_space : Interval, Integers, Choice or list of those, optional
        The values that the states may take, at all times and at the horizon, and those of the controls. A list has an
        entry for each, which is None for any real number, and a bare entry stands for all. A list as `control_space`
        sets `control_dim`. These limits hold on every path, at the end of each step.
    discount : Discount, optional
        Discounts the running and the terminal cost. The constraints are discounted only in a problem with no end.
    constraint_lower, constraint_upper : float or array_like of shape (k,), optional
        The bounds of the constraints. Equal bounds make an equality. Give at least one of the two if, and only if,
        the problem defines `constraint` or `terminal_constraint`.
    path_lower, path_upper : float or array_like of shape (j,), optional
        The bounds of the method `path_constraint`. For a limit that varies in time, subtract it within that method.
    cost_measure : Measure, optional
        The measure of risk that is applied to the paths' total costs. By default it is the mean.
    constraint_measure, path_measure : Measure or list of Measure, optional
        The measure for the constraints, and that for the path constraints at each time. A list has a measure for each
        column, or None for the mean.
    state_names, control_names, constraint_names, path_names : sequence of str, optional
        Labels for reports and plots. Labelled input, such as a dict or a pandas Series given as `initial_state` or as
        a bound, is matched to them.

    See Also
    --------
    DiscreteTimeProblem : The class for stages, shocks of any distribution, and costs that jump.
    socpkit.testing.check_problem : Test a problem for common mistakes.

    Notes
    -----
    **Writing the methods.** Each works on all paths at once: `t` is a float, `y` has shape ``(paths, n)`` and `u` has
    shape ``(paths, m)``. So the first state is ``y[:, 0]``. A row of the result may depend on that row alone: take no
    means over the paths, and draw no random numbers. Write in NumPy, and the methods are compiled and differentiated
    for you. Kinks are allowed, but discontinuities in y or u are not. The control always lies within its bounds, but a
    time step can take the state out of the model's domain, so write ``np.sqrt(np.maximum(y, 0))``.

    **Optional methods.** Besides the methods listed below, a subclass may define these two.

    ``path_constraint(t, y, u)``
        Returns the quantities ``(paths, j)`` that `path_lower` and `path_upper` bound at every time. The method
        without a bound, or a bound without the method, is ignored with a warning.
    ``jump(t, y, u, size)``
        Returns what one arrival adds to the state, ``(paths, n)``. `size` has shape ``(paths, sources)``: the column of
        the arriving source holds a draw of its size, and the others are zero. See `Jumps`.

    **Supplying derivatives.** This helps only a model with many states that cannot be compiled. Define any of the
    methods below. Each ``_dy`` returns ``(paths, n)`` and each ``_du`` returns ``(paths, m)``. The derivative of a
    method with several outputs takes a weight for each output, and returns the gradient of their weighted sum.

    ``running_cost_dy(t, y, u)``, ``running_cost_du(t, y, u)``, ``terminal_cost_dy(y)``
        These are the gradients of the costs.
    ``drift_dy(t, y, u, p)``, ``drift_du(t, y, u, p)``
        The weights `p` have shape ``(paths, n)``.
    ``diffusion_dy(t, y, u, q)``, ``diffusion_du(t, y, u, q)``
        The weights `q` are shaped like the diffusion.
    ``constraint_dy(t, y, u, w)``, ``constraint_du(t, y, u, w)``, ``terminal_constraint_dy(y, w)``
        The weights `w` have shape ``(paths, k)``.

    **Spelling.** An attribute that nearly spells a setting or a method, such as ``constraint_uper``, raises a
    `ProblemError`, or a warning if it resembles `policy_reads`, a measure or a part of the path constraint. Names
    that your own methods read, or that start with an underscore, are exempt.

    Examples
    --------
    Push a cart that the wind shakes, so that on average it stops at least 1 away.

    >>> import numpy as np
    >>> import socpkit
    >>> class Cart(socpkit.Problem):
    ...     horizon = 1.0
    ...     initial_state = (0.0, 0.0)  # position, velocity
    ...     constraint_lower = (1.0, 0.0)
    ...     constraint_upper = (np.inf, 0.0)
    ...
    ...     def drift(self, t, y, u):
    ...         return np.column_stack([y[:, 1], u[:, 0]])
    ...
    ...     def diffusion(self, t, y, u):
    ...         return [0.0, 0.1]
    ...
    ...     def running_cost(self, t, y, u):
    ...         return u[:, 0] ** 2 / 2
    ...
    ...     def terminal_constraint(self, y):
    ...         return y
    >>> solution = socpkit.solve(Cart(), steps=20, paths=200)
    >>> round(solution.cost, 1)
    6.0

    A multiplier is minus the slope of the optimal cost in the bound. Moving a distance x costs 6 x², so the first is:

    >>> round(float(solution.multiplier[0]), 1)
    -12.0
    """

    __slots__ = ()

    @abc.abstractmethod
    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        """Return the coefficient of dt in the equation of the state.

        Parameters
        ----------
        t : float
            The time.
        y : ndarray of shape (paths, n)
            The states.
        u : ndarray of shape (paths, m)
            The controls.

        Returns
        -------
        array_like of shape (paths, n)
            The drift. A number or ``(n,)`` stands for the same value on every path, and ``(paths,)`` will do if n = 1.
        """

    @abc.abstractmethod
    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        """Return the coefficient of dW in the equation of the state.

        Parameters
        ----------
        t : float
            The time.
        y : ndarray of shape (paths, n)
            The states.
        u : ndarray of shape (paths, m)
            The controls.

        Returns
        -------
        array_like of shape (paths, n) or (paths, n, d)
            Without `noise_dim`, the volatility of each state, in any of the forms that `drift` may take. Return 0 for
            a model with no noise. With `noise_dim`, a matrix for each path, or one matrix ``(n, d)`` for all.
        """

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        """Return the cost per unit of time. It is zero unless overridden.

        Parameters
        ----------
        t : float
            The time.
        y : ndarray of shape (paths, n)
            The states.
        u : ndarray of shape (paths, m)
            The controls.

        Returns
        -------
        array_like of shape (paths,)
            The rate of cost on each path. A number or ``(paths, 1)`` is accepted too.
        """
        return 0.0

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        """Return the integrands of the k constraints. They are zero unless overridden.

        Constraint i is the integral of column i over time, plus column i of `terminal_constraint`. To mix running and
        terminal constraints, give both methods all k columns, and fill the unused ones with zeros.

        Parameters
        ----------
        t : float
            The time.
        y : ndarray of shape (paths, n)
            The states.
        u : ndarray of shape (paths, m)
            The controls.

        Returns
        -------
        array_like of shape (paths, k)
            The integrands. A number is accepted too, and so is ``(paths,)`` if k = 1.
        """
        return 0.0


class _InstanceDefault:
    """A descriptor that gives a setting's default on instances, but is absent from the class.

    A dataclass takes any class attribute of its bases as the default of a field. A plain class attribute on `Problem`
    would therefore reorder or break the fields of a subclass that declares that setting without a default.
    """

    def __init__(self, name: str, value: Any) -> None:
        self.name = name
        self.value = value

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None:
            raise AttributeError(self.name)
        return self.value


def set_defaults(cls: type, defaults: dict[str, Any]) -> None:
    """Give the instances of a class of problems these defaults for their settings."""
    for name, value in defaults.items():
        setattr(cls, name, _InstanceDefault(name, value))


def has_default(problem: BaseProblem, name: str) -> bool:
    """Return whether the problem leaves a setting as its base class has it."""
    return isinstance(inspect.getattr_static(problem, name), _InstanceDefault)


declare("problems", BaseProblem, "Problem")
set_defaults(BaseProblem, DEFAULTS)


def defines(problem: BaseProblem, method: str) -> bool:
    """Return whether the problem has the named method, other than as the default that its base class supplies."""
    member = getattr(problem, method, None)
    if member is None:
        return False
    function = getattr(member, "__func__", member)
    return getattr(function, "__module__", None) not in _MODULES_OF_DEFAULTS
