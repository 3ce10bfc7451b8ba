"""Where the table is in a file: its delimiter, its header, and the columns that were asked for."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import Any

import attrs

from socpkit._core.arguments import suggestion
from socpkit._core.errors import ProblemError, warn
from socpkit._tables.cells.datetimes import parse_date
from socpkit._tables.cells.headings import normalised_name
from socpkit._tables.cells.kinds import BLANKS, looks_like_date_or_clock, looks_like_time
from socpkit._tables.cells.numerals import parse_numeral
from socpkit._tables.column import Column
from socpkit._tables.options import Options, as_tuple
from socpkit._tables.text import Text

_DELIMITERS = "\t;|, "  # those that may also stand inside a number or a date come last
_HEAD_ROWS = 500  # far more than any title or list of export details
_COLUMN_FORMAT = re.compile(r"\d+[sdn]")  # a width, and a letter for text, a date or a number
_TIME_UNIT = re.compile(r"-?|h|hr|min|s|d|[(\[].*[)\]]|(yy|dd|mm|hh)\W*[ymdhs].*", re.IGNORECASE)  # or a format: hh:mm
_FEWEST_PAIRS = 4  # fewer numbers than this may well begin at 0 and rise by chance


@attrs.frozen
class Layout:
    """The data begin after `skipped` rows. `header` is empty if there is none, and `width` is then the first row's."""

    delimiter: str
    skipped: int
    header: list[str]
    width: int
    time: list[int]
    values: list[int]
    where: dict[int, tuple[str, ...]]

    def name(self, at: int) -> str:
        return repr(self.header[at]) if at < len(self.header) and self.header[at] else str(at)

    def typed(self, places: list[int]) -> str:
        """As a list for time= or values=."""
        return "[" + ", ".join(map(self.name, places)).replace("'", '"') + "]"


def reader(text: Text, delimiter: str) -> Any:
    return csv.reader(text.lines(), delimiter=delimiter, skipinitialspace=True)


def is_format_row(row: list[str]) -> bool:
    """As under the header of a USGS file: 5s, 15s, 20d, 14n."""
    cells = [cell.strip(BLANKS) for cell in row if cell]
    return len(cells) > 2 and all(map(_COLUMN_FORMAT.fullmatch, cells)) and len({cell[-1] for cell in cells}) > 1


def first_rows(text: Text, options: Options) -> dict[str, list[list[str]]]:
    """The top of the file, as each possible delimiter splits it."""
    return {delimiter: list(_head(text, delimiter)) for delimiter in options.delimiter or _DELIMITERS}


def find_layout(text: Text, options: Options) -> Layout:
    heads = first_rows(text, options)
    names = {normalised_name(name) for name in options.column_names()}
    for delimiter, rows in heads.items():
        if names and (at := _row_naming(rows, names)) is not None:
            return _layout(text, delimiter, at + 1, rows[at], len(rows[at]), options)
    time = next((at for at in as_tuple(options.time) if isinstance(at, int)), 0)
    numbered = [at for at in (*as_tuple(options.time), *as_tuple(options.values)) if isinstance(at, int)]
    # Where a name is absent the time may be anywhere, and the header is sought only to say what it does hold.
    for column in range(max(len(row) for rows in heads.values() for row in [[], *rows])) if names else [time]:
        data = {mark: [at for at, row in enumerate(rows) if _is_data(row, column)] for mark, rows in heads.items()}
        delimiter = min(data, key=lambda mark: (-len(data[mark]), data[mark][:1]))  # the most rows, or the earliest
        if data[delimiter]:
            rows = heads[delimiter]
            first = _first_data_row(rows, data[delimiter], column)
            skipped, header = _above_data(rows, first, column)
            if len(header) <= max(numbered, default=0) < len(rows[first]):  # too narrow to head those columns
                header = []
            if not (header or options.delimiter) and delimiter == ",":
                _check_two_columns(text, rows, skipped, options)
            return _layout(text, delimiter, skipped, header, len(header or rows[first]), options)
    for delimiter, rows in heads.items():  # a header with some of the names, so that the error tells which it lacks
        for at, row in enumerate(rows):
            if names & set(map(normalised_name, row)):
                return _layout(text, delimiter, at + 1, row, len(row), options)
    for delimiter, rows in heads.items():  # numbers below a header, so that the error tells which cell is no time
        for at, (above, row) in enumerate(itertools.pairwise(rows), 1):
            if delimiter != " " and _width(above) > max(time, 1) and _has_number(row, time):
                return _layout(text, delimiter, at, above, len(above), options)
    shown = next((" ".join(row) for rows in heads.values() for row in rows if any(row)), None)
    if shown is None:
        raise ProblemError(f"{text.name} is empty. Save it again, with a row for each time.")
    raise ProblemError(
        f"{text.name} begins {shown!r:.60}, and no row has a time and then a number. Check that it holds data, or "
        f'name its columns with time= and values=, and its form, as in delimiter=";" or encoding="cp1250".'
    )


def _check_two_columns(text: Text, rows: list[list[str]], first: int, options: Options) -> None:
    """With no header of two names, rows such as 0,18 may be a single column with decimal commas."""
    pairs = [row for row in rows[first:] if any(row)]
    if not all(
        len(row) <= 2 and (found := parse_numeral(",".join(row))) and "," in found.decimal_marks for row in pairs
    ):
        return
    is_named = first and len(rows[first - 1]) == 1 and rows[first - 1][0][:1].isalpha()
    is_confirmed = any(option is not None for option in (options.time, options.values, options.dates))
    cure = 'Add a column of times if so, or pass delimiter="," if it is a time and a value.'
    column = Column(repr(rows[first - 1][0]) if is_named else "0", [",".join(rows[first])], text.name, [first + 1])
    doubt = column.error_at(0, f"may be one number with a decimal comma. {cure}")
    if is_named or not (is_confirmed or _begin_with_times(pairs)):
        raise doubt
    if not (is_confirmed or _is_dated(pairs)) and len(pairs) < _FEWEST_PAIRS:
        warn(f"{doubt} It is read as a time and a value.", UserWarning)


