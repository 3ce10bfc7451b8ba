"""Read a problem's settings once, check them, and put them in one form.

Users give settings in many forms: numbers, lists, labelled rows, distributions or nothing at all. `read_settings`
turns those that can be read without calling the model into a `ProblemSettings`, so that no other code has to look at
the user's attributes. The bounds of the constraints come later, through `read_bounds`, because only a call of the
model's methods tells how many constraints there are.

Below, n counts the states. Every mistake raises a `ProblemError` that names the setting and the cure.
"""

import math
import numbers
from typing import Any, Literal, TypeAlias

import attrs
import numpy as np

from socpkit._core.arguments import positive_number, takes, whole_number
from socpkit._core.errors import ProblemError, warn
from socpkit._core.labels import by_name
from socpkit._core.memory import require_memory
from socpkit._core.types import Array
from socpkit._storage.tags import saved, with_defaults
from socpkit.problems import _limits
from socpkit.problems._base import BaseProblem, defines, has_default
from socpkit.problems._discrete_time import DiscreteTimeProblem
from socpkit.problems._histories import Histories, check_stages, started_states
from socpkit.problems._initial_state import order_initial_state
from socpkit.problems._introspection import is_read
from socpkit.problems._jumps import Jumps, read_jumps
from socpkit.problems._laws import Law, Samples, is_random
from socpkit.problems._scenarios import Scenarios
from socpkit.problems._shocks import ShockProcess
from socpkit.problems._spaces import Space
from socpkit.problems._spelling import optional_attribute

# The prefix that a group of settings shares, as in control_lower, control_upper and control_names.
_Group: TypeAlias = Literal["state", "control", "constraint", "path"]

_DEFAULT_NAMES = {"state": "y", "control": "u", "constraint": "constraint", "path": "path_constraint"}

# Even one step on a few paths needs more floats than this for each control or Brownian motion. So a dimension for
# which they would not fit in memory can be refused at once, before any array of that size is made.
_FLOATS_PER_DIMENSION = 1000
# A time that falls this far short of a stage belongs to it.
_STAGE_ROUNDING = 1e-9


@saved("bounds")
@attrs.frozen(eq=False)
class Bounds:
    """The names and bounds of some quantities: the controls, the constraints or the path constraints.

    The methods take values `(..., count)`, with the quantities along the last axis.

    Attributes
    ----------
    names : tuple of str
        The name of each quantity.
    lower, upper : ndarray of shape (count,)
        The bounds, which are infinite on a free side.
    """

    names: tuple[str, ...]
    lower: Array
    upper: Array

    @property
    def _consistent(self) -> bool:
        """Whether the fields agree in size. Loading a file checks this."""
        return self.lower.shape == self.upper.shape == (len(self.names),)

    def __len__(self) -> int:
        return len(self.names)

    def clip(self, values: Array) -> Array:
        """Return the nearest values within the bounds."""
        return np.asarray(values).clip(self.lower, self.upper)

    def excess(self, values: Array) -> Array:
        """Return how far the values lie above the upper bound (positive) or below the lower one (negative)."""
        return values - self.clip(values)

    def slack(self, values: Array) -> Array:
        """Return the distance to the nearer bound, which is negative where that bound is broken."""
        return np.minimum(self.upper - values, values - self.lower)

    def text(self, at: int) -> str:
        """Write out the bounds of the quantity with index `at`, as in "<= 3" or "[0, 1]"."""
        lower = self.lower[at]
        upper = self.upper[at]
        if lower == upper:
            return f"= {upper:.6g}"
        if np.isinf(lower) and np.isinf(upper):
            return "free"
        if np.isinf(lower):
            return f"<= {upper:.6g}"
        if np.isinf(upper):
            return f">= {lower:.6g}"
        return f"[{lower:.6g}, {upper:.6g}]"


NO_BOUNDS = Bounds((), np.empty(0), np.empty(0))


