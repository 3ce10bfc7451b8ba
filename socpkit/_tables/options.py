"""The options with which a user says how a table is to be read.

`Options` checks the keyword arguments of `Table` and its readers, and gives each one a single immutable form. The
docstrings of those say what the options mean. Every stage of reading is handed the same `Options`, and the table
keeps it afterwards, so that another file can be read in the same way.

Each converter below also accepts its own output, because options are copied with a few of them changed.
"""

import datetime
import math
import re
from collections.abc import Mapping
from typing import Any, Self, TypeAlias

import attrs
import numpy as np

from socpkit._core.arguments import choice, is_one_of, is_real
from socpkit._core.errors import OptionError
from socpkit._tables.units import SECONDS_PER_UNIT, unit_named

# The values of `dates` that give the order of the day, the month and the year.
DATE_ORDERS = ("dmy", "mdy", "ymd")

# Pairs of a column's name or number and the texts that it may hold.
RowConditions: TypeAlias = tuple[tuple[str | int, tuple[str, ...]], ...]

_PERIOD_LENGTH = re.compile(r"(?P<count>\d{1,5}(?:\.\d+)?)? ?(?P<unit>[A-Za-z]+)")  # 30min, 0.5 h or hour


def as_tuple(option: Any) -> tuple[Any, ...]:
    """Return the items of an option that may be `None`, one item, or a tuple of them."""
    if option is None:
        return ()
    return option if isinstance(option, tuple) else (option,)


def _freeze_list(option: Any) -> Any:
    """Return a list or an array as a tuple of Python values. A single value is returned as it is."""
    if isinstance(option, str) or not np.iterable(option):
        return option
    return tuple(item.item() if isinstance(item, np.generic) else item for item in option)


def _as_texts(option: Any) -> tuple[str, ...]:
    """Return one value, or each of a list of them, as text."""
    return tuple(str(item) for item in as_tuple(_freeze_list(option)))


def _convert_unit(unit: Any) -> str | None:
    """Return the standard name of a unit, so that the units of two tables can be compared."""
    if unit is None:
        return None
    standard_name = unit_named(str(unit))
    if standard_name is None:
        return choice("unit", unit, SECONDS_PER_UNIT)  # This raises, and lists the units.
    return standard_name


def _convert_zone(zone: Any) -> datetime.tzinfo | None:
    """Return the time zone that has this name."""
    if zone is None or isinstance(zone, datetime.tzinfo):
        return zone
    import zoneinfo  # It loads the interpreter's build settings, which most programs never need.

    try:
        return zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, TypeError, OSError):
        raise OptionError(f'Unknown zone {zone!r}. Give a name such as "Europe/Berlin" or "UTC".') from None


def _convert_missing(marks: Any) -> tuple[str, ...]:
    return tuple(mark.strip().casefold() for mark in _as_texts(marks))


def _convert_periods(given: Any) -> datetime.timedelta | None:
    """Return the length of a period, which must divide a day."""
    if given is None:
        return None
    length = _parse_length(given) if isinstance(given, str) else given
    is_positive = isinstance(length, datetime.timedelta) and length.total_seconds() > 0
    if length is None or not is_positive or datetime.timedelta(days=1) % length:
        raise OptionError(f'periods must be a length that divides a day, such as "30min" or "1h", not {given!r}.')
    return length


def _parse_length(text: str) -> datetime.timedelta | None:
    """Return the length that text such as "30min" gives, or `None` if it gives none."""
    match = _PERIOD_LENGTH.fullmatch(text.strip())
    if match is None:
        return None
    unit = unit_named(match["unit"])
    if unit is None:
        return None
    count = float(match["count"]) if match["count"] else 1.0
    return datetime.timedelta(seconds=count * SECONDS_PER_UNIT[unit])


def _convert_where(where: Any) -> RowConditions:
    """Return the user's dict as pairs, which cannot change once a table keeps them."""
    if where is None:
        return ()
    pairs = tuple(where.items()) if isinstance(where, Mapping) else where
    if isinstance(pairs, tuple) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
        conditions = tuple((column, _as_texts(allowed)) for column, allowed in pairs)
        if all(_is_name_or_number(column) and allowed for column, allowed in conditions):
            return conditions
    raise OptionError(f'where must give a value for each of its columns, as in where={{"area": "DK2"}}, not {where!r}.')


