"""Stage 5: put the rows in order of time, with no time repeated and no value missing.

A table needs strictly increasing times and finite values. Rows that run from newest to oldest are simply reversed.
Anything else that falls short is refused, unless an option says what to do: `sort` for rows out of order, `repeats` for
a time that comes twice, and `gaps` for a missing value. Repeats are merged before gaps are filled, so a gap in one of
two repeated rows takes the value of the other.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from socpkit._core.types import Array
from socpkit._tables.column import Column
from socpkit._tables.options import Options

# Given the indices of two rows with the same time, this returns sentences on an option that would tell them apart.
RepeatAdvice: TypeAlias = Callable[[int, int], str]


def tidy_rows(
    times: Array,
    values: Array,
    time_column: Column,
    value_columns: Sequence[Column],
    options: Options,
    advice_on_repeat: RepeatAdvice = lambda first, second: "",
) -> tuple[Array, Array]:
    """Return the times and values of the finished table, which may have fewer rows.

    `times` is `(rows,)` in model time, and `values` is `(rows, columns)` with NaN in the gaps. The columns of cells are
    only for error messages.
    """
    for column, series in zip(value_columns, values.T, strict=True):
        _check_values(series, column, options)

    order = np.argsort(times, kind="stable")
    sorted_times = times[order]
    is_new_time = np.append(True, sorted_times[1:] > sorted_times[:-1])
    if options.repeats is None:
        _check_no_repeats(order, is_new_time, time_column, advice_on_repeat)
    if not options.sort:
        _check_monotonic(times, np.sort(order[is_new_time]), time_column)

    group_starts = np.flatnonzero(is_new_time)
    times = sorted_times[group_starts]
    values = np.column_stack([_merge_repeats(series, group_starts, options.repeats) for series in values[order].T])

    first_kept = 0
    for column, series in zip(value_columns, values.T, strict=True):
        if options.gaps == "fill" and np.isnan(series[0]):
            first_kept = max(first_kept, _count_leading_gaps(times, series, column, int(order[0])))
        _fill_gaps(times, series, options)
    return times[first_kept:], values[first_kept:]


def _check_values(series: Array, column: Column, options: Options) -> None:
    """Raise at an infinite value, and at a gap unless the option `gaps` is given."""
    is_infinite = np.isinf(series)
    if is_infinite.any():
        raise column.error_at_first(is_infinite, "is not finite. Give a finite number.")
    is_gap = np.isnan(series)
    if options.gaps is None and is_gap.any():
        gap_count = is_gap.sum()
        complaint = f"is a gap, the first of {gap_count:,}." if gap_count > 1 else "is a gap."
        cure = (
            'Give it a value, pass gaps="fill" to bridge it from the rows around, or pass a number for it, as in '
            "gaps=0."
        )
        raise column.error_at_first(is_gap, f"{complaint} {cure}")


def _check_no_repeats(order: Array, is_new_time: Array, column: Column, advice_on_repeat: RepeatAdvice) -> None:
    """Raise at the earliest time that comes twice. `order` sorts the rows, and `is_new_time` is in that order."""
    if is_new_time.all():
        return
    rank = int(is_new_time.argmin())
    first = int(order[rank - 1])
    second = int(order[rank])
    raise column.error_at(
        second,
        f"repeats the time of {column.row_label(first)}. {advice_on_repeat(first, second)}Remove one, or pass "
        f'repeats="first", "last" or "mean". If the clocks went back there, name the time zone, as in '
        f'zone="Europe/Berlin".',
    )


def _check_monotonic(times: Array, rows: Array, column: Column) -> None:
    """Raise at the first step against the direction of most steps. `rows` are those where each time first comes."""
    steps = np.diff(times[rows])
    is_newest_first = (steps < 0).sum() > (steps > 0).sum()
    is_against = steps > 0 if is_newest_first else steps < 0
    if is_against.any():
        step = is_against.argmax()
        previous = column.quoted_with_row(int(rows[step]))
        raise column.error_at(int(rows[step + 1]), f"is out of order after {previous}. Correct it, or pass sort=True.")


def _merge_repeats(series: Array, group_starts: Array, repeats: str | None) -> Array:
    """Return one value for each distinct time, from those of its rows that are not gaps, or NaN if all are.

    `series` is in order of time, and `group_starts` has the index at which each distinct time begins.
    """
    row_count = len(series)
    if len(group_starts) == row_count:
        return series
    is_known = ~np.isnan(series)
    if repeats == "mean":
        counts = np.add.reduceat(is_known, group_starts, dtype=float)
        sums = np.add.reduceat(np.where(is_known, series, 0), group_starts)
        return sums / np.where(counts > 0, counts, np.nan)

    # A gap gets an index that every real one beats. That is `row_count` or -1, and both point at the appended NaN.
    indices = np.arange(row_count)
    if repeats == "first":
        chosen = np.minimum.reduceat(np.where(is_known, indices, row_count), group_starts)
    else:
        chosen = np.maximum.reduceat(np.where(is_known, indices, -1), group_starts)
    return np.append(series, np.nan)[chosen]


def _count_leading_gaps(times: Array, series: Array, column: Column, earliest_row: int) -> int:
    """Return how many gaps begin a series. Nothing can fill them, so they must be over by t = 0, and are dropped."""
    is_gap = np.isnan(series)
    first_known = int(is_gap.argmin())
    if is_gap.all() or times[first_known] > 0:
        cure = "Give it a value, start later with origin=, or pass a number for all gaps, as in gaps=0."
        raise column.error_at(earliest_row, f"is a gap with no earlier value to fill it. {cure}")
    return first_known


def _fill_gaps(times: Array, series: Array, options: Options) -> None:
    """Fill the gaps of a series in place. With "fill", each gets what the table would give if its row were absent."""
    is_gap = np.isnan(series)
    if not is_gap.any():
        return
    is_known = ~is_gap
    if options.gaps != "fill":
        series[is_gap] = options.gaps
    elif options.kind == "linear":
        series[is_gap] = np.interp(times[is_gap], times[is_known], series[is_known])
    else:
        latest_known = np.cumsum(is_known) - 1
        series[:] = series[is_known][latest_known]
