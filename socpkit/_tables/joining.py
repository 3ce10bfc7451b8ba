"""One column of times from several, such as a date and a clock time, or a year, a month, a day and an hour."""

import re

import attrs

from socpkit._tables.cells.headings import names_a_minute
from socpkit._tables.column import Column
from socpkit._tables.options import DATE_ORDERS, Options


def joined(columns: list[Column], mark: str = " ") -> Column:
    if len(columns) == 1:
        return columns[0]
    cells = [mark.join(row).strip() for row in zip(*(column.cells for column in columns), strict=True)]
    return attrs.evolve(columns[0], name=" and ".join(column.name for column in columns), cells=cells)


def as_whole_numbers(column: Column) -> Column:
    """Without the .0 that pandas adds to a year or an hour when it holds them as floats."""
    if not re.fullmatch(r"\d+[.,]0", column.cells[0]):
        return column
    return attrs.evolve(column, cells=[re.sub(r"[.,]0$", "", cell) for cell in column.cells])


def date_width(columns: list[Column]) -> int:
    """How many of the first columns make up the date: three numbers, one cell that is more than a number, or none."""
    if len(columns) >= 3 and all(_is_field(column) for column in columns[:3]):
        return 3
    return 0 if _is_field(columns[0]) else 1


def one_column(columns: list[Column], options: Options) -> Column:
    if len(columns) == 1:
        return columns[0]
    width = date_width(columns)
    date = [_date(columns[:3], options)] if width == 3 else columns[:width]
    rest = columns[width:]
    if len(rest) > 1 and all(map(_is_field, rest[:2])) and (width or names_a_minute(rest[1].name)):
        count = 3 if rest[2:] and _is_field(rest[2]) else 2
        rest = [_clock(rest[:count]), *rest[count:]]
    return joined([*date, *rest])


def _is_field(column: Column) -> bool:
    return column.cells[0].isdecimal() and len(column.cells[0]) <= len("2026")


def _date(columns: list[Column], options: Options) -> Column:
    years = [column for column in columns if len(column.cells[0]) == len("2026")]
    if not years and options.dates not in DATE_ORDERS:
        cure = 'Add the year to time=, or pass the order of the columns, as in dates="ymd".'
        raise joined(columns).error_at(0, f"has no year of four digits. {cure}")
    # In all the languages that are read, the word for a month begins with m, and those for a year and a day do not.
    months = [column for column in columns if column.name.lower().startswith("'m") and column not in years]
    if len(years) == len(months) == 1:
        columns = [*years, *months, *(column for column in columns if column not in years + months)]
    return joined(columns, "/")


def _clock(columns: list[Column]) -> Column:
    minutes = columns[1]
    if not (names_a_minute(minutes.name) or minutes.name.isdecimal()):
        cure = "Name the column minute if it does. If it counts intervals within the hour, leave it out of time= and"
        raise minutes.error_at(0, f'may not count minutes. {cure} pass repeats="mean".')
    return joined(
        [attrs.evolve(column, cells=[cell and cell.zfill(2) for cell in column.cells]) for column in columns], ":"
    )