def _is_name_or_number(column: Any) -> bool:
    return isinstance(column, str) or (type(column) is int and column >= 0)


def _validate_columns(_instance: Any, field: Any, value: Any) -> None:
    is_empty_list = isinstance(value, tuple) and not value
    if is_empty_list or not all(_is_name_or_number(column) for column in as_tuple(value)):
        raise OptionError(f"{field.name} must be a column's name, its number from 0, or a list of them, not {value!r}.")


def _optional_choice(*known: str) -> Any:
    """Return a field that holds one of the `known` strings, or by default `None`."""
    return attrs.field(default=None, validator=attrs.validators.optional(is_one_of(*known)))


@attrs.frozen(kw_only=True)
class Options:
    """The checked arguments of `Table.from_csv` and `Table.from_excel`, of which those of `Table` are a part.

    `time` and `values` are each `None`, one name or number, or a tuple of them. A tuple of one `values` is not the same
    as a single one, since it gives a table of arrays, not of floats. A pickled table names this class and its fields.
    """

    time: Any = attrs.field(default=None, converter=_freeze_list, validator=_validate_columns)
    values: Any = attrs.field(default=None, converter=_freeze_list, validator=_validate_columns)
    kind: str = attrs.field(default="step", validator=is_one_of("step", "linear"))
    unit: str | None = attrs.field(default=None, converter=_convert_unit)
    origin: Any = None
    zone: datetime.tzinfo | None = attrs.field(default=None, converter=_convert_zone)
    dates: str | None = _optional_choice(*DATE_ORDERS, "excel", "unix", "clock", "months", "numbers")
    gaps: str | float | None = None
    repeats: str | None = _optional_choice("first", "last", "mean")
    sort: bool = False
    decimal: str | None = None
    missing: tuple[str, ...] = attrs.field(default=(), converter=_convert_missing)
    delimiter: str | None = None
    encoding: str | None = None
    label: str | None = _optional_choice("start", "end")
    periods: datetime.timedelta | None = attrs.field(default=None, converter=_convert_periods)
    where: RowConditions = attrs.field(default=(), converter=_convert_where)
    sheet: str | int = 0

    @classmethod
    def from_keywords(cls, **keywords: Any) -> Self:
        """Build the options from a user's keywords. An unknown one raises an `OptionError` that lists the known."""
        for name in keywords:
            choice("option", name, attrs.fields_dict(cls))
        return cls(**keywords)

    def column_names(self) -> list[str]:
        """Return the names, but not the numbers, by which `time`, `values` and `where` ask for columns."""
        where_columns = [column for column, _allowed in self.where]
        columns = [*as_tuple(self.time), *as_tuple(self.values), *where_columns]
        return [column for column in columns if isinstance(column, str)]

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the options. A pickle from an earlier version lacks the newer ones, which take their defaults."""
        for field in attrs.fields(Options):
            object.__setattr__(self, field.name, state.get(field.name, field.default))

    def __attrs_post_init__(self) -> None:
        """Check the options that have no converter or validator. `origin` is checked when it is read."""
        _check_gaps(self.gaps)
        if not isinstance(self.sort, bool):
            raise OptionError(f"sort must be True or False, not {self.sort!r}.")
        if self.decimal not in (None, ".", ","):
            raise OptionError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if not _is_name_or_number(self.sheet):
            raise OptionError(f"sheet must be the name of one sheet, or its number from 0, not {self.sheet!r}.")
        _check_delimiter(self.delimiter)
        _check_encoding(self.encoding)


def _check_gaps(gaps: Any) -> None:
    is_finite_number = is_real(gaps) and math.isfinite(gaps)
    is_fill = isinstance(gaps, str) and gaps == "fill"
    if not (gaps is None or is_finite_number or is_fill):
        raise OptionError(f'gaps must be "fill", or the number to put in each gap, not {gaps!r}.')


def _check_delimiter(delimiter: Any) -> None:
    is_usable = isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'
    if delimiter is not None and not is_usable:
        raise OptionError(f'delimiter must be the one character between cells, such as ";", not {delimiter!r}.')


def _check_encoding(encoding: Any) -> None:
    if not encoding:
        return
    try:
        "".encode(encoding)
    except (LookupError, TypeError):
        raise OptionError(f'Unknown encoding {encoding!r}. Give one such as "utf-8" or "cp1250".') from None
