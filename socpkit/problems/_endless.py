"""What a problem with no end date minimises, and the checks that only such a problem needs.

A problem with ``horizon = math.inf`` is *endless*. Its model describes one period, which then repeats, so the `horizon`
in its settings is the length of that period. With no `period`, it is one stage or one unit of time, and the data must
not depend on t. Nothing is paid at the end of a period, so the model has no terminal methods.
"""

import enum
import functools
from collections.abc import Callable, Iterable, Iterator

import attrs
import numpy as np

from socpkit._core.errors import NumericalError, ProblemError
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._tables.table import Table
from socpkit.problems._base import BaseProblem, defines
from socpkit.problems._breakpoints import MIN_STEP_FRACTION
from socpkit.problems._method import Method
from socpkit.problems._path_constraint import has_path_constraint
from socpkit.problems._settings import ProblemSettings
from socpkit.problems._shocks import ShockProcess

_PROBED_ROWS = 32  # states and controls, at which the data of two times are compared
# These hold every day of a year, and every day of a year of hours at two different hours.
_PROBED_STAGES = (*range(1, 400), *range(400, 9000, 11), 20_000, 100_000)
_PROBED_TIMES = np.geomspace(1e-6, 1e9, 1000)  # They lie 3.5% apart, in any unit of time.
_MOST_PROBED_SHOCKS = 400  # since a distribution is slow to build
_SAME_VALUE = 1e-9  # relative, to allow for rounding


class Criterion(enum.StrEnum):
    """What an endless problem minimises. Each value is its name in reports, and saved files hold those."""

    DISCOUNTED = "discounted total"
    UNTIL_END = "total until the path ends"
    LONG_RUN_MEAN = "long-run mean"


def infinite_cost_error(criterion: Criterion | None, subject: str = "The cost") -> NumericalError:
    """Return the error for a cost that has no finite total."""
    if criterion is Criterion.UNTIL_END:
        cause = "some paths never end, and keep paying or gaining. Set a discount, or change ends"
    elif criterion is Criterion.DISCOUNTED:
        cause = "it grows or falls faster than it is discounted. Discount more, or bound the states or the cost"
    else:
        cause = "even its long-run mean grows or falls without limit. Set a discount, or bound the states or the cost"
    return NumericalError(f"{subject} has no finite total: {cause}.")


def check_endless(problem: BaseProblem, settings: ProblemSettings) -> None:
    """Raise a `ProblemError` for a setting or a method that has no meaning without a final time."""
    running_cost = "stage_cost" if settings.discrete_time else "running_cost"
    running_constraint = "stage_constraint" if settings.discrete_time else "constraint"
    limits = settings.limits
    if not defines(problem, running_cost):
        mistake = f"terminal_cost is never paid. Define {running_cost}"
    elif defines(problem, "terminal_constraint"):
        mistake = f"terminal_constraint never applies. Remove it, and use {running_constraint}"
    elif limits is not None and not limits.terminal.same_as(limits.states):
        mistake = "terminal_space never applies. Remove it"
    elif not settings.discrete_time and settings.discount_rate == 0:
        mistake = (
            "a Problem needs a discount for its total to be finite. Set discount = socpkit.Discount(rate=...), or "
            "state a long-run mean as a DiscreteTimeProblem"
        )
    elif not settings.feedback:
        mistake = "the control must be a policy. Set feedback = True"
    elif settings.jumps:
        mistake = "jumps are not supported. State them in the shock of a DiscreteTimeProblem"
    elif has_path_constraint(problem):
        mistake = f"path_constraint is not supported. Use {running_constraint}, or a hard limit"
    else:
        return
    raise ProblemError(f"With horizon = math.inf, {mistake}.")


def check_tables_repeat(tables: Iterable[Table], period: float) -> None:
    """Raise a `ProblemError` for a table whose rows beyond the first period differ from those within it."""
    for table in tables:
        last = table.times[-1]
        margin = MIN_STEP_FRACTION * period  # A row is read just after its start, where rounding cannot miss it.
        if last < period - margin:
            continue
        within = table.times[(table.times >= 0) & (table.times < period - margin)]
        times = np.concatenate([table.times[table.times >= period - margin], within + period]) + margin
        times = times[times <= last + margin]
        values = np.reshape(table(times), (len(times), -1))
        first_values = np.reshape(table(times % period), values.shape)
        tolerance = _SAME_VALUE * np.abs(values).max() + 2 * MIN_STEP_FRACTION * np.ptp(table.values)
        differs = (np.abs(values - first_values) > tolerance).any(axis=1)
        if differs.any():
            raise ProblemError(
                f"The data do not repeat with period = {period:g}: at t = {times[differs].min() - margin:g}, {table!r} "
                f"differs from its first period. Set period to the length of the table, or cut that to one period."
            )


def check_stationary(methods: Iterable[Method], settings: ProblemSettings, tables: Iterable[Table]) -> None:
    """Raise a `ProblemError` if a method, a bound or the shock of a problem with no period depends on t."""
    row_times = [t for table in tables for t in table.times[table.times > 0].tolist()]
    if settings.discrete_time:
        times = sorted({*_PROBED_STAGES, *map(int, np.ceil(row_times))})
    else:
        times = sorted({*_PROBED_TIMES.tolist(), *row_times})

    for name, read in _data_that_may_vary(methods, settings):
        first = read(0)
        for t in times[:_MOST_PROBED_SHOCKS] if name == "shock" else times:
            try:
                is_same = np.allclose(read(t), first, rtol=_SAME_VALUE, atol=0, equal_nan=True)
            except LookupError:  # It looks its data up by t.
                is_same = False
            if not is_same:
                raise ProblemError(
                    f"{name} differs between t = 0 and t = {t:g}, but the problem has no end and no period. Set period "
                    f"to the time after which the data repeat. Otherwise make what changes a state, or set a horizon."
                )


def _data_that_may_vary(
    methods: Iterable[Method], settings: ProblemSettings
) -> Iterator[tuple[str, Callable[[float], Array]]]:
    """Yield the name of each part that reads t, and a function from t to its values at some fixed points."""
    rng = generator(0, Stream.PROBE)
    state_space, control_space = settings.spaces
    states = state_space.scattered(settings.initial_state, rng, _PROBED_ROWS)
    controls = control_space.scattered(settings.controls.clip(np.zeros(len(settings.controls))), rng, _PROBED_ROWS)
    if settings.limits is not None:
        controls = control_space.nearest(controls.clip(*settings.limits.control_bounds(0, states)))
        for bound in settings.limits.varying_bounds:
            if bound.reads_time:
                yield bound.name, functools.partial(bound, states=states)

    uncapped = attrs.evolve(settings, horizon=2.0 * max(_PROBED_TIMES))  # A method's t is capped at its horizon.
    for method in methods:
        if method.reads_time:
            x = method.with_jump_sizes(np.vstack([states, controls]))
            yield method.name, functools.partial(attrs.evolve(method, settings=uncapped), x=x)

    if settings.shocks is not None and settings.shocks.varies:
        shocks = ShockProcess(settings.shocks.given)  # The model's own would keep every stage that is tried.
        normals = 2 * rng.standard_normal((shocks.at(0).width, _PROBED_ROWS))
        yield "shock", lambda t: shocks.at(int(t)).from_normals(normals)