def _is_dated(pairs: list[list[str]]) -> bool:
    return bool(parse_date(pairs[0][0][: len("20260413")]))


def _begin_with_times(pairs: list[list[str]]) -> bool:
    """Whether the first cells are dates such as 20260413, or rise from 0 above second cells that are whole numbers."""
    wholes = [row[0] for row in pairs]
    if _is_dated(pairs):
        return True
    if len(pairs) < 2 or not all(map(str.isdecimal, wholes)):
        return False
    times = sorted(set(wholes), key=int)
    is_padded = any(re.match(r"0\d", row[-1]) for row in pairs)
    return times[0] == "0" and wholes in (times, times[::-1]) and not is_padded


def _first_data_row(rows: list[list[str]], data: list[int], time: int) -> int:
    """Above the header of dated rows, a row that begins with a number holds details, such as a station's."""
    dated = next((at for at in data if looks_like_date_or_clock(rows[at][time])), data[0])
    details = max((at for at in data if at < dated), default=dated)
    has_header = any(_width(row) > 1 and not _has_number(row, time) for row in rows[details:dated])
    return dated if has_header and len([at for at in data if at >= dated]) > data.index(dated) else data[0]


def _head(text: Text, delimiter: str) -> Iterator[list[str]]:
    try:
        for row in itertools.islice(reader(text, delimiter), _HEAD_ROWS):
            is_comment = delimiter == " " and row[:1] == ["#"]  # as in "# hour price", where # is no column
            yield [] if is_format_row(row) else [cell.strip(BLANKS) for cell in row[is_comment:]]
    except csv.Error:  # with the wrong delimiter, a quote may never close
        return


def _width(row: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(row) if cell), default=0)


def _row_naming(rows: list[list[str]], names: set[str]) -> int | None:
    """The last one above the data, since the details of an export may mention the columns too."""
    found = None
    for at, row in enumerate(rows):
        if _width(row) > 1 and names <= set(map(normalised_name, row)):
            found = at
        elif found is not None and sum(bool(parse_numeral(cell) or looks_like_time(cell)) for cell in row) > 1:
            break
    return found


def _above_data(rows: list[list[str]], first: int, time: int) -> tuple[int, list[str]]:
    """With no names to look for: the number of rows above the data, and the header among them."""
    above = [at for at in range(first) if _width(rows[at]) > 1 and not _has_time(rows[at], time)]
    full = [at for at in above if _width(rows[at]) >= _width(rows[first])]
    # Years may name columns, but numbers below a row of words are data whose time is mistyped.
    for at in [at for at in full if not _has_number(rows[at], time)][-1:] or full[:1] or above[-1:]:
        is_second = at - 1 in full and _width(rows[at - 1]) == _width(rows[at]) and not _has_number(rows[at - 1], time)
        if is_second and _TIME_UNIT.fullmatch("".join(rows[at][time : time + 1])):
            return at + 1, rows[at - 1]
        return at + 1, rows[at]
    return next(at for at, row in enumerate(rows) if len(row) > 1 and _has_time(row, time)), []


def _has_time(row: list[str], time: int) -> bool:
    return time < len(row) and looks_like_time(row[time])


def _has_number(row: list[str], time: int) -> bool:
    return any(parse_numeral(cell) for at, cell in enumerate(row) if at != time)


def _is_data(row: list[str], time: int) -> bool:
    return _has_number(row, time) and _has_time(row, time)


def _layout(text: Text, delimiter: str, skipped: int, header: list[str], width: int, options: Options) -> Layout:
    time, values = (
        [_place(text, header, width, each) for each in as_tuple(asked)] for asked in (options.time, options.values)
    )
    time = time or [0]
    where = {_place(text, header, width, column): wanted for column, wanted in options.where}
    values = values or [at for at in range(width) if at not in time and at not in where]
    if not values:
        raise ProblemError(f"{text.name} has no column beside the time. Add one of values, or check time=.")
    if set(time) & set(values):
        raise ProblemError(
            f"{text.name}: column {time[0]} cannot be both the time and a value. Name the time with time=."
        )
    return Layout(delimiter, skipped, header, width, time, values, where)


def _place(text: Text, header: list[str], width: int, column: str | int) -> int:
    if isinstance(column, int):
        if column >= width:
            raise ProblemError(f"{text.name} has no column {column}. Give a name, or a number from 0 to {width - 1}.")
        return column
    places = [at for at, name in enumerate(header) if name == column]
    places = places or [at for at, name in enumerate(header) if normalised_name(name) == normalised_name(column)]
    if len(places) > 1:
        raise ProblemError(
            f"{text.name} has {len(places)} columns named {column!r}. Rename one, or give time= or values= its "
            f"number from 0: {' or '.join(map(str, places))}."
        )
    if not places:
        cure = suggestion(column, [name for name in header if name]) if header else "It has no header."
        garbled = "" if column.isascii() else ' If the names look garbled, pass an encoding, as in encoding="cp1250".'
        raise ProblemError(
            f"{text.name} has no column {column!r}. {cure} Give time= and values= names, or numbers from 0.{garbled}"
        )
    return places[0]
