"""What a user may say about how rows are to be read."""

import datetime
import math
import numbers
import re
from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np

from socpkit._core.arguments import choice, is_one_of
from socpkit._core.errors import OptionError

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "week": 7 * 86_400, "year": 31_557_600}  # 365.25 days
_UNIT_WORDS = {"sec": "s", "second": "s", "minute": "min", "hr": "h", "hour": "h", "day": "d", "w": "week", "y": "year"}


def unit_named(word: str) -> str | None:
    word = word.lower() if word.lower() == "s" else word.lower().removesuffix("s")
    return word if word in SECONDS else _UNIT_WORDS.get(word)


def _unit(unit: Any) -> str | None:
    """One spelling for each, so that the units of two tables can be compared."""
    return None if unit is None else unit_named(str(unit)) or choice("unit", unit, SECONDS)


def _zone(zone: Any) -> datetime.tzinfo | None:
    if zone is None or isinstance(zone, datetime.tzinfo):
        return zone
    import zoneinfo  # it loads the interpreter's build settings, which most programs never need

    try:
        return zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, TypeError, OSError):
        raise OptionError(f'Unknown zone {zone!r}. Give a name such as "Europe/Berlin" or "UTC".') from None


def _missing(marks: Any) -> tuple[str, ...]:
    return tuple(str(mark).strip().casefold() for mark in listed(_columns(marks)))


def _columns(columns: Any) -> Any:
    is_list = np.iterable(columns) and not isinstance(columns, str)
    return tuple(each.item() if isinstance(each, np.generic) else each for each in columns) if is_list else columns


def listed(columns: Any) -> tuple[Any, ...]:
    return columns if isinstance(columns, tuple) else () if columns is None else (columns,)


def _is_column(column: Any) -> bool:
    return isinstance(column, str) or (type(column) is int and column >= 0)


def _are_columns(_: Any, field: Any, value: Any) -> None:
    if (isinstance(value, tuple) and not value) or not all(map(_is_column, listed(value))):
        raise OptionError(f"{field.name} must be a column's name, its number from 0, or a list of them, not {value!r}.")


def _period(length: Any) -> datetime.timedelta | None:
    if length is None:
        return None
    found = length
    match = re.fullmatch(r"(\d{1,5}(?:\.\d+)?)? ?([A-Za-z]+)", length.strip()) if isinstance(length, str) else None
    if match and (unit := unit_named(match[2])):
        found = datetime.timedelta(seconds=float(match[1] or 1) * SECONDS[unit])
    if not isinstance(found, datetime.timedelta) or found.total_seconds() <= 0 or datetime.timedelta(days=1) % found:
        raise OptionError(f'periods must be a length that divides a day, such as "30min" or "1h", not {length!r}.')
    return found


def _conditions(where: Any) -> tuple[tuple[str | int, tuple[str, ...]], ...]:
    """Pairs of a column and the texts that it may hold. Unlike a dict, they cannot change once a table keeps them."""
    if where is None:
        return ()
    pairs = tuple(where.items()) if isinstance(where, Mapping) else where
    if isinstance(pairs, tuple) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
        conditions = tuple((column, tuple(map(str, listed(_columns(wanted))))) for column, wanted in pairs)
        if all(_is_column(column) and wanted for column, wanted in conditions):
            return conditions
    raise OptionError(f'where must give a value for each of its columns, as in where={{"area": "DK2"}}, not {where!r}.')


def _optionally(*known: str) -> Any:
    return attrs.field(default=None, validator=attrs.validators.optional(is_one_of(*known)))


@attrs.frozen(kw_only=True)
class Options:
    """The arguments of `Table.from_csv`, checked. A table keeps them, so that another file can be read alike."""

    time: Any = attrs.field(default=None, converter=_columns, validator=_are_columns)
    values: Any = attrs.field(default=None, converter=_columns, validator=_are_columns)
    kind: str = attrs.field(default="step", validator=is_one_of("step", "linear"))
    unit: str | None = attrs.field(default=None, converter=_unit)
    origin: Any = None
    zone: datetime.tzinfo | None = attrs.field(default=None, converter=_zone)
    dates: str | None = _optionally("dmy", "mdy", "ymd", "excel", "unix", "clock", "months", "numbers")
    gaps: str | float | None = None
    repeats: str | None = _optionally("first", "last", "mean")
    sort: bool = False
    decimal: str | None = None
    missing: tuple[str, ...] = attrs.field(default=(), converter=_missing)
    delimiter: str | None = None
    encoding: str | None = None
    label: str | None = _optionally("start", "end")
    periods: datetime.timedelta | None = attrs.field(default=None, converter=_period)
    where: tuple[tuple[str | int, tuple[str, ...]], ...] = attrs.field(default=(), converter=_conditions)

    @classmethod
    def of(cls, **options: Any) -> Self:
        return cls(**{choice("option", name, attrs.fields_dict(cls)): value for name, value in options.items()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A table that an earlier version pickled lacks the newer options, which then take their defaults."""
        for field in attrs.fields(Options):
            object.__setattr__(self, field.name, state.get(field.name, field.default))

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    def __attrs_post_init__(self) -> None:
        gaps, delimiter = self.gaps, self.delimiter
        is_number = isinstance(gaps, numbers.Real) and not isinstance(gaps, bool) and math.isfinite(gaps)
        if not (gaps is None or is_number or (isinstance(gaps, str) and gaps == "fill")):
            raise OptionError(f'gaps must be "fill", or the number to put in each gap, not {gaps!r}.')
        if not isinstance(self.sort, bool):
            raise OptionError(f"sort must be True or False, not {self.sort!r}.")
        if self.decimal not in (None, ".", ","):
            raise OptionError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if not (delimiter is None or (isinstance(delimiter, str) and re.fullmatch(r'[^"\r\n]', delimiter))):
            raise OptionError(f'delimiter must be the one character between cells, such as ";", not {delimiter!r}.')
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise OptionError(f'Unknown encoding {self.encoding!r}. Give one such as "utf-8" or "cp1250".') from None