@with_defaults
@attrs.frozen(eq=False)
class ProblemSettings:
    """The checked settings of a problem. Users' pickles may hold one, so its fields keep their names.

    Attributes
    ----------
    horizon : float
        The final time, or for an `endless` problem the length of the period that repeats.
    initial_state : ndarray of shape (n,)
        The initial state. If that is random, this is a central value of it.
    state_names : tuple of str
        The names of the n states.
    noise_dim : int or None
        The number of Brownian motions, or None if each state has its own.
    feedback : bool
        Whether the control is a policy rather than a schedule.
    controls : Bounds
        The names and bounds of the controls.
    start : Law or None
        The distribution of the initial state, or None if that is fixed.
    jumps : tuple of Jumps
        The sources of jumps. It is empty if no jump can arrive.
    visible : ndarray of bool of shape (n,), or None
        Which states a policy may read, or None if none is hidden from it.
    limits : HardLimits or None
        The spaces and the bounds that vary, if there are any. `controls` holds the constant bounds that they imply.
    discount_rate : float
        The continuous rate at which the cost is discounted.
    shocks : ShockProcess or None
        The shocks of a problem in discrete time. `noise_dim` is then the number of normal numbers that drive them.
    start_as_shock : ShockProcess or None
        The same distribution as `start`, in the form over which an expectation can be summed.
    endless : bool
        Whether the user's horizon is infinite.
    stationary : bool
        Whether it is endless and has no period, so that its data do not depend on t.
    histories : Histories or None
        Those of a problem whose shock is `Scenarios`. `shocks` and `start` then hold only what each stage and the start
        can be, which serves to probe the model. A solve takes its paths from `Discretisation.histories`, which may hold
        only some of these.
    """

    horizon: float
    initial_state: Array
    state_names: tuple[str, ...]
    noise_dim: int | None
    feedback: bool
    controls: Bounds
    start: Law | None = None
    jumps: tuple[Jumps, ...] = ()
    visible: Array | None = None
    limits: _limits.HardLimits | None = None
    discount_rate: float = 0.0
    shocks: ShockProcess | None = None
    start_as_shock: ShockProcess | None = None
    endless: bool = False
    stationary: bool = False
    histories: Histories | None = None

    @property
    def discrete_time(self) -> bool:
        """Whether the problem is a `DiscreteTimeProblem`."""
        return self.shocks is not None

    @property
    def spaces(self) -> tuple[Space, Space]:
        """Those of the states and of the controls, whether or not the problem has hard limits."""
        if self.limits is not None:
            return self.limits.states, self.limits.controls
        controls = Space(self.controls.lower, self.controls.upper, (None,) * len(self.controls))
        return Space.of([None] * len(self.initial_state)), controls

    def model_time(self, t: float) -> float:
        """Return a time as the problem's methods take it. In discrete time, that is its stage, as an int."""
        if self.shocks is None:
            return t
        return min(int(t + _STAGE_ROUNDING), int(self.horizon) - 1)


def read_settings(problem: BaseProblem) -> ProblemSettings:
    """Read and check the settings of a problem, without calling its methods."""
    horizon = _as_vector("horizon", _read_required(problem, "horizon", example="1.0"))
    if horizon.size != 1:
        raise ProblemError(f"horizon must be one number, not {problem.horizon!r}.")
    histories = _read_histories(problem, horizon.item())
    if histories is not None and histories.own_starts:
        starts = histories.starts
        given_start = Samples(starts) if np.ptp(starts, axis=0).any() else starts[0]
    else:
        given_start = _ordered_initial_state(problem)
    initial_state, initial_law = _read_initial_state(given_start)
    if not isinstance(problem.feedback, bool | np.bool_):
        raise ProblemError(f"feedback must be True or False, not {problem.feedback!r}.")
    state_names = _read_names(problem, "state", len(initial_state))
    endless = horizon.item() == math.inf
    period = _read_period(problem) if endless else None
    final_time = (period or 1.0) if endless else _read_length(problem, "horizon", horizon.item())
    # No schedule can last for ever, so an endless problem need not ask for a policy.
    feedback = bool(problem.feedback) or (endless and has_default(problem, "feedback"))

    shocks = None
    noise_dim = None if problem.noise_dim is None else _read_dimension(problem, "noise_dim")
    if isinstance(problem, DiscreteTimeProblem):
        shocks = ShockProcess(getattr(problem, "shock", None))
        stages = range(int(final_time) if shocks.varies else 1)
        noise_dim = max(1, *(shocks.at(stage).dim for stage in stages))

    controls, limits = _read_controls_and_limits(problem, state_names)
    if limits is not None:
        starts = initial_state[:, None] if initial_law is None else initial_law.examples
        _limits.check_start(starts if histories is None else histories.starts.T, limits.states, state_names)

    return ProblemSettings(
        horizon=final_time,
        initial_state=initial_state,
        state_names=state_names,
        noise_dim=noise_dim,
        feedback=feedback,
        controls=controls,
        start=initial_law,
        jumps=read_jumps(problem),
        visible=_read_visible_states(problem, state_names) if feedback else None,
        limits=limits,
        discount_rate=_limits.read_discount_rate(problem),
        shocks=shocks,
        start_as_shock=None if initial_law is None else ShockProcess(given_start),
        endless=endless,
        stationary=endless and period is None,
        histories=histories,
    )


