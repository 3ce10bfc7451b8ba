"""The class that users subclass to state a problem."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
from numpy.typing import ArrayLike

from socpkit._core.registry import declare
from socpkit._core.types import Array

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
RUNNING_METHODS = ("drift", "diffusion", "running_cost", "constraint")
TERMINAL_METHODS = ("terminal_cost", "terminal_constraint")
DERIVATIVES = (
    *(f"{name}_dy" for name in RUNNING_METHODS + TERMINAL_METHODS),
    *(f"{name}_du" for name in RUNNING_METHODS),
)


@attrs.frozen(kw_only=True)
class ExactSolution:
    """What is known of a problem's answer. Studies compare with it; solvers never see it.

    `control` maps a time to `(m,)`, `policy` maps a time and `(rows, n)` to `(rows, m)`, and `multiplier` is `(k,)`.
    """

    cost: float | None = None
    multiplier: ArrayLike | None = None
    control: Callable[[float], ArrayLike] | None = None
    policy: Callable[[float, Array], ArrayLike] | None = None


class _Default:
    """A setting's default, seen on instances only.

    A dataclass takes any class attribute of its bases as a field's default. That would reorder or break the fields
    of a subclass that declares a setting with no default.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None:
            raise AttributeError(self.name)
        return DEFAULTS[self.name]


class Problem(abc.ABC):
    """A stochastic optimal control problem.

        minimise    E[ ∫ running_cost(t, y, u) dt + terminal_cost(y_T) ]
        subject to  dy = drift(t, y, u) dt + diffusion(t, y, u) dW + jump(t, y, u, size) dN,   y_0 ~ initial_state
                    constraint_lower ≤ E[ ∫ constraint(t, y, u) dt + terminal_constraint(y_T) ] ≤ constraint_upper
                    path_lower ≤ E[ path_constraint(t, y, u) ] ≤ path_upper,   at every t
                    control_lower ≤ u ≤ control_upper

    Give `horizon` and `initial_state`, and any of `control_dim`, `noise_dim`, `feedback`, the four bounds,
    `state_names`, `control_names` and `constraint_names`, as attributes, fields or properties. `initial_state` may be
    random, and `policy_reads` may then list the states that a policy sees. `jumps` goes with a method `jump`, and
    `path_lower`, `path_upper` and `path_names` with a method `path_constraint`. `cost_measure`, `constraint_measure`
    and `path_measure` each put a `Measure` in the place of E.

    In every method `t` is a float, `y` is `(paths, n)` and `u` is `(paths, m)`. Write them in NumPy: they are
    compiled and differentiated for you. See the manual's pages on problems and on engines.
    """

    __slots__ = ()

    if TYPE_CHECKING:
        # A declared type would stop subclasses from choosing between an attribute, a frozen field and a property.
        def __getattr__(self, name: str) -> Any: ...

    @abc.abstractmethod
    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        """`(paths, n)`."""

    @abc.abstractmethod
    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        """`(paths, n)` for diagonal noise, or `(paths, n, d)` where `noise_dim` is set."""

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        """`(paths,)`."""
        return 0.0

    def terminal_cost(self, y: Array) -> ArrayLike:
        """`(paths,)`."""
        return 0.0

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        """`(paths, k)`."""
        return 0.0

    def terminal_constraint(self, y: Array) -> ArrayLike:
        """`(paths, k)`."""
        return 0.0

    def exact_solution(self) -> ExactSolution | None:
        """The known answer, if there is one."""
        return None


declare("problems", Problem)
for _name in DEFAULTS:
    setattr(Problem, _name, _Default(_name))


def defines(problem: Problem, method: str) -> bool:
    """Whether the problem has a version of its own of an optional method."""
    own = getattr(problem, method, None)
    return own is not None and getattr(own, "__func__", own) is not vars(Problem).get(method)
