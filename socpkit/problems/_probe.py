"""Try a problem's methods on a small batch, to find mistakes before any real work."""

import itertools
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from socpkit._core.arguments import takes
from socpkit._core.errors import ProblemError
from socpkit._core.types import Array
from socpkit.problems._base import RUNNING_METHODS, TERMINAL_METHODS, Problem, defines
from socpkit.problems._instants import find_instants
from socpkit.problems._jumps import example_sizes
from socpkit.problems._method import Method, as_numbers
from socpkit.problems._path import has_path_constraint
from socpkit.problems._settings import NO_BOUNDS, Bounds, Settings, read_bounds


def probe(problem: Problem, settings: Settings) -> tuple[dict[str, Method], Bounds]:
    """The methods that the problem defines, and the bounds of its constraints."""
    n = len(settings.initial_state)
    if not (defines(problem, "running_cost") or defines(problem, "terminal_cost")):
        raise ProblemError("The problem has no cost. Define running_cost, terminal_cost or both.")
    methods = {
        name: bind(problem, name, (1,), settings)
        for name in RUNNING_METHODS + TERMINAL_METHODS
        if defines(problem, name)
    }
    methods["drift"].shape = (n,)
    methods["diffusion"].shape = (n,) if settings.noise_dim is None else (n, settings.noise_dim)
    sizes = {n, len(settings.controls), settings.noise_dim}
    constraints = _read_constraints(problem, methods, _batch(settings, sizes))
    x = _batch(settings, {*sizes, len(constraints)})
    for method in methods.values():
        _check_precision(method, _first_call(method, x), x)
        _check_paths_are_separate(method, settings.horizon / 3, x)
    return methods, constraints


def probe_path(problem: Problem, settings: Settings, grids: Iterable[Any]) -> tuple[dict[str, Method], Bounds, Array]:
    """The path constraint, if there is one; its bounds; and any single instants at which it applies."""
    if not has_path_constraint(problem):
        return {}, NO_BOUNDS, np.zeros(0)
    method, sizes = (
        bind(problem, "path_constraint", (1,), settings),
        {len(settings.initial_state), len(settings.controls)},
    )
    count = _columns([method], _batch(settings, {*sizes}))
    _check_precision(method, _first_call(method, x := _batch(settings, {*sizes, count})), x)
    _check_paths_are_separate(method, settings.horizon / 3, x)
    return {method.name: method}, read_bounds(problem, "path", count), find_instants(method, x, grids)


def probe_jump(problem: Problem, settings: Settings) -> Method | None:
    if not settings.jumps:
        return None
    n, sizes = len(settings.initial_state), example_sizes(settings.jumps)
    method = Method("jump", problem.jump, (n,), settings, terminal=False, sizes=sizes)
    x = method.completed(_batch(settings, {n, len(settings.controls), len(sizes)}))
    _check_precision(method, method.call(0.0, x), x)
    _check_paths_are_separate(method, settings.horizon / 3, x)
    return method


def bind(problem: Problem, name: str, shape: tuple[int, ...], settings: Settings, adjoint: bool = False) -> Method:
    terminal = name.startswith("terminal")
    arguments = (["y"] if terminal else ["t", "y", "u"]) + ["adjoint"] * adjoint
    function = getattr(problem, name)
    if not takes(function, len(arguments)):
        raise ProblemError(f"{name} must be a method of the form `def {name}(self, {', '.join(arguments)})`.")
    return Method(name, function, shape, settings, terminal)


def _batch(settings: Settings, sizes: set[int | None]) -> Array:
    """Distinct points near the start, in a number that no dimension of the problem shares."""
    rows = next(count for count in itertools.count(7) if count not in sizes)
    start, controls = settings.initial_state, settings.controls
    shifts = np.sin(np.arange(1, rows + 1) * np.arange(1, len(start) + len(controls) + 1)[:, None]) ** 2
    states = start[:, None] + 0.01 * np.where(start == 0, 1, -start)[:, None] * shifts[: len(start)]
    rest = controls.clip(np.zeros(len(controls)))
    room = np.where(rest < controls.upper, np.minimum(controls.upper - rest, 1), -np.minimum(rest - controls.lower, 1))
    return np.vstack([states, rest[:, None] + 0.1 * room[:, None] * shifts[len(start) :]])