def _read_histories(problem: BaseProblem, horizon: float) -> Histories | None:
    """Return the histories of a problem whose shock is `Scenarios`, and otherwise None."""
    scenarios = optional_attribute(problem, "shock")
    if not isinstance(scenarios, Scenarios):
        return None
    if not isinstance(problem, DiscreteTimeProblem):
        raise ProblemError("Scenarios are the shocks of stages. Subclass DiscreteTimeProblem to use them.")
    if horizon == math.inf:
        raise ProblemError(
            "Scenarios end, so they cannot be the shock of a problem with no end. Give it their length as its horizon, "
            "with a terminal_cost for what is left. Or solve with a distribution, and pass them to backtest."
        )
    if defines(problem, "shock_probabilities"):
        raise ProblemError("Scenarios replace any model of the noise. Remove shock_probabilities, or use Samples.")
    check_stages(scenarios, horizon)

    names = _declared_names(problem, "state")
    starts = scenarios.initial_states
    if starts is not None and optional_attribute(problem, "initial_state") is None:
        names = names or _read_names(problem, "state", starts.shape[1])
        if len(started_states(scenarios, names)) == len(names):  # The problem then needs no start of its own.
            return Histories.of(scenarios, names, starts[0], None)
    initial_state, law = _read_initial_state(_ordered_initial_state(problem))
    return Histories.of(scenarios, _read_names(problem, "state", len(initial_state)), initial_state, law)


def _read_period(problem: BaseProblem) -> float | None:
    """Return the period of an endless problem, or None if it has none."""
    given = getattr(problem, "period", None)
    if given is None:
        return None
    period = _as_vector("period", given)
    if period.size != 1:
        raise ProblemError(f"period must be one number, not {given!r:.60}. For several cycles, give a common multiple.")
    return _read_length(problem, "period", period.item())


def _read_length(problem: BaseProblem, name: str, length: float) -> float:
    """Return a finite horizon or a period, which in discrete time is a whole number of stages."""
    if not isinstance(problem, DiscreteTimeProblem):
        return positive_number(name, length, ProblemError)
    if not (math.isfinite(length) and length >= 1 and length == int(length)):
        raise ProblemError(f"{name} counts the stages, so it must be a whole number from 1, not {length:g}.")
    require_memory(_FLOATS_PER_DIMENSION * length, f"{name} = {length:,.0f}", "Use fewer, longer stages.")
    return length


