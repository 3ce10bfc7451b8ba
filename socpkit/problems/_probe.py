"""Try a problem's methods on a small batch of points, to learn their shapes and to find mistakes early.

`Model.of` calls the three `probe` functions before any real work. They wrap each of the user's methods in a `Method`,
count the columns of the constraints, and raise a `ProblemError` with a cure for the usual mistakes: a wrong shape, too
few controls, single precision, or a value that mixes the paths.

A batch x `(n + m, paths)` stacks n states over m controls. Its number of paths differs from every dimension of the
problem, so that a result with its axes mixed up cannot have the right shape by accident.
"""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._core.arguments import takes
from socpkit._core.errors import ProblemError
from socpkit._core.types import Array
from socpkit.problems._base import RUNNING_METHODS, TERMINAL_METHODS, BaseProblem, defines
from socpkit.problems._discrete_time import DiscreteTimeProblem
from socpkit.problems._instants import find_instants
from socpkit.problems._jumps import example_sizes
from socpkit.problems._method import Method, as_numbers
from socpkit.problems._path_constraint import has_path_constraint
from socpkit.problems._settings import NO_BOUNDS, Bounds, ProblemSettings, read_bounds


class ProbeTuning(NamedTuple):
    """The constants of the trial calls.

    Attributes
    ----------
    min_paths : int
        The least number of paths in a batch. It is small, and yet unlikely to be the size of an array in the model.
    state_spread : float
        The states of a batch lie within this fraction of the initial state, and so most likely in the model's domain.
    control_spread : float
        The controls of a batch lie within this distance of the one nearest zero, or less if the bounds are closer.
    max_extra_controls : int
        A method that raises an error is tried with up to n plus this many more controls, in case it needs them.
    mixing_rtol, mixing_atol : float
        A path's value may change by this much when the other rows change, relative to itself and to the largest value.
        Matrix products round differently in different rows.
    """

    min_paths: int = 7
    state_spread: float = 0.01
    control_spread: float = 0.1
    max_extra_controls: int = 15
    mixing_rtol: float = 1e-9
    mixing_atol: float = 1e-12


TUNING = ProbeTuning()


def probe(problem: BaseProblem, settings: ProblemSettings) -> tuple[dict[str, Method], Bounds]:
    """Return the problem's drift, diffusion, costs and constraints by name, and the bounds of its constraints."""
    if not (defines(problem, "running_cost") or defines(problem, "terminal_cost")):
        raise ProblemError("The problem has no cost. Define running_cost, terminal_cost or both.")
    n = len(settings.initial_state)
    m = len(settings.controls)
    d = settings.noise_dim

    # The constraints start with one column, like the costs, until their columns have been counted.
    shapes = {"drift": (n,), "diffusion": (n,) if d is None else (n, d)}
    methods = {
        name: bind(problem, name, shapes.get(name, (1,)), settings)
        for name in RUNNING_METHODS + TERMINAL_METHODS
        if defines(problem, name)
    }
    constraints = read_constraints(problem, methods, make_batch(settings, avoid=(n, m, d)))

    x = make_batch(settings, avoid=(n, m, d, len(constraints)))
    for method in methods.values():
        check_method(method, x)
    return methods, constraints


def probe_path(
    problem: BaseProblem, settings: ProblemSettings, grids: Iterable[Any]
) -> tuple[dict[str, Method], Bounds, Array]:
    """Return the path constraint by name, its bounds, and the single instants at which it applies.

    All three are empty if there is no path constraint. `grids` holds the user's options `steps` and `times`.
    """
    if not has_path_constraint(problem):
        return {}, NO_BOUNDS, np.zeros(0)
    n = len(settings.initial_state)
    m = len(settings.controls)

    method = bind(problem, "path_constraint", (1,), settings)
    columns = _set_column_count([method], make_batch(settings, avoid=(n, m)))

    x = make_batch(settings, avoid=(n, m, columns))
    check_method(method, x)
    instants = np.zeros(0) if settings.discrete_time else find_instants(method, x, grids)
    return {method.name: method}, read_bounds(problem, "path", columns), instants


