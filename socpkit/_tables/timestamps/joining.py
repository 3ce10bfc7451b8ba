"""Make one column of times from several.

The option `time` may list a date and a clock time, or a year, a month, a day, an hour and a minute. Their cells are
joined into text such as "2026/4/13 07:30", which is then read as any other column is. A *field* here is a column of
short whole numbers, such as months or hours. What a column holds is taken from its first cell.
"""

import re

import attrs

from socpkit._tables.cells.headings import names_a_minute
from socpkit._tables.column import Column
from socpkit._tables.options import DATE_ORDERS, Options

_WHOLE_FLOAT = re.compile(r"\d+[.,]0")
_ZERO_DECIMAL = re.compile(r"[.,]0$")
_YEAR_LENGTH = len("2026")


def join_time_columns(columns: list[Column], options: Options) -> Column:
    """Return one column with the date, then the clock time, and then anything else, such as a zone."""
    if len(columns) == 1:
        return columns[0]
    date_count = count_date_columns(columns)
    date = [_join_date_fields(columns[:3], options)] if date_count == 3 else columns[:date_count]
    rest = columns[date_count:]

    begins_with_two_fields = len(rest) > 1 and _is_field(rest[0]) and _is_field(rest[1])
    # With no date before them, two fields may as well be a year and a month.
    if begins_with_two_fields and (date or names_a_minute(rest[1].name)):
        has_seconds = len(rest) > 2 and _is_field(rest[2])
        clock_count = 3 if has_seconds else 2
        rest = [_join_clock_fields(rest[:clock_count]), *rest[clock_count:]]
    return concatenate_columns([*date, *rest])


def concatenate_columns(columns: list[Column], separator: str = " ") -> Column:
    """Return a column whose cells are those of `columns` side by side, and whose name lists theirs."""
    if len(columns) == 1:
        return columns[0]
    rows = zip(*(column.cells for column in columns), strict=True)
    cells = [separator.join(row).strip() for row in rows]
    name = " and ".join(column.name for column in columns)
    return attrs.evolve(columns[0], name=name, cells=cells)


def without_zero_decimals(column: Column) -> Column:
    """Return the column without the .0 that pandas adds to a year or an hour when it holds them as floats."""
    if not _WHOLE_FLOAT.fullmatch(column.cells[0]):
        return column
    return column.with_cells([_ZERO_DECIMAL.sub("", cell) for cell in column.cells])


def count_date_columns(columns: list[Column]) -> int:
    """Return how many of the first columns make up the date: 3 fields, 1 that is more than a field, or else 0."""
    if len(columns) >= 3 and all(_is_field(column) for column in columns[:3]):
        return 3
    return 0 if _is_field(columns[0]) else 1


def _is_field(column: Column) -> bool:
    return column.cells[0].isdecimal() and len(column.cells[0]) <= _YEAR_LENGTH


def _join_date_fields(fields: list[Column], options: Options) -> Column:
    """Join three fields with slashes. If the year and the month can be told, they go first, which fixes the order."""
    years = [field for field in fields if len(field.cells[0]) == _YEAR_LENGTH]
    if not years and options.dates not in DATE_ORDERS:
        cure = 'Add the year to time=, or pass the order of the columns, as in dates="ymd".'
        raise concatenate_columns(fields).error_at(0, f"has no year of four digits. {cure}")
    # In all the languages that are read, the word for a month begins with m, and those for a year and a day do not.
    # A column's name begins with a quote.
    months = [field for field in fields if field.name.lower().startswith("'m") and field not in years]
    if len(years) == 1 and len(months) == 1:
        days = [field for field in fields if field not in years and field not in months]
        fields = [*years, *months, *days]
    return concatenate_columns(fields, "/")


def _join_clock_fields(fields: list[Column]) -> Column:
    """Join hours, minutes and perhaps seconds with colons. The minutes must be named so, or have no name."""
    minutes = fields[1]
    is_unnamed = minutes.name.isdecimal()
    if not (names_a_minute(minutes.name) or is_unnamed):
        raise minutes.error_at(
            0,
            "may not count minutes. Name the column minute if it does. If it counts intervals within the hour, leave "
            'it out of time= and pass repeats="mean".',
        )
    padded = [field.with_cells([cell.zfill(2) if cell else "" for cell in field.cells]) for field in fields]
    return concatenate_columns(padded, ":")