def _read_constraints(problem: Problem, methods: dict[str, Method], x: Array) -> Bounds:
    given = [method for name, method in methods.items() if name.endswith("constraint")]
    bounds = [bound for bound in (problem.constraint_lower, problem.constraint_upper) if bound is not None]
    if given and not bounds:
        raise ProblemError(f"{given[0].name} has no bound. Set constraint_lower, constraint_upper or both.")
    if bounds and not given:
        raise ProblemError(
            "constraint_lower or constraint_upper is set, but there is no constraint. "
            "Define constraint or terminal_constraint, or remove the bound."
        )
    if not given:
        return NO_BOUNDS
    return read_bounds(problem, "constraint", _columns(given, x))


def _columns(given: list[Method], x: Array) -> int:
    """Of methods that share them, whose shapes are set to that."""
    # Two batch sizes tell k columns from an outer product that happens to be k wide.
    count = 1
    for method in given:
        shape, other = (as_numbers(method.name, _first_call(method, rows)).shape for rows in (x, np.hstack([x, x])))
        if len(shape) == 2 and shape[1] == other[-1]:
            count = shape[1]
            break
    for method in given:
        method.shape = (count,)
        method(0.0, np.hstack([x, x]) if x.shape[1] == count else x)
    return count


def _first_call(method: Method, x: Array) -> Any:
    """Call a method, and explain the exceptions that come from a misreading of our conventions."""
    try:
        return method.call(0.0, x)
    except (TypeError, ValueError, IndexError) as error:
        if (wanted := _working_control_dim(method, x)) is not None:
            raise ProblemError(
                f"{method.name} needs at least {wanted} controls, but control_dim is {len(x) - method.state_dim}. "
                f"Set control_dim."
            ) from error
        if "matmul" in str(error):
            error.add_note(f"{method.name} gets one state in each row of y: write A @ y as y @ A.T.")
        if "values to unpack" in str(error):
            error.add_note(f"{method.name} gets y as (paths, n) and u as (paths, m): unpack columns from y.T and u.T.")
        raise


def _working_control_dim(method: Method, x: Array) -> int | None:
    for extra in range(1, 0 if method.terminal else method.state_dim + 16):
        try:
            result = method.call(0.0, np.vstack([x, np.repeat(x[-1:], extra, axis=0)]))
        except Exception:  # the caller raises the first exception instead
            continue
        if x.shape[1] not in np.shape(result):
            raise ProblemError(
                f"{method.name} reads one path only: y[:, 0] is the first state, and y[0] is the first path."
            )
        return len(x) - method.state_dim + extra
    return None


def _check_precision(method: Method, result: Any, x: Array) -> None:
    single = isinstance(result, np.ndarray) and result.dtype in (np.float32, np.float16)
    if single and result.shape[:1] == x.shape[1:] and (result != result[0]).any():
        raise ProblemError(f"{method.name} returns {result.dtype}, too coarse to differentiate. Compute in float64.")


def _check_paths_are_separate(method: Method, t: float, x: Array) -> None:
    """A path's value must not depend on the other paths, on its position, or on chance."""
    copying = attrs.evolve(method, copies=True)
    expected = np.broadcast_to(copying(t, x), (*method.shape, x.shape[1]))
    order = np.r_[np.arange(x.shape[1] - 1, 0, -1), 1, 1, 2]
    first = method(t, x)
    kept = first.copy()
    method(t, x[:, ::-1])
    method.copies |= not np.array_equal(first, kept, equal_nan=True)
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    if not np.allclose(copying(t, x[:, order]), expected[..., order], rtol=1e-9, atol=1e-12 * size, equal_nan=True):
        raise ProblemError(
            f"{method.name} mixes paths: its value for one path changed with the other rows of the batch. "
            f"Sum with axis=1, index states as y[:, 0] and not y[0], and draw no random numbers. "
            f"For a variance or a quantile over the paths, use one of socpkit.measures."
        )
