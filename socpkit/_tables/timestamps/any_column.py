"""Read one column of times, whatever its cells are.

`read_times` looks at the type of the cells, and sends them to the reader for text, for numbers, or for the dates and
durations of Python, NumPy and pandas. Text that turns out to be numbers goes on to the reader for numbers, which checks
whether they may be dates. pandas objects are recognised by their attributes, so pandas is never imported.

`read_origin` reads the option `origin` as a column of one cell, so that it may be written in any way that a date may.
"""

import contextlib
import datetime
import decimal
import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._core.arguments import is_real
from socpkit._core.errors import OptionError, ProblemError
from socpkit._core.types import Array
from socpkit._tables.cells.datetimes import BAND
from socpkit._tables.cells.kinds import is_also_date_or_clock
from socpkit._tables.cells.numerals import Numeral, digit_patterns, parse_numeral
from socpkit._tables.cells.typed import TypedNumber
from socpkit._tables.column import Column
from socpkit._tables.floats import DecimalMarkFallback, read_numbers
from socpkit._tables.options import Options
from socpkit._tables.timestamps.lookalikes import band_starts, read_lookalikes
from socpkit._tables.timestamps.numeric_dates import read_numeric_dates
from socpkit._tables.timestamps.record import TimeForm, Timestamps
from socpkit._tables.timestamps.text_dates import read_text_dates
from socpkit._tables.timestamps.zones import resolve_utc_offsets
from socpkit._tables.units import DAY, EPOCH, MICROSECOND, since_midnight, to_datetime, unit_named

_MISSING_TIME = "is not a time. Give the row its time, or remove the row."


class _ObjectTime(NamedTuple):
    """One Python object as a time. The fields are those of `Timestamps`, and `form` is `None` if it is no time."""

    form: TimeForm | None
    wall_time: float = 0
    utc_offset: float = math.nan


def read_times(column: Column, options: Options, fallback_mark: DecimalMarkFallback = lambda _: ".") -> Timestamps:
    """Return the times in a column. `fallback_mark` gives the decimal mark of numbers that do not show their own."""
    cells = column.cells
    if hasattr(cells, "to_timestamp"):  # A period of pandas stands for its start.
        cells = cells.to_timestamp()
    if getattr(cells, "tz", None) is not None:
        wall_times = _to_microseconds(np.asarray(cells.tz_localize(None)), column)
        instants = _to_microseconds(np.asarray(cells.tz_convert(None)), column)
        return Timestamps(TimeForm.DATE, wall_times, (wall_times - instants).astype(float), cells.tz)
    if isinstance(cells[0], str):
        texts = [cell if type(cell) is TypedNumber else str(cell).strip() for cell in cells]
        return _read_text(column.with_cells(texts), options, fallback_mark)

    array = np.asarray(cells)
    if array.dtype.kind == "M":
        return Timestamps(TimeForm.DATE, _to_microseconds(array, column))
    if array.dtype.kind == "m":
        return Timestamps(TimeForm.DURATION, _to_microseconds(array, column))
    if array.dtype.kind in "iuf":
        return _read_floats(array.astype(float), column, options)
    return _read_objects(column, options)


def read_origin(options: Options) -> datetime.datetime:
    """Return the date that the option `origin` gives, with its offset from UTC if it or `zone` has one."""
    column = Column("origin", [options.origin])
    with contextlib.suppress(ProblemError, OverflowError):
        # Digits such as 20260413 are read as a date only if there is a unit. It does not matter which.
        stamps = read_times(column, attrs.evolve(options, unit="s"))
        if stamps.form is TimeForm.DATE:
            offsets = resolve_utc_offsets(stamps, column, options)
            return to_datetime(stamps.wall_times[0], None if offsets is None else offsets[0])
    raise OptionError(
        f'origin must be one unambiguous date, such as "2026-04-13" or "2026-04-13 06:00+02:00", '
        f"not {options.origin!r:.80}."
    )


def _to_microseconds(array: Array, column: Column) -> Array:
    """Return NumPy's dates or durations as integers, or raise at the first NaT."""
    is_missing = np.isnat(array)
    if is_missing.any():
        raise column.error_at_first(is_missing, _MISSING_TIME)
    return array.astype(f"{array.dtype.kind}8[us]").astype(np.int64)