def probe_jump(problem: BaseProblem, settings: ProblemSettings) -> Method | None:
    """Return the problem's method `jump`, or None if no jump can arrive."""
    if not settings.jumps:
        return None
    n = len(settings.initial_state)
    m = len(settings.controls)

    method = Method("jump", problem.jump, (n,), settings, terminal=False, sizes=example_sizes(settings.jumps))
    x = method.with_jump_sizes(make_batch(settings, avoid=(n, m, len(settings.jumps))))
    _check_precision(method, method.call(0.0, x), x)
    _check_paths_are_separate(method, x)
    return method


def bind(
    problem: BaseProblem, name: str, shape: tuple[int, ...], settings: ProblemSettings, adjoint: bool = False
) -> Method:
    """Wrap the problem's method `name`, whose value on one path has this shape, after checking its signature.

    `adjoint` marks a supplied derivative that takes weights as its last argument.
    """
    terminal = name.startswith("terminal")
    arguments = ["y"] if terminal else ["t", "y", "u"]
    if adjoint:
        arguments.append("adjoint")
    function = getattr(problem, name)
    if not takes(function, len(arguments)):
        raise ProblemError(f"{name} must be a method of the form `def {name}(self, {', '.join(arguments)})`.")
    return Method(name, function, shape, settings, terminal)


def check_method(method: Method, x: Array) -> None:
    """Raise a `ProblemError` if the method shows a common mistake at the points x `(n + m, paths)`."""
    _check_precision(method, _call_with_advice(method, x), x)
    _check_paths_are_separate(method, method.with_jump_sizes(x))


def make_batch(settings: ProblemSettings, avoid: Collection[int | None]) -> Array:
    """Return distinct points `(n + m, paths)` near the start, where `paths` is none of the numbers to `avoid`."""
    paths = TUNING.min_paths
    while paths in avoid:
        paths += 1
    start = settings.initial_state
    bounds = settings.controls
    n = len(start)
    m = len(bounds)

    # These fractions lie in (0, 1). They look random, but need no generator.
    fractions = np.sin(np.arange(1, paths + 1) * np.arange(1, n + m + 1)[:, None]) ** 2

    # Each state moves towards zero, or up from zero. So one that must lie in [0, 1] stays there.
    state_direction = np.where(start == 0, 1, -start)
    states = start[:, None] + TUNING.state_spread * state_direction[:, None] * fractions[:n]

    # Each control moves up from the value nearest zero, or down if that is its upper bound.
    idle = bounds.clip(np.zeros(m))
    room_above = np.minimum(bounds.upper - idle, 1)
    room_below = np.minimum(idle - bounds.lower, 1)
    control_direction = np.where(idle < bounds.upper, room_above, -room_below)
    controls = idle[:, None] + TUNING.control_spread * control_direction[:, None] * fractions[n:]
    if settings.limits is not None:
        states = settings.limits.states.nearest(states)
        controls = settings.limits.controls.nearest(controls.clip(*settings.limits.control_bounds(0, states)))
    return np.vstack([states, controls])


def read_constraints(problem: BaseProblem, methods: dict[str, Method], x: Array) -> Bounds:
    """Return the bounds of the constraints, and set the shapes of `constraint` and `terminal_constraint` to match."""
    constraint_methods = [method for name, method in methods.items() if name.endswith("constraint")]
    has_bound = problem.constraint_lower is not None or problem.constraint_upper is not None
    if not constraint_methods:
        if has_bound:
            running_name = "stage_constraint" if isinstance(problem, DiscreteTimeProblem) else "constraint"
            raise ProblemError(
                "constraint_lower or constraint_upper is set, but there is no constraint. "
                f"Define {running_name} or terminal_constraint, or remove the bound."
            )
        return NO_BOUNDS
    if not has_bound:
        name = constraint_methods[0].name
        raise ProblemError(f"{name} has no bound. Set constraint_lower, constraint_upper or both.")
    return read_bounds(problem, "constraint", _set_column_count(constraint_methods, x))


def _set_column_count(methods: list[Method], x: Array) -> int:
    """Count the columns that these methods must share, give each method that shape, and return the count."""
    doubled = np.hstack([x, x])
    columns = 1
    for method in methods:
        shape = as_numbers(method.name, _call_with_advice(method, x)).shape
        doubled_shape = as_numbers(method.name, _call_with_advice(method, doubled)).shape
        # True columns stay the same on more paths. Those of an accidental outer product (paths, paths) do not.
        if len(shape) == 2 and shape[1] == doubled_shape[-1]:
            columns = shape[1]
            break

    for method in methods:
        method.shape = (columns,)
        points = method.with_jump_sizes(doubled if x.shape[1] == columns else x)
        method(0.0, points)  # This raises the error for a method that disagrees.
    return columns


