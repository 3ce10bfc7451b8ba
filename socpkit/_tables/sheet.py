"""The cells of the chosen columns, without the empty rows, notes and totals around them."""

import csv
import functools
import itertools
import re
from collections.abc import Iterator

import attrs

from socpkit._core.errors import ProblemError
from socpkit._tables.cells.datetimes import parse_date, split_date_and_clock
from socpkit._tables.cells.headings import normalised_name
from socpkit._tables.cells.kinds import BLANKS, looks_like_time
from socpkit._tables.cells.numerals import is_words, parse_numeral, proven_decimal_marks
from socpkit._tables.column import Column
from socpkit._tables.header import Layout, find_layout, is_format_row, reader
from socpkit._tables.options import Options
from socpkit._tables.selection import advice_on_repeat, matching_rows, value_columns
from socpkit._tables.text import Text, read_text
from socpkit._tables.transposed import check_not_transposed, upright

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|average|avg|mean|mittelwert|min|max)\b", re.I
)
_YEAR = re.compile(r"\d{4}")
_MONTH = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])")
_BROKEN_TIME = re.compile(r"\d(?!\d* [^\W\d]{4,} ?[^\W\d]*$)")  # unlike "24 rows exported"


@attrs.frozen(slots=False, eq=False)
class Sheet:
    text: Text
    layout: Layout
    times: list[Column]
    values: list[Column]

    def subset(self, rows: list[int]) -> "Sheet":
        times, values = ([column.subset(rows) for column in columns] for columns in (self.times, self.values))
        return attrs.evolve(self, times=times, values=values)

    def repeat_advice(self, first: int, second: int) -> str:
        """For two rows with the same time, the option that uses a column in which they differ."""
        lines = [(self.times[0].lines or ())[at] for at in (first, second)]
        one, other = (row for line, row in _data_rows(self.text, self.layout) if line in lines)
        return advice_on_repeat(self.layout, one, other)

    def usual_mark(self, column: Column) -> str | None:
        """The decimal mark of a column that leaves it open, if the rest of the file settles it."""
        marks = self._marks_read or self._marks_anywhere
        if self.layout.delimiter == "," and not any("," in cell for cell in column.cells):
            # Between commas 1.250 is plain, and only the table's own numbers can show otherwise.
            marks = self._marks_read or marks | {"."}
        return next(iter(marks)) if len(marks) == 1 else None

    @functools.cached_property
    def _marks_read(self) -> set[str]:
        return proven_decimal_marks(cell for column in (*self.times, *self.values) for cell in column.cells)

    @functools.cached_property
    def _marks_anywhere(self) -> set[str]:
        rows = _data_rows(self.text, self.layout)
        return proven_decimal_marks(
            {cell.strip(BLANKS) for _, row in rows for cell in row if "." in cell or "," in cell}
        )


def read_sheet(path: str, options: Options) -> Sheet:
    text = upright(read_text(path, options.encoding, options.column_names()), options)
    layout = find_layout(text, options)
    cells: dict[int, list[str]] = {at: [] for at in (*layout.time, *layout.values)}
    lines = []
    for line, row in matching_rows(_data_rows(text, layout), layout, text.name):
        lines.append(line)
        for at, column in cells.items():
            column.append(row[at].strip(BLANKS))
    columns = {at: Column(layout.name(at), column, text.name, lines) for at, column in cells.items()}
    places = layout.values if options.values is not None or not lines else value_columns(layout, columns, options)
    if not (lines and places):
        raise ProblemError(f"{path} has no rows of numbers below its header. Save it again, with a row for each time.")
    times = [columns[at] for at in layout.time]
    if options.time is None:
        _check_first_column(times[0], layout)
    if options.time is None and options.values is None and not layout.header:
        check_not_transposed([*times, *(columns[at] for at in places)])
    beside = layout.time[0] + 1
    if len(times) == 1 and beside < layout.width and (options.time is None or beside in layout.values):
        _check_clock_beside(text, layout, beside)
    return Sheet(text, layout, times, [columns[at] for at in places])


def _check_first_column(time: Column, layout: Layout) -> None:
    """Where it is taken for the times only because none were named."""
    if layout.header[:1] == [""] and layout.width > 2 and time.cells[:2] == ["0", "1"]:
        raise time.error_at(
            0, "may be just a row number, as pandas saves one. Name the times, or confirm it with time=0."
        )
    if not looks_like_time(time.cells[0]) and is_words(time.cells):
        raise time.error_at(0, "is not a time. Put the times in the first column, or name their column with time=.")


def _check_clock_beside(text: Text, layout: Layout, at: int) -> None:
    """A clock time beside a date is not joined to it unasked, since it may be a duration or the time of sunrise."""
    line, row = next(_data_rows(text, layout))
    day, cell = (each.strip(BLANKS) for each in row[at - 1 : at + 1])
    (date, hour), (other, clock) = split_date_and_clock(day), split_date_and_clock(cell)
    if parse_date(date) and clock and not (hour or other):
        cure = f"Pass time={layout.typed([at - 1, at])} to join them, or name time= and values= to leave it out."
        raise Column(layout.name(at), [cell], text.name, [line]).error_at(0, f"is a clock time beside a date. {cure}")


