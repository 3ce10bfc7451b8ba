"""A problem's settings, read once, checked and put in one form."""

import numbers
from typing import Any

import attrs
import numpy as np

from socpkit._core.arguments import positive_number, takes, whole_number
from socpkit._core.errors import ProblemError, warn
from socpkit._core.labels import by_name
from socpkit._core.memory import require_memory
from socpkit._core.types import Array
from socpkit._storage.tags import saved, with_defaults
from socpkit.problems._base import Problem
from socpkit.problems._jumps import Jumps, read_jumps
from socpkit.problems._laws import Law, is_random
from socpkit.problems._spelling import is_read, optional
from socpkit.problems._starts import in_order_of

_FLOATS_PER_DIMENSION = 1000  # fewer than even one step on a few paths takes


@saved("bounds")
@attrs.frozen(eq=False)
class Bounds:
    """Named quantities, each between a lower and an upper bound that may be infinite."""

    names: tuple[str, ...]
    lower: Array
    upper: Array

    @property
    def _consistent(self) -> bool:
        return self.lower.shape == self.upper.shape == (len(self.names),)

    def __len__(self) -> int:
        return len(self.names)

    def clip(self, values: Array) -> Array:
        """Clip along the last axis."""
        return np.asarray(values).clip(self.lower, self.upper)

    def excess(self, values: Array) -> Array:
        """How far values lie above the upper bound (positive) or below the lower one (negative)."""
        return values - self.clip(values)

    def slack(self, values: Array) -> Array:
        """The distance to the nearer bound: negative where that is broken."""
        return np.minimum(self.upper - values, values - self.lower)

    def text(self, at: int) -> str:
        """The bounds of one quantity, written out."""
        lower, upper = self.lower[at], self.upper[at]
        if lower == upper:
            return f"= {upper:.6g}"
        if np.isinf(lower):
            return "free" if np.isinf(upper) else f"<= {upper:.6g}"
        return f">= {lower:.6g}" if np.isinf(upper) else f"[{lower:.6g}, {upper:.6g}]"


NO_BOUNDS = Bounds((), np.empty(0), np.empty(0))


@with_defaults
@attrs.frozen(eq=False)
class Settings:
    horizon: float
    initial_state: Array  # (n,): a central one, if it is random
    state_names: tuple[str, ...]
    noise_dim: int | None
    feedback: bool
    controls: Bounds
    start: Law | None = None  # of a random initial state
    jumps: tuple[Jumps, ...] = ()
    visible: Array | None = None  # (n,): which states a policy reads, unless it reads them all


def read_settings(problem: Problem) -> Settings:
    horizon = _numbers("horizon", _required(problem, "horizon", "1.0"))
    if horizon.size != 1:
        raise ProblemError(f"horizon must be one number, not {problem.horizon!r}.")
    given = _required(problem, "initial_state", "[0.0, 1.0]")
    if declared := _declared_names(problem, "state"):
        given = in_order_of(declared, given)
    start = Law.of("initial_state", given) if is_random(given) else None
    state = start.examples[:, 0].copy() if start else _numbers("initial_state", given)
    if not np.isfinite(state).all():
        raise ProblemError(f"initial_state must be finite, not {state}.")
    if not isinstance(problem.feedback, bool | np.bool_):
        raise ProblemError(f"feedback must be True or False, not {problem.feedback!r}.")
    names = _names(problem, "state", len(state))
    return Settings(
        horizon=positive_number("horizon", horizon.item(), ProblemError),
        initial_state=state,
        state_names=names,
        noise_dim=None if problem.noise_dim is None else _dimension(problem, "noise_dim"),
        feedback=bool(problem.feedback),
        controls=read_bounds(problem, "control", _dimension(problem, "control_dim")),
        start=start,
        jumps=read_jumps(problem),
        visible=_visible(problem, names) if problem.feedback else None,
    )


def _visible(problem: Problem, names: tuple[str, ...]) -> Array | None:
    """From `policy_reads`, which is ours only where it lists states."""
    given = optional(problem, "policy_reads")
    listed = list(given) if isinstance(given, list | tuple | set | frozenset | range) else [given]
    listed = given.ravel().tolist() if isinstance(given, np.ndarray) else listed
    places = [_place(entry, names) for entry in listed]
    if places and None not in places and not isinstance(given, numbers.Integral):  # a bare number may be a counter
        visible = np.isin(np.arange(len(names)), places)  # type: ignore[arg-type]
        return None if visible.all() else visible
    meant = isinstance(given, list | tuple | set | range | np.ndarray | str | int)
    if meant and not is_read(type(problem), "policy_reads"):
        warn(
            f"policy_reads = {given!r:.60} is ignored, so the policy sees every state. List states by their indices, "
            f"from 0 to {len(names) - 1}, or by their names: {', '.join(names):.200}. For none, set feedback = False.",
            UserWarning,
        )
    return None


