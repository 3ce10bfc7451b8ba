"""`Table`, a function of time that is made from rows of data.

This module holds the finished rows and evaluates them. Reading and checking them is the work of `pipeline`. A user's
methods call a table at every step of every iteration, so a call with one time avoids NumPy, and uses `bisect` on Python
floats.

Two things tie tables to the time grid. `record_table_calls` finds which tables a problem's methods call, so that steps
can end at their rows. And where a step spans several rows all the same, a table that is called with a `TimeInStep`
returns its mean over that step.
"""

import bisect
import contextlib
import contextvars
import datetime
import os
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit._tables.files.contents import open_csv, open_workbook
from socpkit._tables.options import Options
from socpkit._tables.pipeline import TableRows, rows_from_arrays, rows_from_file
from socpkit._tables.time_in_step import ManyTimes, TimeInStep

# While `record_table_calls` is active in this thread, the tables that have been called, by their ids.
_CALLED_TABLES: contextvars.ContextVar[dict[int, "Table"] | None] = contextvars.ContextVar("tables", default=None)


class Table:
    """A function of time, made from rows of data such as a tariff or a weather record.

    Call it as `table(t)` in any method of a problem. The steps of the time grid then end at its rows. A table cannot be
    changed, and two tables are equal if their rows, kind, unit and origin are.

    Parameters
    ----------
    times : array_like of shape (rows,)
        When each row starts. These are numbers in the model's time, or else dates, clock times or durations, as text
        or as the types of Python, NumPy and pandas. They may be uneven, and may run from newest to oldest.
    values : array_like of shape (rows,) or (rows, columns)
        The value of each row. NaN, `None` and masked entries are gaps.
    kind : {"step", "linear"}, default "step"
        In a step table, row i holds from `times[i]` until the next row. A linear table joins its rows by straight
        lines. In both, the last row holds onward.
    unit : {"s", "min", "h", "d", "week", "year"}, optional
        The unit of the model's time. Dates, clock times and durations need it. A year is 365.25 days. Words such as
        "hours" are understood too.
    origin : str or date, optional
        The date of t = 0, which is by default that of the earliest row. Clock times count from its time of day, or
        without it from midnight.
    zone : str or tzinfo, optional
        The time zone, such as "Europe/Berlin", of the dates that have no offset from UTC. With neither a zone nor
        offsets, every day has 24 hours.
    dates : {"dmy", "mdy", "ymd", "excel", "unix", "clock", "months", "numbers"}, optional
        How to read times that are ambiguous.

        - "dmy", "mdy" and "ymd" give the order of the day, month and year, as in 03/04/2026 or 13042026.
        - "excel" reads a spreadsheet's count of days.
        - "unix" reads seconds, milliseconds, microseconds or nanoseconds since 1970.
        - "clock" reads text such as 7.30 or 0730 as hours and minutes.
        - "months" reads 202604, 04.2026 or Jan-26 as a month and its year.
        - "numbers" reads what looks like a date or a clock time as model time.
    gaps : "fill" or float, optional
        What to put in a gap. With "fill", it gets the value that the table would have if the row were absent. A column
        may then begin with gaps only if it has a value by t = 0, and the table starts at that value.
    repeats : {"first", "last", "mean"}, optional
        Which value to keep for a time that comes more than once.
    sort : bool, default False
        Whether the rows may be in any order.

    Raises
    ------
    ProblemError
        If the data are faulty or ambiguous, and no option settles it. The message names the row, counted from 0, and
        the option that would.
    OptionError
        If an option has a bad value, or if dates come without a `unit`.

    See Also
    --------
    Table.from_csv : Read a table from a CSV file.
    Table.from_excel : Read a table from a workbook.
    Table.from_series : Make a table from pandas data.

    Notes
    -----
    To be used in a problem, a table must start by t = 0, and all the problem's dated tables must have the same `origin`
    and `unit`.

    If the argument `times` of `solve` makes a step span several rows, `table(t)` gives their mean over that step. This
    needs the method's own `t`, and not one that is computed from it, such as `t % 24`.

    Examples
    --------
    >>> import socpkit
    >>> tariff = socpkit.Table([0, 7, 22], [0.18, 0.32, 0.18])
    >>> tariff(7.5)
    0.32
    >>> tariff([0, 12, 23]).tolist()
    [0.18, 0.32, 0.18]

    A table may have several columns, and may be given dates.

    >>> dates = ["2026-04-13 00:00", "2026-04-13 12:00"]
    >>> weather = socpkit.Table(dates, [[4, 0], [10, 600]], kind="linear", unit="h")
    >>> weather(6.0).tolist()
    [7.0, 300.0]
    """

    __slots__ = ("__weakref__", "_is_linear", "_options", "_rows", "_time_view", "_unit", "_value_view")

    def __init__(
        self,
        times: Any,
        values: ArrayLike,
        kind: str = "step",
        *,
        unit: str | None = None,
        origin: Any = None,
        zone: str | datetime.tzinfo | None = None,
        dates: str | None = None,
        gaps: str | float | None = None,
        repeats: str | None = None,
        sort: bool = False,
    ) -> None:
        options = Options(
            kind=kind, unit=unit, origin=origin, zone=zone, dates=dates, gaps=gaps, repeats=repeats, sort=sort
        )
        self._set_rows(rows_from_arrays(times, values, options), kind, options.unit, options)

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        time: str | int | Sequence[str | int] | None = None,
        values: str | int | Sequence[str | int] | None = None,
        *,
        decimal: str | None = None,
        missing: str | float | Sequence[str | float] = (),
        delimiter: str | None = None,
        encoding: str | None = None,
        **options: Any,
    ) -> Self:
        """Read a table from a CSV file.

        The file may have titles above its header, and comments, totals and notes among or below its rows. Its
        encoding, delimiter, decimal mark and form of dates are found from its contents, where those leave no doubt.

        Parameters
        ----------
        path : str or path-like
            The file. It holds one table, of at most 5,000,000 rows and 250 MB.
        time : str, int or list of them, optional
            The column of times, by name in any case and spacing, or by number from 0. It is by default the first. A
            list joins columns, such as a date and a clock time, or a year, a month, a day, an hour and a minute.
        values : str, int or list of them, optional
            One column gives a table of floats, and a list gives one of arrays `(columns,)`. The default is all the
            other named columns of numbers, except those in `where` and one that holds the end of each row.
        decimal : {".", ","}, optional
            The decimal mark, for numbers such as 1,250 that do not show it.
        missing : str, float or list of them, optional
            More marks of a gap, such as -999. An empty cell, NaN, n/a and the like are always gaps.
        delimiter : str, optional
            The character between cells. By default it is a comma, a semicolon, a tab, a bar or spaces.
        encoding : str, optional
            The name of a codec, such as "cp1250". A byte order mark in the file overrides it.
        **options
            The options of `Table`, from `kind` to `sort`, and three more:

            - `label` is "start" or "end", and says which end of its row each time marks. If it is left out, times are
              starts, and a file whose times seem to be ends, as under "Hour Ending", is refused.
            - `periods` is a length that divides a day, as text such as "30min" or as a timedelta. The last time column
              then numbers the periods of each local day from 1. With `zone`, a day on which the clocks change has
              fewer or more of them.
            - `where` is a dict such as `{"area": "DK2"}`. Only the rows that hold these values are kept. A list of
              values allows any of them.

        Returns
        -------
        Table
            Its `times` are the starts of the rows, whatever `label` is.

        Raises
        ------
        ProblemError
            If the file cannot be read, or is faulty or ambiguous. The message names the line of the file, the cell and
            the option that settles it.
        OptionError
            If an option is unknown or has a bad value, or if dates come without a `unit`.

        Examples
        --------
        >>> import pathlib
        >>> import tempfile
        >>> import socpkit
        >>> lines = ["Winter tariff", "Hour;Price", "0;0,18", "7;0,32", "22;0,18"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "tariff.csv")
        ...     with path.open("w") as file:
        ...         for line in lines:
        ...             print(line, file=file)
        ...     tariff = socpkit.Table.from_csv(path, time="hour", values="price")
        >>> tariff.times.tolist(), tariff.values.tolist()
        ([0.0, 7.0, 22.0], [0.18, 0.32, 0.18])
        """
        if "sheet" in options:
            raise OptionError("A CSV file has no sheets. Leave out sheet=, or read a workbook with Table.from_excel.")
        checked = Options.from_keywords(
            time=time,
            values=values,
            decimal=decimal,
            missing=missing,
            delimiter=delimiter,
            encoding=encoding,
            **options,
        )
        return cls._from_rows(rows_from_file(path, checked, open_csv), checked.kind, checked.unit, checked)

    @classmethod
    def from_excel(
        cls,
        path: str | os.PathLike[str],
        sheet: str | int = 0,
        time: str | int | Sequence[str | int] | None = None,
        values: str | int | Sequence[str | int] | None = None,
        *,
        decimal: str | None = None,
        missing: str | float | Sequence[str | float] = (),
        **options: Any,
    ) -> Self:
        """Read a table from one sheet of an Excel workbook.

        The sheet is read as `from_csv` would read it if it were saved as CSV, but numbers keep all their digits, and
        the cells of numbers and dates need no `decimal` or `dates`. This needs openpyxl, from the extra `excel`.

        Parameters
        ----------
        path : str or path-like
            The workbook, in the format .xlsx or .xlsm. Neither it nor an unpacked sheet may be larger than 250 MB.
        sheet : str or int, default 0
            The sheet, by name in any case and spacing, or by number from 0. Hidden sheets and charts are not counted.
        time : str, int or list of them, optional
            The column of times, as in `from_csv`. Numbers count from the first column that is not empty.
        values : str, int or list of them, optional
            The columns of values, as in `from_csv`.
        decimal : {".", ","}, optional
            The decimal mark of numbers that are stored as text. It has no effect on other numbers.
        missing : str, float or list of them, optional
            More marks of a gap, such as -999 or "#DIV/0!". An empty cell, #N/A and the like are always gaps.
        **options
            The options of `Table`, from `kind` to `sort`, and `label`, `periods` and `where` as in `from_csv`.

        Returns
        -------
        Table
            Its `times` are the starts of the rows, whatever `label` is.

        Raises
        ------
        ProblemError
            If the workbook cannot be read or has no such sheet, or if the table is faulty or ambiguous. The message
            names the file, the sheet, the row, the column and the option that settles it.
        OptionError
            If an option is unknown or has a bad value, or if dates come without a `unit`.
        ImportError
            If openpyxl is not installed.

        Examples
        --------
        >>> import pathlib
        >>> import tempfile
        >>> import openpyxl
        >>> import socpkit
        >>> workbook = openpyxl.Workbook()
        >>> winter = workbook.create_sheet("Winter")
        >>> for row in [["Hour", "Price"], [0, 0.18], [7, 0.32], [22, 0.18]]:
        ...     winter.append(row)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "tariff.xlsx")
        ...     workbook.save(path)
        ...     tariff = socpkit.Table.from_excel(path, "Winter", time="hour", values="price")
        >>> tariff.times.tolist(), tariff.values.tolist()
        ([0.0, 7.0, 22.0], [0.18, 0.32, 0.18])
        """
        for name in ("delimiter", "encoding"):
            if name in options:
                raise OptionError(f"A workbook has no {name}. Leave out {name}=, or read text with Table.from_csv.")
        checked = Options.from_keywords(
            sheet=sheet, time=time, values=values, decimal=decimal, missing=missing, **options
        )
        return cls._from_rows(rows_from_file(path, checked, open_workbook), checked.kind, checked.unit, checked)

    @classmethod
    def from_series(cls, series: Any, **options: Any) -> Self:
        """Make a table from a pandas Series or DataFrame whose index holds the times.

        Parameters
        ----------
        series : pandas.Series or pandas.DataFrame
            The values, of shape `(rows,)` or `(rows, columns)`. A period in the index stands for its start.
        **options
            The options of `Table`, such as `kind` and `unit`.

        Returns
        -------
        Table
            The same table as `Table(series.index, series, **options)`.

        Raises
        ------
        ProblemError
            If the data are faulty or ambiguous.
        OptionError
            If `series` is not from pandas, if an option has a bad value, or if dates come without a `unit`.
        """
        if not (hasattr(series, "index") and hasattr(series, "to_numpy")):
            raise OptionError(
                f"from_series takes a pandas Series or DataFrame, not a {type(series).__name__}. "
                f"For lists and arrays, use Table(times, values)."
            )
        return cls(series.index, series, **options)

    @property
    def times(self) -> Array:
        """The start of each row in model time, as a read-only array `(rows,)` that strictly increases."""
        return self._rows.times

    @property
    def values(self) -> Array:
        """The value of each row, as a read-only array `(rows,)` or `(rows, columns)`."""
        return self._rows.values

    @property
    def kind(self) -> str:
        """How the table runs between its rows: "step" or "linear"."""
        return "linear" if self._is_linear else "step"

    @property
    def origin(self) -> datetime.datetime | None:
        """The date of t = 0, with its offset from UTC if that is known, or `None` if the table was given no date."""
        return self._rows.origin

    @property
    def unit(self) -> str | None:
        """The unit of the model's time under its standard name, such as "h", or `None` if none was given."""
        return self._unit

    def __call__(self, t: ArrayLike) -> Any:
        """Return the table's value at one time, or at each of an array of times.

        Parameters
        ----------
        t : float or array_like
            Model time. Before the first row that row holds, and after the last row that one does.

        Returns
        -------
        float or ndarray
            For one time, a float, or an array `(columns,)` if the table has columns. For an array of times, the shape
            of `t` comes in front of that.

        Raises
        ------
        OptionError
            If `t` is not a number, as when it is a date.
        """
        called_tables = _CALLED_TABLES.get()
        if called_tables is not None:
            called_tables[id(self)] = self
        if isinstance(t, ManyTimes):
            return t.looked_up(self)
        if not isinstance(t, float | int):
            return self._evaluate_array(t)
        if type(t) is TimeInStep:
            mean = self._mean_over_step(*t.step)
            if mean is not None:
                return mean

        times = self._time_view
        values = self._value_view
        row = bisect.bisect_right(times, t, 1) - 1  # The search begins at 1, so that an early time gets row 0.
        if self._is_linear and row + 1 < len(times) and t > times[row]:
            fraction = (float(t) - times[row]) / (times[row + 1] - times[row])
            return values[row] + fraction * (values[row + 1] - values[row])
        value = values[row]
        return value if type(value) is float else value.copy()

    def _evaluate_array(self, t: ArrayLike) -> Any:
        """Return the values at times of any shape, with the table's columns along a last axis."""
        query = np.asarray(t)
        if query.dtype.kind not in "iuf":
            raise OptionError(f"A table takes the model's time, a number, not {t!r:.80}. Give the time since t = 0.")
        times = self.times
        values = self.values
        rows = np.searchsorted(times[1:], query, side="right")
        result = values.take(rows, axis=0)
        if self._is_linear:
            next_rows = np.minimum(rows + 1, len(times) - 1)
            lengths = np.where(next_rows > rows, times[next_rows] - times[rows], 1)  # The last row has no length.
            fractions = np.asarray((query.clip(times[0], times[-1]) - times[rows]) / lengths)
            if values.ndim == 2:
                fractions = fractions[..., None]
            result = result + fractions * (values[next_rows] - result)
        return result if result.ndim else float(result)

    def _mean_over_step(self, start: float, stop: float) -> Any:
        """Return the mean from `start` to `stop`, or `None` if no row starts strictly between them."""
        first_inside = bisect.bisect_right(self._time_view, start)
        first_beyond = bisect.bisect_left(self._time_view, stop)
        if first_beyond <= first_inside:
            return None
        # Between these edges the table is constant or linear, so the midpoint rule is exact.
        edges = np.concatenate([[start], self.times[first_inside:first_beyond], [stop]])
        midpoints = (edges[1:] + edges[:-1]) / 2
        mean = np.diff(edges) @ self._evaluate_array(midpoints) / (edges[-1] - edges[0])
        return mean if mean.ndim else float(mean)

    @classmethod
    def _from_rows(cls, rows: TableRows, kind: str, unit: str | None, options: Options) -> Self:
        """Return a table of rows that have been checked already."""
        table = cls.__new__(cls)
        table._set_rows(rows, kind, unit, options)
        return table

    def _set_rows(self, rows: TableRows, kind: str, unit: str | None, options: Options) -> None:
        """Fill a new table. `options` are kept only to read a file that replaces it, and may have another `kind`."""
        times = _immutable_copy(rows.times)
        values = _immutable_copy(rows.values)
        self._rows = rows._replace(times=times, values=values)
        self._is_linear = kind == "linear"
        self._unit = unit
        self._options = options
        # A memoryview gives Python floats, as a list would, without a second copy of the rows.
        self._time_view: Any = times.data
        self._value_view: Any = values.data if values.ndim == 1 else values

    def __getstate__(self) -> tuple[Any, ...]:
        rows = self._rows
        return rows.times, rows.values, rows.origin, self.kind, self._unit, self._options, rows.zone, rows.offsets_vary

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        times, values, origin, kind, unit, options, *clock = state  # An earlier release kept no clock.
        self._set_rows(TableRows(times, values, origin, *clock), kind, unit, options)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Table):
            return NotImplemented
        if (self.kind, self.unit, self.origin) != (other.kind, other.unit, other.origin):
            return False
        return np.array_equal(self.times, other.times) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash((self.kind, self.values.shape, self._time_view[0], self._time_view[-1]))

    def __repr__(self) -> str:
        span = f"t from {self._time_view[0]:g} to {self._time_view[-1]:g}"
        if self.unit is not None:
            span += f" {self.unit}"
        if self.origin is not None:
            span += f" since {self.origin}"
        return f"Table({self.kind}, values {self.values.shape}, {span})"


@contextlib.contextmanager
def record_table_calls() -> Iterator[dict[int, Table]]:
    """Yield a dict that collects, by their ids, the tables that are called within the block."""
    called_tables: dict[int, Table] = {}
    token = _CALLED_TABLES.set(called_tables)
    try:
        yield called_tables
    finally:
        _CALLED_TABLES.reset(token)


def _immutable_copy(floats: Array) -> Array:
    """Return a copy that lies in a `bytes` object. Unlike a read-only array, it cannot be made writeable again."""
    return np.frombuffer(floats.tobytes()).reshape(floats.shape)
