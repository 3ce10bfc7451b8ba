"""Where the table is in a file: its delimiter, its header, and the columns that were asked for."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import Any

import attrs

from socpkit._core.arguments import suggestion
from socpkit._core.errors import ProblemError
from socpkit.problems._tables.column import Column
from socpkit.problems._tables.numerals import numeral
from socpkit.problems._tables.options import Options, unit_named
from socpkit.problems._tables.spellings import BAND, SHORT_MONTH, parts, readings
from socpkit.problems._tables.text import Text, folded

_DELIMITERS = "\t;|, "  # those that may also stand inside a number or a date come last
_HEAD_ROWS = 500  # far more than any title or list of export details
BLANKS = " \t\n\xa0\u202f\u3000\u200b\ufeff\x1a\0"


@attrs.frozen
class Layout:
    """The data begin after `skipped` rows. `header` is empty if there is none, and `width` is then the first row's."""

    delimiter: str
    skipped: int
    header: list[str]
    width: int
    time: list[int]
    values: list[int]

    def name(self, at: int) -> str:
        return repr(self.header[at]) if at < len(self.header) and self.header[at] else str(at)


def reader(text: Text, delimiter: str) -> Any:
    return csv.reader(text.lines(), delimiter=delimiter, skipinitialspace=True)


def listed(columns: Any) -> tuple[Any, ...]:
    return columns if isinstance(columns, tuple) else () if columns is None else (columns,)


def names_asked(options: Options) -> list[str]:
    return [name for name in (*listed(options.time), *listed(options.values)) if isinstance(name, str)]


def looks_like_time(cell: str) -> bool:
    """Also if it is mistyped, so that such a row is refused and not passed over as a title."""
    if found := numeral(cell):
        return not found.label or bool(unit_named(found.label) or parts(cell)[1] or readings(cell))
    if BAND.fullmatch(cell) or SHORT_MONTH.fullmatch(cell):
        return True
    date, clock = parts(cell)
    return bool(re.fullmatch(r"\d+[-/.]\d+[-/.]\d+|\d+ days?,? ?", date) or readings(date) or (clock and not date))


def find_layout(text: Text, options: Options) -> Layout:
    heads = {delimiter: list(_head(text, delimiter)) for delimiter in options.delimiter or _DELIMITERS}
    names = {folded(name) for name in names_asked(options)}
    for delimiter, rows in heads.items():
        if names and (at := _row_naming(rows, names)) is not None:
            return _layout(text, delimiter, at + 1, rows[at], len(rows[at]), options)
    time = next((at for at in listed(options.time) if isinstance(at, int)), 0)
    # Where a name is absent the time may be anywhere, and the header is sought only to say what it does hold.
    for column in range(max(len(row) for rows in heads.values() for row in [[], *rows])) if names else [time]:
        data = {mark: [at for at, row in enumerate(rows) if _is_data(row, column)] for mark, rows in heads.items()}
        delimiter = min(data, key=lambda mark: (-len(data[mark]), data[mark][:1]))  # the most rows, or the earliest
        if data[delimiter]:
            skipped, header = _above_data(rows := heads[delimiter], data[delimiter][0], column)
            if not (header or options.delimiter) and delimiter == ",":
                _check_two_columns(text, rows, skipped)
            return _layout(text, delimiter, skipped, header, len(header or rows[data[delimiter][0]]), options)
    for delimiter, rows in heads.items():  # a header with some of the names, so that the error tells which it lacks
        for at, row in enumerate(rows):
            if names & set(map(folded, row)):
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


def _check_two_columns(text: Text, rows: list[list[str]], first: int) -> None:
    """One name above rows such as 0,18 is a title, or else the header of a single column with decimal commas."""
    is_named = first and len(rows[first - 1]) == 1 and rows[first - 1][0][:1].isalpha()
    if is_named and all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row)) for row in rows[first:] if row):
        cure = 'Add a column of times if so, or pass delimiter="," if it is a time and a value.'
        column = Column(repr(rows[first - 1][0]), [",".join(rows[first])], text.name, [first + 1])
        raise column.fault(0, f"may be one number with a decimal comma. {cure}")


def _head(text: Text, delimiter: str) -> Iterator[list[str]]:
    try:
        for row in itertools.islice(reader(text, delimiter), _HEAD_ROWS):
            is_comment = delimiter == " " and row[:1] == ["#"]  # as in "# hour price", where # is no column
            yield [cell.strip(BLANKS) for cell in row[is_comment:]]
    except csv.Error:  # with the wrong delimiter, a quote may never close
        return


def _width(row: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(row) if cell), default=0)


def _row_naming(rows: list[list[str]], names: set[str]) -> int | None:
    """The last one above the data, since the details of an export may mention the columns too."""
    found = None
    for at, row in enumerate(rows):
        if _width(row) > 1 and names <= set(map(folded, row)):
            found = at
        elif found is not None and sum(bool(numeral(cell) or looks_like_time(cell)) for cell in row) > 1:
            break
    return found


def _above_data(rows: list[list[str]], first: int, time: int) -> tuple[int, list[str]]:
    """With no names to look for: the number of rows above the data, and the header among them."""
    above = [at for at in range(first) if _width(rows[at]) > 1 and not _has_time(rows[at], time)]
    full = [at for at in above if _width(rows[at]) >= _width(rows[first])]
    # Years may name columns, but numbers below a row of words are data whose time is mistyped.
    for at in [at for at in full if not _has_number(rows[at], time)][-1:] or full[:1] or above[-1:]:
        return at + 1, rows[at]
    return next(at for at, row in enumerate(rows) if len(row) > 1 and _has_time(row, time)), []


def _has_time(row: list[str], time: int) -> bool:
    return time < len(row) and looks_like_time(row[time])


def _has_number(row: list[str], time: int) -> bool:
    return any(numeral(cell) for at, cell in enumerate(row) if at != time)


def _is_data(row: list[str], time: int) -> bool:
    return _has_number(row, time) and _has_time(row, time)


def _layout(text: Text, delimiter: str, skipped: int, header: list[str], width: int, options: Options) -> Layout:
    time, values = (
        [_place(text, header, width, each) for each in listed(asked)] for asked in (options.time, options.values)
    )
    time = time or [0]
    values = values or [at for at in range(width) if at not in time]
    if not values:
        raise ProblemError(f"{text.name} has no column beside the time. Add one of values, or check time=.")
    if set(time) & set(values):
        raise ProblemError(
            f"{text.name}: column {time[0]} cannot be both the time and a value. Name the time with time=."
        )
    return Layout(delimiter, skipped, header, width, time, values)


def _place(text: Text, header: list[str], width: int, column: str | int) -> int:
    if isinstance(column, int):
        if column >= width:
            raise ProblemError(f"{text.name} has no column {column}. Give a name, or a number from 0 to {width - 1}.")
        return column
    places = [at for at, name in enumerate(header) if name == column]
    places = places or [at for at, name in enumerate(header) if folded(name) == folded(column)]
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
