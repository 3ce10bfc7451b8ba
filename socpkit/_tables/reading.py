"""A column of times, from numbers, text, or the dates and durations of Python, NumPy and pandas."""

import datetime
import decimal
import math
import numbers
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import OptionError, ProblemError
from socpkit._core.types import Array
from socpkit._tables.cells.datetimes import BAND, parse_date, split_date_and_clock
from socpkit._tables.cells.numerals import digit_patterns, parse_numeral
from socpkit._tables.column import Column
from socpkit._tables.counts import read_counts
from socpkit._tables.dates import read_dates
from socpkit._tables.floats import DecimalMarkFallback, read_numbers
from socpkit._tables.lookalikes import band_starts, read_lookalikes
from socpkit._tables.options import Options
from socpkit._tables.stamps import Stamps, utc_offsets
from socpkit._tables.units import DAY, EPOCH, MICROSECOND, since_midnight, to_datetime, unit_named

_NO_TIME = "is not a time. Give the row its time, or remove the row."


def read_origin(options: Options) -> datetime.datetime:
    column = Column("origin", [options.origin])
    try:
        found = read_times(column, attrs.evolve(options, unit="s"))
        if found.form == "date":
            offsets = utc_offsets(found, column, options)
            return to_datetime(found.shown[0], None if offsets is None else offsets[0])
    except (ProblemError, OverflowError):
        pass
    raise OptionError(
        f'origin must be one unambiguous date, such as "2026-04-13" or "2026-04-13 06:00+02:00", '
        f"not {options.origin!r:.80}."
    )


def read_times(column: Column, options: Options, usual_mark: DecimalMarkFallback = lambda _: ".") -> Stamps:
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
        raise column.error_at(int(np.isnat(array).argmax()), _NO_TIME)
    return array.astype(f"{array.dtype.kind}8[us]").astype(np.int64)


def _from_text(column: Column, options: Options, usual_mark: DecimalMarkFallback) -> Stamps:
    if "" in column.cells:
        raise column.error_at_text("", _NO_TIME)
    if BAND.fullmatch(column.cells[0]):
        return attrs.evolve(_from_text(band_starts(column), options, usual_mark), are_starts=True)
    if stamps := read_lookalikes(column, options):
        return stamps
    cells = column.cells
    first = parse_numeral(cells[0])
    if first is None or (
        first.unit and (split_date_and_clock(cells[0])[1] or parse_date(cells[0]))
    ):  # 7am, 7h30, 2026 Q1
        return read_dates(column, options)
    if first.unit and not ((unit := unit_named(first.unit)) and options.unit in (None, unit)):
        raise column.error_at(0, "is not a number in the model's unit of time. Write plain numbers, or change unit=.")
    if not all(
        map(parse_numeral, digit_patterns(cells))
    ):  # a time cannot be missing, so the options for gaps are no cure here
        cell = next(cell for cell in cells if parse_numeral(cell) is None)
        raise column.error_at_text(cell, f"is not a number, as {column.quoted(0)} is. Correct it, or remove the row.")
    return _from_numbers(read_numbers(column, attrs.evolve(options, missing=()), usual_mark), column, options)


def _from_numbers(times: Array, column: Column, options: Options) -> Stamps:
    if not np.isfinite(times).all():
        raise column.error_at(int(np.isfinite(times).argmin()), _NO_TIME)
    return read_counts(times, column, options) or Stamps("number", times)


def _from_objects(column: Column, options: Options) -> Stamps:
    forms, shown, offsets = zip(*map(_object_parts, column.cells), strict=True)
    for row, form in enumerate(forms):
        if form is None or form != forms[0]:
            unlike = f"is not a {forms[0]}, as {column.quoted(0)} is. Give all the times alike."
            raise column.error_at(row, _NO_TIME if form is None else unlike)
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
        shown = (cell.toordinal() - EPOCH.toordinal()) * DAY + since_midnight(cell)
        return "date", shown, math.nan if offset is None else offset // MICROSECOND
    if isinstance(cell, datetime.date):
        return "date", (cell - EPOCH.date()).days * DAY, math.nan
    if isinstance(cell, datetime.time):
        return "clock", since_midnight(cell), math.nan
    if isinstance(cell, datetime.timedelta):
        return "duration", cell // MICROSECOND, math.nan
    is_number = isinstance(cell, numbers.Real | decimal.Decimal) and not isinstance(cell, bool)
    return ("number", float(cell), math.nan) if is_number else (None, 0, math.nan)
