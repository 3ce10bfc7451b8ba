"""The rows of a table, from a file or from arrays."""

import datetime
import os
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.errors import OptionError, ProblemError
from socpkit._core.types import Array
from socpkit._tables.column import Column
from socpkit._tables.ends import check_not_ends
from socpkit._tables.files.sheet import CsvSheet, read_sheet
from socpkit._tables.floats import convert_to_floats, read_numbers
from socpkit._tables.joining import as_whole_numbers, joined, one_column
from socpkit._tables.options import Options
from socpkit._tables.periods import check_not_numbered, period_starts
from socpkit._tables.reading import read_times
from socpkit._tables.rows import tidied
from socpkit._tables.stamps import Stamps, placeholder_rows
from socpkit._tables.times import model_times
from socpkit._tables.typical import in_one_year


class Rows(NamedTuple):
    times: Array
    values: Array
    origin: datetime.datetime | None


def from_file(path: Any, options: Options) -> Rows:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must name a CSV file, not {path!r:.80}. For pandas, use Table.from_series.")
    sheet = read_sheet(os.fsdecode(path), options)
    time, stamps = _file_times(sheet, options)
    values = np.column_stack([read_numbers(column, options, sheet.decimal_mark_for) for column in sheet.value_columns])
    is_placeholder = placeholder_rows(stamps, np.isnan(values).all(axis=1), options)
    if is_placeholder.any() and not is_placeholder.all():
        kept = np.flatnonzero(~is_placeholder)
        sheet = sheet.subset(kept.tolist())
        time = time.subset(kept.tolist())
        stamps = stamps.subset(kept)
        values = values[kept]
    times, origin = model_times(stamps, time, options)
    times, values = tidied(times, values, [time, *sheet.value_columns], options, sheet.advice_on_repeat)
    is_single = values.shape[1] == 1 and not isinstance(options.values, tuple)
    return Rows(times, values[:, 0] if is_single else values, origin)


def _file_times(sheet: CsvSheet, options: Options) -> tuple[Column, Stamps]:
    """The time columns as one, and what they say."""
    columns = list(map(as_whole_numbers, sheet.time_columns)) if len(sheet.time_columns) > 1 else sheet.time_columns
    if options.periods:
        return joined(columns), period_starts(columns, options)
    check_not_numbered(columns, options)
    time = one_column(columns, options)
    stamps = in_one_year(read_times(time, options, sheet.decimal_mark_for), time, options)
    check_not_ends(stamps, columns, options)
    return time, stamps


def from_arrays(times: Any, values: Any, options: Options) -> Rows:
    cells, entries = _sequence("times", times), np.asarray(_sequence("values", values))
    if np.ndim(cells[0]) or entries.ndim > 2 or len(cells) != len(entries) or not entries.size:
        raise ProblemError(
            f"A table needs times (rows,), and values (rows,) or (rows, columns), not {np.shape(cells)} and "
            f"{entries.shape}. Give one time for each row of values."
        )
    grid = entries.reshape(len(entries), -1)
    names = getattr(values, "columns", range(grid.shape[1]) if entries.ndim == 2 else ["values"])
    columns = [Column("'times'", cells), *(Column(repr(name), each) for name, each in zip(names, grid.T, strict=True))]
    found, origin = model_times(read_times(columns[0], options), columns[0], options)
    found, grid = tidied(
        found, np.column_stack([convert_to_floats(column) for column in columns[1:]]), columns, options
    )
    return Rows(found, grid if entries.ndim == 2 else grid[:, 0], origin)


def _sequence(name: str, given: Any) -> Any:
    """Something that is indexed by position, and that keeps the time zone if pandas holds it."""
    if isinstance(given, np.ma.MaskedArray):
        given = np.where(np.ma.getmaskarray(given), np.array(None), given.data)
    try:
        is_dated = hasattr(getattr(given, "dtype", None), "tz") or hasattr(getattr(given, "dtype", None), "freq")
        found = getattr(given, "array", given) if is_dated else np.asarray(given)
    except ValueError:
        raise ProblemError(f"A table's {name} have rows of unequal length. Give each row the same number.") from None
    if not (found.ndim and len(found)):
        raise ProblemError(f"A table's {name} must be a list or an array with at least one row, not {given!r:.80}.")
    return found