def _read_controls_and_limits(
    problem: BaseProblem, state_names: tuple[str, ...]
) -> tuple[Bounds, _limits.HardLimits | None]:
    """Return the names and the constant bounds of the controls, and any other limits that hold on every path."""
    m = _read_dimension(problem, "control_dim")
    if m == 1:
        m = _limits.listed_spaces(problem, "control_space") or 1
    bounds = read_bounds(problem, "control", m)
    names = bounds.names
    controls = _limits.intersection(
        _limits.read_space(problem, "control_space", names),
        Space(bounds.lower, bounds.upper, (None,) * m),
        names,
        "control_space and the bounds of the controls",
    )
    states = _limits.read_space(problem, "state_space", state_names)
    terminal = _limits.intersection(
        states,
        _limits.read_space(problem, "terminal_space", state_names),
        state_names,
        "state_space and terminal_space",
    )
    lower = _limits.read_varying_bound(problem, "lower", names)
    upper = _limits.read_varying_bound(problem, "upper", names)
    limits = _limits.HardLimits(states, terminal, controls, lower, upper)
    return Bounds(names, controls.lower, controls.upper), None if limits.is_trivial else limits


def read_bounds(problem: BaseProblem, group: _Group, count: int) -> Bounds:
    """Read the names and bounds of the `count` controls, constraints or path constraints."""
    names = _read_names(problem, group, count)
    lower = _read_bound(problem, group, "lower", count)
    upper = _read_bound(problem, group, "upper", count)
    for name, low, high in zip(names, lower, upper, strict=True):
        if low > high or low == np.inf or high == -np.inf:
            raise ProblemError(
                f"The bounds of {name!r} are crossed: {group}_lower is {low:g} and {group}_upper is {high:g}. "
                f"The lower one must not exceed the upper one."
            )
    return Bounds(names, lower, upper)


def _ordered_initial_state(problem: BaseProblem) -> Any:
    """Return the setting `initial_state`, with any labelled entries in the order of the states."""
    given = _read_required(problem, "initial_state", example="[0.0, 1.0]")
    declared_names = _declared_names(problem, "state")
    return order_initial_state(given, declared_names) if declared_names else given


def _read_initial_state(given: Any) -> tuple[Array, Law | None]:
    """Return the initial state `(n,)` and None; or, if it is random, a central value and its distribution."""
    if is_random(given):
        law = Law.of("initial_state", given)
        return law.examples[:, 0].copy(), law

    state = _as_vector("initial_state", given)
    if not np.isfinite(state).all():
        raise ProblemError(f"initial_state must be finite, not {state}.")
    return state, None


def _read_visible_states(problem: BaseProblem, state_names: tuple[str, ...]) -> Array | None:
    """Return the mask `(n,)` of the states that `policy_reads` lists, or None if the policy reads them all.

    The attribute counts as the setting only if it lists states. Anything else may be the user's own.
    """
    given = optional_attribute(problem, "policy_reads")
    indices = _listed_state_indices(given, state_names)
    if indices:
        visible = np.isin(np.arange(len(state_names)), indices)
        return None if visible.all() else visible

    resembles_setting = isinstance(given, list | tuple | set | range | np.ndarray | str | int)
    if resembles_setting and not is_read(type(problem), "policy_reads"):
        warn(
            f"policy_reads = {given!r:.60} is ignored, so the policy sees every state. List states by their indices, "
            f"from 0 to {len(state_names) - 1}, or by their names: {', '.join(state_names):.200}. "
            f"For none, set feedback = False.",
            UserWarning,
        )
    return None


def _listed_state_indices(given: Any, state_names: tuple[str, ...]) -> list[int]:
    """Return the indices of the states that `given` lists by name or by index. Return none if any entry is no state."""
    if isinstance(given, np.ndarray):
        entries = given.ravel().tolist()
    elif isinstance(given, list | tuple | set | frozenset | range):
        entries = list(given)
    elif isinstance(given, str):
        entries = [given]
    else:  # Not even a bare index counts, since it may be the user's count of how often a policy is read.
        return []

    n = len(state_names)
    indices = []
    for entry in entries:
        if isinstance(entry, str) and entry in state_names:
            indices.append(state_names.index(entry))
        elif isinstance(entry, numbers.Integral) and not isinstance(entry, bool) and -n <= int(entry) < n:
            indices.append(int(entry) % n)
        else:
            return []
    return indices


