"""Files whose times run along a row, and not down a column."""

import csv
import io
import itertools

from socpkit._core.errors import ProblemError
from socpkit._tables.cells.headings import normalised_name
from socpkit._tables.cells.kinds import BLANKS, looks_like_date_or_clock, looks_like_time
from socpkit._tables.cells.numerals import parse_numeral
from socpkit._tables.column import Column
from socpkit._tables.header import first_rows, reader
from socpkit._tables.options import Options, as_tuple
from socpkit._tables.text import Text


def upright(text: Text, options: Options) -> Text:
    """With rows and columns swapped, if a row of times heads rows of numbers and the first column has no times."""
    for delimiter, rows in first_rows(text, options).items():
        at = next((at for at, row in enumerate(rows) if _heads_series(row, rows[at + 1 :])), None)
        if at is None or delimiter == " ":
            continue
        name, first = rows[at][:2]
        asked = [normalised_name(column) if isinstance(column, str) else column for column in as_tuple(options.time)]
        if asked == [normalised_name(name)] or (asked in ([], [0]) and (not name or looks_like_date_or_clock(first))):
            return _swapped(text, delimiter, at)
        if not asked:
            cure = f'Pass time="{name}" if so. Otherwise give time= the column that holds the times.'
            raise ProblemError(f"{text.name}, row {at + 1}: {name!r} seems to begin a row of times. {cure}")
    return text


def _heads_series(row: list[str], below: list[list[str]]) -> bool:
    times = [cell for cell in row[1:] if cell]
    if len(times) < 2 or not (all(map(looks_like_date_or_clock, times)) or _rise(times)):
        return False
    series = [each for each in below if any(each[1:])]
    if not series or sum(bool(parse_numeral(cell)) for cell in series[0][1:]) < 2:
        return False
    if looks_like_time(row[0]):  # without names, only dates or clock times above numbers show it
        return all(map(looks_like_date_or_clock, [row[0], *times])) and not any(
            looks_like_date_or_clock(each[0]) for each in series
        )
    names = [each[0] for each in [row, *series]]
    return len(set(names)) == len(names) and all(name and not looks_like_time(name) for name in names[1:])


def _rise(cells: list[str]) -> bool:
    numbers = [
        found.value(found.decimal_marks[0]) for found in itertools.takewhile(bool, map(parse_numeral, cells)) if found
    ]
    return len(numbers) == len(cells) and numbers == sorted(set(numbers))


def _swapped(text: Text, delimiter: str, skipped: int) -> Text:
    try:
        rows = list(itertools.islice(reader(text, delimiter), skipped, None))
    except csv.Error:
        return text  # the usual reading reports the fault
    series = [row for row in rows if any(cell.strip(BLANKS) for cell in row[1:])]
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows(itertools.zip_longest(*series, fillvalue=""))
    return Text(f"{text.name} (with rows and columns swapped)", file.getvalue().encode(), "utf-8")


def check_not_transposed(columns: list[Column]) -> None:
    """For a file of numbers with no header. If it is wider than long, a first row that rises may be the times."""
    first_row = [column.cells[0] for column in columns]
    times = columns[0].cells
    # Three numbers often rise by chance, so a first column that counts the rows outweighs them.
    is_counted = len(columns) == 3 and times == ["0", "1"]
    if 1 < len(times) < len(columns) and _rise(first_row) and not is_counted:
        cure = 'Pass time=0 if they run down the first column. If not, begin each row with a name, as in "time".'
        raise columns[0].error_at(0, f"begins a row that rises, so the times may run along it. {cure}")