def _call_with_advice(method: Method, x: Array) -> Any:
    """Return the method's unchecked result at t = 0. Explain an exception that comes from a misread convention."""
    try:
        return method.call(0.0, method.with_jump_sizes(x))
    except (TypeError, ValueError, IndexError) as error:
        needed = _controls_needed(method, x)
        if needed is not None:
            raise ProblemError(
                f"{method.name} needs at least {needed} controls, but control_dim is {len(x) - method.state_dim}. "
                f"Set control_dim."
            ) from error
        # These are the words of NumPy and of Python, which have no exception types for such mistakes.
        if "matmul" in str(error):
            error.add_note(f"{method.name} gets one state in each row of y: write A @ y as y @ A.T.")
        if "used as indices must be of integer" in str(error) and method.settings.limits is not None:
            raise ProblemError(
                f"{method.name} indexes with floats. States and controls are floats even where their space is "
                f"discrete: write table[y[:, 0].astype(int)]."
            ) from error
        if isinstance(error, IndexError) and method.sizes is not None:
            error.add_note(
                f"{method.name} gets floats y (paths, {method.state_dim}), u (paths, {len(x) - method.state_dim}) and "
                f"shock (paths, {len(method.sizes)}). Check those sizes, and control_dim."
            )
        if "values to unpack" in str(error):
            error.add_note(f"{method.name} gets y as (paths, n) and u as (paths, m): unpack columns from y.T and u.T.")
        raise


def _controls_needed(method: Method, x: Array) -> int | None:
    """Return the least number of controls with which a failing method works, or None if more controls do not help."""
    if method.terminal or method.sizes is not None:
        return None
    n = method.state_dim
    for extra in range(1, n + TUNING.max_extra_controls + 1):
        widened = np.vstack([x, np.repeat(x[-1:], extra, axis=0)])
        try:
            result = method.call(0.0, widened)
        except Exception:  # The caller raises the first exception instead.
            continue
        if x.shape[1] not in np.shape(result):
            raise ProblemError(
                f"{method.name} reads one path only: y[:, 0] is the first state, and y[0] is the first path."
            )
        return len(widened) - n
    return None


def _check_precision(method: Method, result: Any, x: Array) -> None:
    """Raise a `ProblemError` for a result in less than double precision, unless it is the same on all paths."""
    if not isinstance(result, np.ndarray) or result.dtype not in (np.float32, np.float16):
        return
    has_row_for_each_path = result.shape[:1] == x.shape[1:]
    if has_row_for_each_path and (result != result[0]).any():
        raise ProblemError(f"{method.name} returns {result.dtype}, too coarse to differentiate. Compute in float64.")


def _check_paths_are_separate(method: Method, x: Array) -> None:
    """Raise a `ProblemError` if a path's value depends on the other paths, on its position, or on chance.

    Also switch on `method.copies` if the method reuses the array that it returns.
    """
    t = method.settings.horizon / 3  # At t = 0 or the horizon, a factor of t or of the time left might hide the fault.
    paths = x.shape[1]
    copying_method = attrs.evolve(method, copies=True)
    expected = np.broadcast_to(copying_method(t, x), (*method.shape, paths))

    if _reuses_its_result(method, t, x):
        method.copies = True

    # Reverse the paths, drop the first and repeat two others. That changes any sum, mean or position.
    order = np.concatenate([np.arange(paths - 1, 0, -1), [1, 1, 2]])
    actual = copying_method(t, x[:, order])
    largest = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    atol = TUNING.mixing_atol * largest
    if not np.allclose(actual, expected[..., order], rtol=TUNING.mixing_rtol, atol=atol, equal_nan=True):
        raise ProblemError(
            f"{method.name} mixes paths: its value for one path changed with the other rows of the batch. "
            f"Sum with axis=1, index states as y[:, 0] and not y[0], and draw no random numbers. "
            f"For a variance or a quantile over the paths, use one of socpkit.measures."
        )


def _reuses_its_result(method: Method, t: float, x: Array) -> bool:
    """Return whether a second call of the method overwrites the result of the first."""
    result = method(t, x)
    snapshot = result.copy()
    method(t, x[:, ::-1])
    return not np.array_equal(result, snapshot, equal_nan=True)
