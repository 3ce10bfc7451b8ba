"""Run the stages that turn a file, or a pair of arrays, into the rows of a table.

`rows_from_file` serves `Table.from_csv` and `Table.from_excel`, and `rows_from_arrays` serves `Table` itself. The two
differ in how they come by their columns. From there both read the values as floats and the times as timestamps, convert
those to model time, and tidy the rows.
"""

import datetime
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.errors import OptionError, ProblemError
from socpkit._core.types import Array
from socpkit._tables.column import Column
from socpkit._tables.files.grid import Contents
from socpkit._tables.files.sheet import read_sheet
from socpkit._tables.floats import convert_to_floats, read_numbers
from socpkit._tables.model_time.conversion import to_model_time
from socpkit._tables.options import Options
from socpkit._tables.tidying import tidy_rows
from socpkit._tables.timestamps.any_column import read_times
from socpkit._tables.timestamps.file_columns import read_file_times
from socpkit._tables.timestamps.record import Timestamps
from socpkit._tables.timestamps.zones import find_placeholder_rows


class TableRows(NamedTuple):
    """The data of a finished table.

    Attributes
    ----------
    times : array (rows,)
        The start of each row in model time, strictly increasing.
    values : array (rows,) or (rows, columns)
        Finite floats.
    origin : datetime or None
        The date of t = 0, if there is one.
    zone : tzinfo or None
        The time zone of the dates, if the user or the data named one.
    offsets_vary : bool
        Whether the dates were written with different offsets from UTC, as where the clocks change.
    """

    times: Array
    values: Array
    origin: datetime.datetime | None
    zone: datetime.tzinfo | None = None
    offsets_vary: bool = False


def _with_clock(rows: TableRows, stamps: Timestamps, options: Options) -> TableRows:
    """Return the rows with what is known of their local clock, by which they may later be cut into days."""
    offsets = np.zeros(0) if stamps.utc_offsets is None else stamps.utc_offsets
    offsets_vary = len(np.unique(offsets[~np.isnan(offsets)])) > 1
    return rows._replace(zone=options.zone or stamps.zone, offsets_vary=offsets_vary)


def rows_from_file(path: Any, options: Options, open_file: Callable[[str, Options], Contents]) -> TableRows:
    """Return the rows of a file. One column of values gives `(rows,)`, unless the option `values` is a list."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(
            f"path must name a CSV file or a workbook, not {path!r:.80}. For pandas, use Table.from_series."
        )
    sheet = read_sheet(open_file(os.fsdecode(path), options), options)
    # The times are read first, so that a fault in them is reported before any in the values.
    stamps, time_column = read_file_times(sheet.time_columns, options, sheet.decimal_mark_for)
    values = np.column_stack([read_numbers(column, options, sheet.decimal_mark_for) for column in sheet.value_columns])

    is_placeholder = find_placeholder_rows(stamps, np.isnan(values).all(axis=1), options)
    if is_placeholder.any() and not is_placeholder.all():
        kept = np.flatnonzero(~is_placeholder)
        sheet = sheet.subset(kept.tolist())
        time_column = time_column.subset(kept.tolist())
        stamps = stamps.subset(kept)
        values = values[kept]

    times, origin = to_model_time(stamps, time_column, options)
    times, values = tidy_rows(times, values, time_column, sheet.value_columns, options, sheet.advice_on_repeat)
    if values.shape[1] == 1 and not isinstance(options.values, tuple):
        values = values[:, 0]
    return _with_clock(TableRows(times, values, origin), stamps, options)


def rows_from_arrays(given_times: Any, given_values: Any, options: Options) -> TableRows:
    """Return the rows for times `(rows,)` and values `(rows,)` or `(rows, columns)`, as lists, NumPy or pandas."""
    time_cells = _as_array("times", given_times)
    value_cells = np.asarray(_as_array("values", given_values))
    if (
        np.ndim(time_cells[0]) > 0
        or value_cells.ndim > 2
        or len(time_cells) != len(value_cells)
        or not value_cells.size
    ):
        raise ProblemError(
            f"A table needs times (rows,), and values (rows,) or (rows, columns), not {np.shape(time_cells)} and "
            f"{value_cells.shape}. Give one time for each row of values."
        )
    time_column = Column("'times'", time_cells)
    value_columns = _split_into_columns(value_cells, given_values)

    stamps = read_times(time_column, options)
    times, origin = to_model_time(stamps, time_column, options)
    values = np.column_stack([convert_to_floats(column) for column in value_columns])
    times, values = tidy_rows(times, values, time_column, value_columns, options)
    if value_cells.ndim == 1:
        values = values[:, 0]
    return _with_clock(TableRows(times, values, origin), stamps, options)


def _as_array(name: str, given: Any) -> Any:
    """Return an argument as an array that is indexed by position, with `None` for each masked entry.

    Zoned dates and periods stay in an array of pandas, because NumPy has no dtype for them.
    """
    if isinstance(given, np.ma.MaskedArray):
        given = np.where(np.ma.getmaskarray(given), np.array(None), given.data)
    dtype = getattr(given, "dtype", None)
    needs_pandas = hasattr(dtype, "tz") or hasattr(dtype, "freq")
    try:
        array = getattr(given, "array", given) if needs_pandas else np.asarray(given)
    except ValueError:
        raise ProblemError(f"A table's {name} have rows of unequal length. Give each row the same number.") from None
    if array.ndim == 0 or len(array) == 0:
        raise ProblemError(f"A table's {name} must be a list or an array with at least one row, not {given!r:.80}.")
    return array


def _split_into_columns(cells: Array, given_values: Any) -> list[Column]:
    """Return the columns of `cells`, which have the names of a data frame if they came from one."""
    grid = cells.reshape(len(cells), -1)
    default_names = range(grid.shape[1]) if cells.ndim == 2 else ["values"]
    names = getattr(given_values, "columns", default_names)
    return [Column(repr(name), column_cells) for name, column_cells in zip(names, grid.T, strict=True)]