def _read_required(problem: BaseProblem, name: str, example: str) -> Any:
    """Return a setting that has no default. The error for a missing one shows the `example`."""
    # A property is read with no default, so that an AttributeError inside it reaches the user.
    value = getattr(problem, name) if hasattr(type(problem), name) else getattr(problem, name, None)
    if value is None:
        raise ProblemError(f"{type(problem).__name__} has no {name}. Give it one, as in `{name} = {example}`.")
    return value


def _read_dimension(problem: BaseProblem, name: str) -> int:
    """Return `control_dim` or `noise_dim` as a positive int."""
    value = getattr(problem, name)
    if np.size(value) == 1:
        value = np.asarray(value).item()
    dimension = whole_number(name, value, error=ProblemError)
    require_memory(_FLOATS_PER_DIMENSION * dimension, f"{name} = {dimension:,}", f"Lower {name}.")
    return dimension


def _read_bound(problem: BaseProblem, group: _Group, side: str, count: int) -> Array:
    """Return the "lower" or "upper" bounds `(count,)` of a group, with an infinity wherever that side is free."""
    name = f"{group}_{side}"
    free = np.inf if side == "upper" else -np.inf
    value = getattr(problem, name, None)
    if group == "path" and callable(value):
        raise ProblemError(
            f"{name} must be a number, or one for each column. Subtract a limit that varies in time within "
            f"path_constraint, as in `y - self.limit(t)`, and set {name} = 0."
        )

    declared_names = _declared_names(problem, group)
    if declared_names and not callable(value):
        value = by_name(value, declared_names, name, ProblemError)
    if group == "control" and _limits.is_varying(value):  # Only its constant entries are read here.
        value = [None if callable(entry) else entry for entry in value] if isinstance(value, list | tuple) else None
    if value is None:
        value = free
    elif isinstance(value, list | tuple):
        value = [free if entry is None else entry for entry in value]

    bound = _as_vector(name, value)
    if np.isnan(bound).any():
        raise ProblemError(f"{name} holds NaN. To leave a side free, use None or {free}.")
    if len(bound) not in (1, count):
        source_of_count = {
            "control": f"control_dim is {count}",
            "constraint": f"the constraint methods return {count} column(s)",
            "path": f"path_constraint returns {count} column(s)",
        }
        raise ProblemError(f"{name} has {len(bound)} entries, but {source_of_count[group]}. Make them agree.")
    return np.resize(bound, count)


def _as_vector(name: str, value: Any) -> Array:
    """Return the value of the setting `name`, a number or a flat list, as a new one-dimensional array of floats."""
    if callable(value) and takes(value, 0):
        raise ProblemError(f"{name} is a method, but must be a value. Put @property above it.")

    message = f"{name} must be a number or a flat list of numbers, not {{!r}}."
    try:
        array = np.asarray(value)
    except ValueError:  # The entries differ in length.
        raise ProblemError(message.format(value)) from None
    if array.dtype.kind not in "iuf" or array.ndim > 1 or array.size == 0:
        if name == "initial_state" and array.ndim == 2:
            message += " For observed starts, use socpkit.Samples."
        raise ProblemError(message.format(value))
    return np.array(array, dtype=float, ndmin=1)


def _declared_names(problem: BaseProblem, group: _Group) -> tuple[str, ...] | None:
    """Return the names that the problem gives to a group, or None. A single string is one name."""
    given = getattr(problem, f"{group}_names", None)
    if given is None:
        return None
    return tuple(str(name) for name in np.atleast_1d(np.asarray(given, dtype=object)))


def _read_names(problem: BaseProblem, group: _Group, count: int) -> tuple[str, ...]:
    """Return the `count` names of a group: the declared ones, or else defaults such as "u" or "y[0]" and "y[1]"."""
    names = _declared_names(problem, group)
    if names is None:
        stem = _DEFAULT_NAMES[group]
        return (stem,) if count == 1 else tuple(f"{stem}[{index}]" for index in range(count))
    if len(names) != count:
        noun = "path constraint" if group == "path" else group
        raise ProblemError(f"{group}_names has {len(names)} name(s), but the problem has {count} {noun}(s).")
    return names
