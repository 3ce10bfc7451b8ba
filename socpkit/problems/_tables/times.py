"""Model time, from numbers, text, or the dates and durations of Python, NumPy and pandas."""

import datetime
import decimal
import math
import numbers
import re
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import OptionError, ProblemError
from socpkit._core.types import Array
from socpkit.problems._tables.column import Column
from socpkit.problems._tables.dates import read_dates
from socpkit.problems._tables.lookalikes import band_starts, read_lookalikes
from socpkit.problems._tables.numerals import UsualMark, numeral, read_numbers, shapes
from socpkit.problems._tables.options import SECONDS, Options, unit_named
from socpkit.problems._tables.spellings import DAY, EPOCH, SECOND, parts, readings
from socpkit.problems._tables.stamps import MICROSECOND, Stamps, moment, utc_offsets

_NO_TIME = "is not a time. Give the row its time, or remove the row."
_DIGITS_OF_A_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")
_LIKE_DATES = {"excel": (30_000, 70_000), "unix": (4e8, 4e9)}  # days and seconds, from 1982 to the 2090s
_EXCEL_EPOCH = 25_569  # the number that a spreadsheet gives to 1 January 1970
_FIRST, _LAST = ((datetime.datetime(year, 1, 1) - EPOCH) // MICROSECOND for year in (2, 9999))


def model_times(
    column: Column, options: Options, usual_mark: UsualMark = lambda _: "."
) -> tuple[Array, datetime.datetime | None]:
    """`(rows,)` in the order given, and the date of t = 0."""
    found = _read(column, options, usual_mark)
    if not isinstance(found, Stamps):
        return found, None if options.origin is None else _origin(options)
    if options.unit is None:
        raise OptionError(
            f"{column.source}, column {column.name}: times such as {column.shown(0)} need the unit of the model's "
            f'time. Pass unit="h", or one of: {", ".join(SECONDS)}.'
        )
    if found.form == "date":
        elapsed, origin = _since_origin(found, column, options)
        return elapsed / (SECONDS[options.unit] * SECOND), origin
    if found.form == "clock" and not options.sort:
        _check_one_day(found.shown, column, options)
    start = None if options.origin is None else _origin(options)
    lag = _since_midnight(start) if start and found.form == "clock" else 0
    return (found.shown - lag) / (SECONDS[options.unit] * SECOND), start


def _check_one_day(shown: Array, column: Column, options: Options) -> None:
    """A leap of half a day or more against the run of the rows is midnight, and sorting would reorder the night."""
    rows = np.sort(np.unique(shown, return_index=True)[1]) if options.repeats else np.arange(len(shown))
    steps = np.diff(shown[rows])
    rows, steps = (rows[::-1], -steps[::-1]) if (steps < 0).sum() > (steps > 0).sum() else (rows, steps)
    if (leaps := steps <= -DAY // 2).any():
        raise column.fault(
            int(rows[leaps.argmax() + 1]),
            "seems to be past midnight. Add the dates, or count the hours on, as in 24:00 and 25:00. Only if all the "
            "rows belong to the same day, pass sort=True.",
        )


def _since_origin(stamps: Stamps, column: Column, options: Options) -> tuple[Array, datetime.datetime]:
    if (remote := (stamps.shown < _FIRST) | (stamps.shown > _LAST)).any():
        raise column.fault(int(remote.argmax()), "is outside the calendar. Correct it, or check dates=.")
    offsets = utc_offsets(stamps, column, options)
    instants = stamps.shown if offsets is None else stamps.shown - offsets
    if options.origin is None:
        first = instants.argmin()
        return instants - instants[first], moment(stamps.shown[first], None if offsets is None else offsets[first])
    origin = _origin(attrs.evolve(options, zone=options.zone or stamps.zone))
    if (origin.tzinfo is None) != (offsets is None):
        has, lacks = ("origin has", "the times") if offsets is None else ("the times have", "origin")
        raise OptionError(
            f"{column.source}: {has} an offset from UTC, but not {lacks}. Give both one, or name the time "
            f'zone, as in zone="Europe/Berlin".'
        )
    return instants - (origin - moment(0, None if offsets is None else 0)) // MICROSECOND, origin


def _origin(options: Options) -> datetime.datetime:
    column = Column("origin", [options.origin])
    try:
        found = _read(column, attrs.evolve(options, unit="s"), lambda _: ".")
        if isinstance(found, Stamps) and found.form == "date":
            offsets = utc_offsets(found, column, options)
            return moment(found.shown[0], None if offsets is None else offsets[0])
    except (ProblemError, OverflowError):
        pass
    raise OptionError(
        f'origin must be one unambiguous date, such as "2026-04-13" or "2026-04-13 06:00+02:00", '
        f"not {options.origin!r:.80}."
    )


def _read(column: Column, options: Options, usual_mark: UsualMark) -> Array | Stamps:
    cells = column.cells
    if hasattr(cells, "to_timestamp"):  # the periods of pandas
        cells = cells.to_timestamp()
    if (zone := getattr(cells, "tz", None)) is not None:
        shown, utc = (_microseconds(np.asarray(strip(None)), column) for strip in (cells.tz_localize, cells.tz_convert))
        return Stamps("date", shown, (shown - utc).astype(float), zone)
    if isinstance(cells[0], str):
        return _from_text(attrs.evolve(column, cells=[str(cell).strip() for cell in cells]), options, usual_mark)
    array = np.asarray(cells)
    if array.dtype.kind in "Mm":
        return Stamps("date" if array.dtype.kind == "M" else "duration", _microseconds(array, column))
    if array.dtype.kind in "iuf":
        return _from_numbers(array.astype(float), column, options)
    return _from_objects(column, options)


def _microseconds(array: Array, column: Column) -> Array:
    if np.isnat(array).any():
        raise column.fault(int(np.isnat(array).argmax()), _NO_TIME)
    return array.astype(f"{array.dtype.kind}8[us]").astype(np.int64)


def _from_text(column: Column, options: Options, usual_mark: UsualMark) -> Array | Stamps:
    if "" in column.cells:
        raise column.fault_in("", _NO_TIME)
    column = band_starts(column)
    if stamps := read_lookalikes(column, options):
        return stamps
    cells = column.cells
    first = numeral(cells[0])
    is_spelled = first and first.label and (parts(cells[0])[1] or readings(cells[0]))  # 7am, 7h30, 2026 Q1
    may_be_dates = options.unit and options.dates != "numbers"
    if first is None or is_spelled or (may_be_dates and all(map(_DIGITS_OF_A_DATE.fullmatch, cells))):
        return read_dates(column, options)
    if first.label and not ((unit := unit_named(first.label)) and options.unit in (None, unit)):
        raise column.fault(0, "is not a number in the model's unit of time. Write plain numbers, or change unit=.")
    if not all(map(numeral, shapes(cells))):  # a time cannot be missing, so the options for gaps are no cure here
        cell = next(cell for cell in cells if numeral(cell) is None)
        raise column.fault_in(cell, f"is not a number, as {column.shown(0)} is. Correct it, or remove the row.")
    return _from_numbers(read_numbers(column, attrs.evolve(options, missing=()), usual_mark), column, options)


def _from_numbers(times: Array, column: Column, options: Options) -> Array | Stamps:
    if not np.isfinite(times).all():
        raise column.fault(int(np.isfinite(times).argmin()), _NO_TIME)
    if options.dates == "excel":  # to the second, since a fraction of a day is saved with few digits
        return Stamps("date", _whole(np.round((times - _EXCEL_EPOCH) * SECONDS["d"])))
    if options.dates == "unix":
        return Stamps("date", _whole(times), np.zeros(len(times)))
    for name, (low, high) in _LIKE_DATES.items():
        if options.unit and options.dates != "numbers" and low <= times.min() and times.max() <= high:
            raise column.fault(0, f'may be a date. Pass dates="{name}" if so, and leave out unit= if it is model time.')
    return times


def _whole(seconds: Array) -> Array:
    """Microseconds. Those that would overflow stay outside the calendar, and are refused as such."""
    return np.round(seconds.clip(2 * _FIRST / SECOND, 2 * _LAST / SECOND) * SECOND).astype(np.int64)


def _from_objects(column: Column, options: Options) -> Array | Stamps:
    forms, shown, offsets = zip(*map(_object_parts, column.cells), strict=True)
    for row, form in enumerate(forms):
        if form is None or form != forms[0]:
            unlike = f"is not a {forms[0]}, as {column.shown(0)} is. Give all the times alike."
            raise column.fault(row, _NO_TIME if form is None else unlike)
    if forms[0] == "number":
        return _from_numbers(np.array(shown), column, options)
    zone = getattr(column.cells[0], "tzinfo", None)
    fixed = isinstance(zone, datetime.timezone) and len(set(offsets)) > 1  # one row's offset is no zone for the rest
    return Stamps(forms[0], np.array(shown), np.array(offsets), None if fixed else zone)


def _object_parts(cell: Any) -> tuple[str | None, Any, float]:
    """The form of one time, its microseconds or its number, and its offset from UTC."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype(f"{cell.dtype.kind}8[us]").item()
    cell = cell.to_timestamp() if hasattr(cell, "to_timestamp") else cell
    if isinstance(cell, datetime.datetime):
        if cell != cell:  # NaT
            return None, 0, math.nan
        offset = cell.utcoffset()
        shown = (cell.toordinal() - EPOCH.toordinal()) * DAY + _since_midnight(cell)
        return "date", shown, math.nan if offset is None else offset // MICROSECOND
    if isinstance(cell, datetime.date):
        return "date", (cell - EPOCH.date()).days * DAY, math.nan
    if isinstance(cell, datetime.time):
        return "clock", _since_midnight(cell), math.nan
    if isinstance(cell, datetime.timedelta):
        return "duration", cell // MICROSECOND, math.nan
    is_number = isinstance(cell, numbers.Real | decimal.Decimal) and not isinstance(cell, bool)
    return ("number", float(cell), math.nan) if is_number else (None, 0, math.nan)


def _since_midnight(time: datetime.time | datetime.datetime) -> int:
    return (time.hour * 3600 + time.minute * 60 + time.second) * SECOND + time.microsecond