def _data_rows(text: Text, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """Each with its line, and as wide as the header."""
    notes: list[tuple[int, list[str]]] = []
    # Each page of an export may repeat the header and its row of units.
    above = set(map(_wording, list(itertools.islice(reader(text, layout.delimiter), layout.skipped))[-2:]))
    started, heading, time, value = False, None, layout.time[0], layout.values[0]
    last_time = ""
    is_new_page = False
    for line, row in _rows(text, layout):
        if not started and is_format_row(row):
            continue
        is_plain = row[time][:1].isdigit() and row[value]  # nearly every row, and quick to see
        if is_plain or not _is_note(cells := [cell.strip(BLANKS) for cell in row], layout):
            if is_new_page and _YEAR.fullmatch(row[time].strip(BLANKS)) and _MONTH.fullmatch(last_time.strip(BLANKS)):
                return  # yearly figures below monthly ones are totals
            if heading:
                raise heading
            # Between rows of data, a note with digits may be a broken row, so it is left to be refused.
            if notes:
                yield from notes
                notes.clear()
            started = True
            last_time = row[time]
            is_new_page = False
            yield line, row
        elif not started:
            above.add(_wording(cells))
        elif _wording(cells) in above or _is_aside(cells, layout):
            is_new_page = is_new_page or cells == layout.header
        elif is_words([cells[value]]) and not _BROKEN_TIME.match(cells[time]):
            cure = "Keep one table in the file, or begin the row with # if the same table goes on below it."
            column = Column(layout.name(value), [cells[value]], text.name, [line])
            heading = heading or column.error_at(0, f"seems to head a second table. {cure}")
        elif re.search(r"\d", "".join(cells)):
            notes.append((line, row))


def _wording(cells: list[str]) -> tuple[str, ...]:
    return tuple(normalised_name(cell) for cell in cells if cell.strip(BLANKS))


def _is_aside(cells: list[str], layout: Layout) -> bool:
    """A comment, a total, or the header again."""
    is_comment = cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]*[!?]?|#+", cells[0])  # unlike #N/A
    time = cells[layout.time[0]]
    is_total = bool(_SUMMARY.match(time or cells[0])) and not is_words([cells[layout.values[0]]])  # unlike min,load
    return is_comment or is_total or cells == layout.header


def _is_note(cells: list[str], layout: Layout) -> bool:
    if _is_aside(cells, layout):
        return True
    time, values = cells[layout.time[0]], (cells[at] for at in layout.values)
    return not (any(map(parse_numeral, values)) or looks_like_time(time) or _BROKEN_TIME.match(time))


def _rows(text: Text, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    rows, width = reader(text, layout.delimiter), layout.width
    for _ in itertools.islice(rows, layout.skipped):
        pass
    line, first_width = rows.line_num + 1, 0
    try:
        for row in rows:
            if rows.line_num > line and _swallows_rows(row, layout):
                raise csv.Error
            if len(row) > width:
                first_width = first_width or len(row)
                _check_surplus(row, first_width, layout, f"{text.name}, row {line}")
            elif row:
                first_width = first_width or width
                row += [""] * (width - len(row))
            if row:
                yield line, row
            line = rows.line_num + 1
    except csv.Error:
        raise ProblemError(
            f'{text.name}, row {line}: a quote (") opens a cell and does not close it. Remove it.'
        ) from None


def _swallows_rows(row: list[str], layout: Layout) -> bool:
    """Whether a cell of several lines holds what should have been rows."""
    inner = (line.split(layout.delimiter) for cell in row for line in cell.split("\n")[1:])
    time = layout.time[0]
    return any(len(cells) >= layout.width and looks_like_time(cells[time].strip(BLANKS + '"')) for cells in inner)


def _check_surplus(row: list[str], first_width: int, layout: Layout, place: str) -> None:
    """Cells past the header may be a remark. They may also show that a comma split a number, and moved the rest."""
    last = max(*layout.time, *layout.values)
    surplus = any(cell.strip(BLANKS) for cell in row[layout.width :])
    is_remark = last == layout.width - 1 and not row[last + 1].strip(BLANKS)[:1].isdigit()
    is_split = len(row) > first_width and row[last + 1].strip(BLANKS).isdigit()
    if ((surplus and not is_remark) or is_split) and not _is_note([cell.strip(BLANKS) for cell in row], layout):
        raise ProblemError(
            f"{place}, column {layout.name(last)}: the row has {len(row)} cells where the table has {layout.width}. "
            f"Name every column, and put quotes around a cell that holds {layout.delimiter!r}, or pass delimiter=."
        )