def _place(entry: Any, names: tuple[str, ...]) -> int | None:
    if isinstance(entry, str):
        return names.index(entry) if entry in names else None
    whole = isinstance(entry, numbers.Integral) and not isinstance(entry, bool)
    return int(entry) % len(names) if whole and -len(names) <= entry < len(names) else None


def read_bounds(problem: Problem, what: str, count: int) -> Bounds:
    """The bounds and names of `count` controls or constraints."""
    names = _names(problem, what, count)
    lower, upper = _side(problem, what, "lower", count), _side(problem, what, "upper", count)
    for name, low, high in zip(names, lower, upper, strict=True):
        if low > high or low == np.inf or high == -np.inf:
            raise ProblemError(
                f"The bounds of {name!r} are crossed: {what}_lower is {low:g} and {what}_upper is {high:g}. "
                f"The lower one must not exceed the upper one."
            )
    return Bounds(names, lower, upper)


def _required(problem: Problem, name: str, example: str) -> Any:
    # A property is read bare, so that an AttributeError inside it keeps its traceback.
    value = getattr(problem, name) if hasattr(type(problem), name) else getattr(problem, name, None)
    if value is None:
        raise ProblemError(f"{type(problem).__name__} has no {name}. Give it one, as in `{name} = {example}`.")
    return value


def _dimension(problem: Problem, name: str) -> int:
    value = getattr(problem, name)
    count = whole_number(name, np.asarray(value).item() if np.size(value) == 1 else value, error=ProblemError)
    require_memory(_FLOATS_PER_DIMENSION * count, f"{name} = {count:,}", f"Lower {name}.")
    return count


def _numbers(name: str, value: Any) -> Array:
    if callable(value) and takes(value, 0):
        raise ProblemError(f"{name} is a method, but must be a value. Put @property above it.")
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not array.size:
        random = " For observed starts, use socpkit.Samples." * (name == "initial_state" and array.ndim == 2)
        raise ProblemError(f"{name} must be a number or a flat list of numbers, not {value!r}.{random}")
    return np.array(array, dtype=float, ndmin=1)


def _side(problem: Problem, what: str, side: str, count: int) -> Array:
    name, free = f"{what}_{side}", np.inf if side == "upper" else -np.inf
    value = getattr(problem, name, None)
    if what == "path" and callable(value):
        raise ProblemError(
            f"{name} must be a number, or one for each column. Subtract a limit that varies in time within "
            f"path_constraint, as in `y - self.limit(t)`, and set {name} = 0."
        )
    entries = value if isinstance(value, list | tuple) else [value]
    if what == "control" and any(callable(entry) and not takes(entry, 0) for entry in entries):
        raise ProblemError(
            f"{name} must be a number, or one for each control. For a limit that varies, such as a Table, return "
            f"`u - self.limit(t)` from path_constraint, and set path_{side} = 0. Or let u be the share of that limit."
        )
    if declared := _declared_names(problem, what):
        value = by_name(value, declared, name, ProblemError)
    if isinstance(value, list | tuple):
        value = [free if entry is None else entry for entry in value]
    bound = _numbers(name, free if value is None else value)
    if np.isnan(bound).any():
        raise ProblemError(f"{name} holds NaN. To leave a side free, use None or {free}.")
    if len(bound) not in (1, count):
        methods = "path_constraint returns" if what == "path" else "the constraint methods return"
        source = f"control_dim is {count}" if what == "control" else f"{methods} {count} column(s)"
        raise ProblemError(f"{name} has {len(bound)} entries, but {source}. Make them agree.")
    return np.resize(bound, count)


def _declared_names(problem: Problem, what: str) -> tuple[str, ...] | None:
    given = getattr(problem, f"{what}_names", None)
    return None if given is None else tuple(map(str, np.atleast_1d(np.asarray(given, dtype=object))))


def _names(problem: Problem, what: str, count: int) -> tuple[str, ...]:
    names = _declared_names(problem, what)
    if names is None:
        stem = {"state": "y", "control": "u", "path": "path_constraint"}.get(what, what)
        return (stem,) if count == 1 else tuple(f"{stem}[{index}]" for index in range(count))
    if len(names) != count:
        noun = "path constraint" if what == "path" else what
        raise ProblemError(f"{what}_names has {len(names)} name(s), but the problem has {count} {noun}(s).")
    return names
