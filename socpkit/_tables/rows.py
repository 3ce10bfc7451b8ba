"""Rows in order of time, with no time repeated and no value missing."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from socpkit._core.types import Array
from socpkit._tables.column import Column
from socpkit._tables.options import Options

# Given two rows with the same time, advice on another column that tells them apart.
RepeatAdvice: TypeAlias = Callable[[int, int], str]


def tidied(
    times: Array, values: Array, columns: Sequence[Column], options: Options, advice: RepeatAdvice = lambda *_: ""
) -> tuple[Array, Array]:
    """`values` is `(rows, columns)`, with NaN in the gaps. `columns` are the times' and then the values'."""
    for column, entries in zip(columns[1:], values.T, strict=True):
        _check_values(entries, column, options)
    order = np.argsort(times, kind="stable")
    is_new = np.append(True, times[order][1:] > times[order][:-1])
    if options.repeats is None and not is_new.all():
        at = int(is_new.argmin())
        first, second = order[at - 1 : at + 1].tolist()
        raise columns[0].error_at(
            second,
            f'repeats the time of {columns[0].row_label(first)}. {advice(first, second)}Remove one, or pass repeats="first", '
            f'"last" or "mean". If the clocks went back there, name the time zone, as in zone="Europe/Berlin".',
        )
    _check_order(times, order, is_new, columns[0], options)
    starts = np.flatnonzero(is_new)
    merged = np.column_stack([_merged(entries, starts, options.repeats) for entries in values[order].T])
    times = times[order][starts]
    first_row = 0
    for column, entries in zip(columns[1:], merged.T, strict=True):
        if np.isnan(entries[0]) and options.gaps == "fill":
            first_known = int(np.isnan(entries).argmin())
            if first_known == 0 or times[first_known] > 0:  # gaps that end by t = 0 need no value
                cure = "Give it a value, start later with origin=, or pass a number for all gaps, as in gaps=0."
                raise column.error_at(int(order[0]), f"is a gap with no earlier value to fill it. {cure}")
            first_row = max(first_row, first_known)
        _fill(times, entries, options)
    return times[first_row:], merged[first_row:]


def _check_values(entries: Array, column: Column, options: Options) -> None:
    if np.isinf(entries).any():
        raise column.error_at(int(np.isinf(entries).argmax()), "is not finite. Give a finite number.")
    if options.gaps is None and (count := np.isnan(entries).sum()):
        raise column.error_at(
            int(np.isnan(entries).argmax()),
            f'is a gap{f", the first of {count:,}" if count > 1 else ""}. Give it a value, pass gaps="fill" to bridge '
            f"it from the rows around, or pass a number for it, as in gaps=0.",
        )


def _check_order(times: Array, order: Array, is_new: Array, column: Column, options: Options) -> None:
    steps = np.diff(times[np.sort(order[is_new])])
    newest_first = (steps < 0).sum() > (steps > 0).sum()
    if not options.sort and (astray := steps > 0 if newest_first else steps < 0).any():
        before, at = np.sort(order[is_new])[astray.argmax() :][:2].tolist()
        raise column.error_at(
            at,
            f"is out of order after {column.quoted(before)} in {column.row_label(before)}. Correct it, or pass sort=True.",
        )


def _merged(entries: Array, starts: Array, repeats: str | None) -> Array:
    """One value for each time, from those of its rows that have one."""
    if len(starts) == len(entries):
        return entries
    known = ~np.isnan(entries)
    if repeats == "mean":
        counts = np.add.reduceat(known, starts, dtype=float)
        return np.add.reduceat(np.where(known, entries, 0), starts) / np.where(counts, counts, np.nan)
    pick, nowhere = (np.minimum, len(entries)) if repeats == "first" else (np.maximum, -1)
    return np.append(entries, np.nan)[pick.reduceat(np.where(known, np.arange(len(entries)), nowhere), starts)]


def _fill(times: Array, entries: Array, options: Options) -> None:
    """In place. "fill" gives what the table would be at that time without the row."""
    if not (gaps := np.isnan(entries)).any():
        return
    if options.gaps != "fill":
        entries[gaps] = options.gaps
    elif options.kind == "linear":
        entries[gaps] = np.interp(times[gaps], times[~gaps], entries[~gaps])
    else:
        entries[:] = entries[~gaps][np.cumsum(~gaps) - 1]
