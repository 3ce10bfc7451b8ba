"""A function of time, from rows of data."""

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
from socpkit._tables.instant import Instant
from socpkit._tables.options import Options
from socpkit._tables.pipeline import TableRows, rows_from_arrays, rows_from_file

_READ: contextvars.ContextVar[dict[int, "Table"] | None] = contextvars.ContextVar("tables", default=None)


class Table:
    """A function of t, from `times` `(rows,)` and `values` `(rows,)` or `(rows, columns)`.

    In a "step" table row i holds from `times[i]` to the next; a "linear" one joins its rows by lines. The last row
    holds onward. Dates, clock times and durations need the `unit` of the model's time, such as "h". `origin` is the
    date of t = 0, by default the earliest row's.

    What is ambiguous or faulty is refused, unless an option settles it: `zone` names the time zone of dates without an
    offset, `dates` is "dmy", "mdy", "ymd", "excel", "unix", "clock", "months" or "numbers", `gaps` is "fill" or a
    number, `repeats` is "first", "last" or "mean", and `sort` allows rows in any order.
    """

    __slots__ = ("__weakref__", "_keys", "_linear", "_numbers", "_options", "_rows", "_unit")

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
        self.__setstate__((*rows_from_arrays(times, values, options), kind, options.unit, options))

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

        Parameters
        ----------
        path : str or path
            The file. It may have titles above its header, and notes below its rows.
        time : str, int or list, optional
            The column of times, by name or by number from 0. It is by default the first. A list joins columns, such
            as a date and a clock time, or a year, a month, a day, an hour and a minute.
        values : str, int or list, optional
            One column gives a table of floats, and a list gives one of `(columns,)`. The default is all the other
            columns of numbers, except one that holds the end of each row.
        decimal, delimiter, encoding : str, optional
            These are found from the file if they are left out.
        missing : str, float or list, optional
            More marks of a gap, such as -999.
        **options
            The options of `Table`, such as `kind` and `unit`, and the three below.

        Returns
        -------
        Table
            Its times are the starts of the rows.

        Other Parameters
        ----------------
        label : {"start", "end"}, optional
            The end of its row that each time marks. If it is left out, times are starts, and a file whose times seem
            to be ends, as under "Hour Ending", is refused.
        periods : str or timedelta, optional
            A length such as "30min". The last time column then numbers the periods of each local day from 1. With
            `zone`, a day on which the clocks change has fewer or more of them.
        where : dict, optional
            Only the rows that hold these values are kept, as in `{"area": "DK2"}`. A list allows any of its values.

        Raises
        ------
        ProblemError
            If the file is faulty or ambiguous. The message names the row, the cell and the option that settles it.
        OptionError
            If an option is unknown or has a bad value, or if dates come without a `unit`.
        """
        form: dict[str, Any] = {"decimal": decimal, "missing": missing, "delimiter": delimiter, "encoding": encoding}
        given = Options.from_keywords(time=time, values=values, **form, **options)
        return cls._of(rows_from_file(path, given), given.kind, given.unit, given)

    @classmethod
    def from_series(cls, series: Any, **options: Any) -> Self:
        """From a pandas Series `(rows,)` or DataFrame `(rows, columns)`, whose index holds the times.

        `options` are those of `Table`, such as `kind` and `unit`.
        """
        if not (hasattr(series, "index") and hasattr(series, "to_numpy")):
            raise OptionError(
                f"from_series takes a pandas Series or DataFrame, not a {type(series).__name__}. "
                f"For lists and arrays, use Table(times, values)."
            )
        return cls(series.index, series, **options)

    @classmethod
    def _of(cls, rows: TableRows, kind: str, unit: str | None, options: Options) -> Self:
        table = cls.__new__(cls)
        table.__setstate__((*rows, kind, unit, options))
        return table

    @property
    def times(self) -> Array:
        """`(rows,)` in model time, strictly increasing and read-only."""
        return self._rows.times

    @property
    def values(self) -> Array:
        """`(rows,)` or `(rows, columns)`, read-only."""
        return self._rows.values

    @property
    def kind(self) -> str:
        return "linear" if self._linear else "step"

    @property
    def origin(self) -> datetime.datetime | None:
        """The date of t = 0, with its offset from UTC if that is known. `None` for a table without dates."""
        return self._rows.origin

    @property
    def unit(self) -> str | None:
        return self._unit

    def __call__(self, t: ArrayLike) -> Any:
        """A float or `(columns,)`. For an array of times, the same for each. Before the first row, that row holds."""
        if (read := _READ.get()) is not None:
            read[id(self)] = self
        if not isinstance(t, float | int):
            return self._at_each(t)
        keys, numbers = self._keys, self._numbers
        if type(t) is Instant and (inside := self._inside(*t.step)).stop > inside.start:
            return self._mean(np.r_[t.step[0], self.times[inside], t.step[1]])
        row = bisect.bisect_right(keys, t, 1) - 1
        if self._linear and row + 1 < len(keys) and t > keys[row]:
            share = (float(t) - keys[row]) / (keys[row + 1] - keys[row])
            return numbers[row] + share * (numbers[row + 1] - numbers[row])
        value = numbers[row]
        return value if type(value) is float else value.copy()

    def _inside(self, start: float, stop: float) -> slice:
        return slice(bisect.bisect_right(self._keys, start), bisect.bisect_left(self._keys, stop))

    def _mean(self, ticks: Array) -> Any:
        """Over times between which it is constant or linear."""
        mean = np.diff(ticks) @ self._at_each((ticks[1:] + ticks[:-1]) / 2) / (ticks[-1] - ticks[0])
        return mean if mean.ndim else float(mean)

    def _at_each(self, t: ArrayLike) -> Any:
        if (at := np.asarray(t)).dtype.kind not in "iuf":
            raise OptionError(f"A table takes the model's time, a number, not {t!r:.80}. Give the time since t = 0.")
        times, values = self.times, self.values
        rows = np.searchsorted(times[1:], at, side="right")
        found = values.take(rows, axis=0)
        if self._linear:
            after = np.minimum(rows + 1, len(times) - 1)
            spans = np.where(after > rows, times[after] - times[rows], 1)
            shares = np.asarray((at.clip(times[0], times[-1]) - times[rows]) / spans)
            found = found + (shares if values.ndim == 1 else shares[..., None]) * (values[after] - found)
        return found if found.ndim else float(found)

    def __getstate__(self) -> tuple[Any, ...]:
        return *self._rows, self.kind, self._unit, self._options

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        times, values, origin, kind, unit, options = state
        # An array over bytes cannot be made writeable again.
        times, values = (np.frombuffer(each.tobytes()).reshape(each.shape) for each in (times, values))
        self._rows, self._linear = TableRows(times, values, origin), kind == "linear"
        self._unit: str | None = unit
        self._options: Options = options
        # A memoryview gives Python floats, as a list would, without a second copy of the rows.
        self._keys: Any = times.data
        self._numbers: Any = values.data if values.ndim == 1 else values

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Table):
            return NotImplemented
        alike = (self.kind, self.unit, self.origin) == (other.kind, other.unit, other.origin)
        return alike and np.array_equal(self.times, other.times) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash((self.kind, self.values.shape, self._keys[0], self._keys[-1]))

    def __repr__(self) -> str:
        span = f"t from {self._keys[0]:g} to {self._keys[-1]:g}{f' {self.unit}' if self.unit else ''}"
        return f"Table({self.kind}, values {self.values.shape}, {span}{f' since {self.origin}' if self.origin else ''})"


@contextlib.contextmanager
def tables_read() -> Iterator[dict[int, Table]]:
    """Collects the tables that are called, by their ids."""
    read: dict[int, Table] = {}
    token = _READ.set(read)
    try:
        yield read
    finally:
        _READ.reset(token)