def _read_text(column: Column, options: Options, fallback_mark: DecimalMarkFallback) -> Timestamps:
    """Read a column of text. Its first cell decides whether it holds bands, dates or numbers."""
    if "" in column.cells:
        raise column.error_at_text("", _MISSING_TIME)
    first_cell = column.cells[0]
    if BAND.fullmatch(first_cell):
        starts = _read_text(band_starts(column), options, fallback_mark)
        return attrs.evolve(starts, are_starts=True)
    stamps = read_lookalikes(column, options)
    if stamps is not None:
        return stamps

    first_numeral = parse_numeral(first_cell)
    if first_numeral is None or (first_numeral.unit and is_also_date_or_clock(first_cell)):
        return read_text_dates(column, options)
    _check_numbers_are_model_time(column, first_numeral, options)
    numbers = read_numbers(column, attrs.evolve(options, missing=()), fallback_mark)
    return _read_floats(numbers, column, options)


def _check_numbers_are_model_time(column: Column, first_numeral: Numeral, options: Options) -> None:
    """Raise unless every cell is a number, and the first has no unit or has that of the model's time."""
    if first_numeral.unit:
        unit = unit_named(first_numeral.unit)
        if unit is None or options.unit not in (None, unit):
            cure = "Write plain numbers, or change unit=."
            raise column.error_at(0, f"is not a number in the model's unit of time. {cure}")
    # `read_numbers` would notice this too, but it would advise the options for gaps, and a time cannot be a gap.
    if not all(map(parse_numeral, digit_patterns(column.cells))):
        cell = next(cell for cell in column.cells if parse_numeral(cell) is None)
        raise column.error_at_text(cell, f"is not a number, as {column.quoted(0)} is. Correct it, or remove the row.")


def _read_floats(numbers: Array, column: Column, options: Options) -> Timestamps:
    """Read numbers `(rows,)` as model time, unless they are dates."""
    is_finite = np.isfinite(numbers)
    if not is_finite.all():
        raise column.error_at_first(~is_finite, _MISSING_TIME)
    dates = read_numeric_dates(numbers, column, options)
    return Timestamps(TimeForm.NUMBER, numbers) if dates is None else dates


def _read_objects(column: Column, options: Options) -> Timestamps:
    """Read a column of Python objects, which must all have the same form."""
    forms, wall_times, offsets = zip(*map(_read_object, column.cells), strict=True)
    for index, form in enumerate(forms):
        if form is None:
            raise column.error_at(index, _MISSING_TIME)
        if form is not forms[0]:
            raise column.error_at(index, f"is not a {forms[0]}, as {column.quoted(0)} is. Give all the times alike.")
    if forms[0] is TimeForm.NUMBER:
        return _read_floats(np.array(wall_times), column, options)

    zone = getattr(column.cells[0], "tzinfo", None)
    if isinstance(zone, datetime.timezone) and len(set(offsets)) > 1:
        zone = None  # The first row's fixed offset does not hold for the others.
    return Timestamps(forms[0], np.array(wall_times), np.array(offsets), zone)


def _read_object(cell: Any) -> _ObjectTime:
    """Return the time that one object stands for."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype(f"{cell.dtype.kind}8[us]").item()
    if hasattr(cell, "to_timestamp"):
        cell = cell.to_timestamp()

    if isinstance(cell, datetime.datetime):
        if cell != cell:  # This is the NaT of pandas, which is unequal to itself as NaN is.
            return _ObjectTime(None)
        offset = cell.utcoffset()
        wall_time = (cell.toordinal() - EPOCH.toordinal()) * DAY + since_midnight(cell)
        return _ObjectTime(TimeForm.DATE, wall_time, math.nan if offset is None else offset // MICROSECOND)
    if isinstance(cell, datetime.date):
        return _ObjectTime(TimeForm.DATE, (cell - EPOCH.date()).days * DAY)
    if isinstance(cell, datetime.time):
        return _ObjectTime(TimeForm.CLOCK, since_midnight(cell))
    if isinstance(cell, datetime.timedelta):
        return _ObjectTime(TimeForm.DURATION, cell // MICROSECOND)
    if is_real(cell) or isinstance(cell, decimal.Decimal):
        return _ObjectTime(TimeForm.NUMBER, float(cell))
    return _ObjectTime(None)
