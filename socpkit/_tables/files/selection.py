"""Choose which rows and which columns of a file make up the table.

A file may hold several series, one below another, and `rows_matching_where` keeps those that the option `where` asks
for. If the user forgot that option then times repeat, and `advice_on_repeated_time` words the cure.

If the user named no `values`, `default_value_positions` chooses them. It leaves out empty columns, remarks, unnamed
sums, further dates, and a column that holds the end of each row.
"""

import re
from collections.abc import Iterator

from socpkit._core.errors import ProblemError
from socpkit._tables.cells.headings import names_a_start, names_an_end, normalised_name
from socpkit._tables.cells.kinds import BLANKS, looks_like_date_or_clock, looks_like_time, stripped
from socpkit._tables.cells.numerals import GAP_MARKS, is_words, parse_numeral
from socpkit._tables.column import Column
from socpkit._tables.files.data_rows import NumberedRow
from socpkit._tables.files.layout import FileLayout
from socpkit._tables.options import Options
from socpkit._tables.tuning import TUNING

# A number without the zeros that pad it. A comma before three digits is not decimal, since 1,000 may be a thousand.
_PADDED_NUMBER = re.compile(r"0*(\d+)(?:(?:\.|,(?!\d{3}$))(\d*?)0*)?")


def rows_matching_where(rows: Iterator[NumberedRow], layout: FileLayout, file_name: str) -> Iterator[NumberedRow]:
    """Return the rows that meet every condition of `where`."""
    for position, allowed in layout.conditions.items():
        rows = _rows_holding(rows, position, allowed, f"{file_name}, column {layout.column_name(position)}")
    return rows


def advice_on_repeated_time(layout: FileLayout, row: list[str], other_row: list[str]) -> str:
    """Return sentences on a column that tells two rows with the same time apart, or nothing if there is none.

    The rows may belong to two series, which `where` would separate. Or the column may be an hour that `time` lacks.
    """
    cells = stripped(row)
    differing = [
        position
        for position in range(layout.width)
        if row[position] != other_row[position] and position not in layout.time_positions
    ]
    names = [position for position in differing if is_words([cells[position]]) and not looks_like_time(cells[position])]
    last_value = layout.value_positions[-1]
    codes = [position for position in differing if cells[position].isdecimal() and position != last_value]
    candidates = names + codes
    if not candidates:
        return ""

    position = candidates[0]
    advice = f"They differ in column {layout.column_name(position)}. "
    after_time = range(layout.time_positions[-1] + 1, position + 1)
    if after_time and all(cells[each].isdecimal() for each in after_time):
        longer_time = layout.as_list_argument([*layout.time_positions, *after_time])
        advice += f"If that is part of the time, pass time={longer_time}. "
    return f'{advice}To keep one series, pass where={{{layout.as_argument(position)}: "{cells[position]}"}}. '


def default_value_positions(layout: FileLayout, columns: dict[int, Column], options: Options) -> list[int]:
    """Return the positions of the columns that hold values. `columns` has the times and every candidate."""
    candidates = [position for position in layout.value_positions if layout.is_named(position)]
    if not candidates:
        candidates = [position for position in layout.value_positions if any(columns[position].cells)]
    positions = [position for position in candidates if _holds_values(columns[position], options)]

    last_time = layout.time_positions[-1]
    beside_time = last_time + 1
    if beside_time in positions:
        others = [position for position in positions if position != beside_time]
        if _holds_row_ends(columns[beside_time], columns[last_time], others, layout):
            positions = others
            candidates.remove(beside_time)
    if positions:
        return positions
    # No column has a value. Those that are all gaps are returned, so that the error points at the first gap.
    return [position for position in candidates if not is_words(columns[position].cells)]


def _rows_holding(
    rows: Iterator[NumberedRow], position: int, allowed: tuple[str, ...], place: str
) -> Iterator[NumberedRow]:
    """Yield the rows whose cell at `position` is one of the `allowed`. Raise at the end if there were none."""
    allowed_keys = {_comparison_key(text) for text in allowed}
    is_allowed: dict[str, bool] = {}  # for each distinct cell so far
    for line, row in rows:
        cell = row[position]
        if cell not in is_allowed:
            is_allowed[cell] = _comparison_key(cell) in allowed_keys
        # A row that the delimiter did not split is kept, so that it is refused later and not silently lost.
        if is_allowed[cell] or not any(row[1:]):
            yield line, row

    if is_allowed and not any(is_allowed.values()):
        listing = ", ".join(map(repr, list(is_allowed)[: TUNING.max_listed_values]))
        if len(is_allowed) > TUNING.max_listed_values:
            listing += " and more"
        raise ProblemError(f"{place}: no row has {' or '.join(map(repr, allowed))}. Give where= one of: {listing}.")


def _comparison_key(cell: str) -> str:
    """Return a cell without case and spacing, and a number without the zeros that a spreadsheet may add or drop."""
    text = normalised_name(cell.strip(BLANKS))
    match = _PADDED_NUMBER.fullmatch(text)
    if match is None:
        return text
    whole_part, decimals = match.groups("")
    return f"{whole_part}.{decimals}"


def _holds_values(column: Column, options: Options) -> bool:
    """Return whether a column is meant to hold numbers, even if some of its cells are faulty."""
    filled_cells = (cell for cell in column.cells if cell.casefold() not in GAP_MARKS)
    first = next(filled_cells, None)
    if first is None:
        return options.gaps not in (None, "fill")  # A number for the gaps gives an empty column values.
    if looks_like_date_or_clock(first):
        return not all(map(looks_like_date_or_clock, set(filled_cells)))
    return parse_numeral(first) is not None or not is_words(column.cells)


def _holds_row_ends(column: Column, time: Column, other_values: list[int], layout: FileLayout) -> bool:
    """Return whether the column beside the time gives the end of each row, as "to" does in from,to,price.

    There are two kinds of evidence: the names of the two columns, and whether the rows are *chained*, which means that
    each ends where the next starts. Both together settle it. One alone raises an error, unless this column is the only
    one that could hold the values. `other_values` are the positions of the others that could.
    """
    starts = time.cells
    ends = column.cells
    is_chained = starts[1:] == ends[:-1] or starts[:-1] == ends[1:]  # oldest first, or newest first
    has_several_rows = len(starts) > 1  # A single row is trivially chained.
    is_named_start = names_a_start(time.name)
    is_named_end = names_an_end(column.name)
    if is_named_end and is_chained and (is_named_start or (other_values and has_several_rows)):
        return True
    if not other_values:
        return False

    # Under a header, the times 0, 1, 2 beside the values 1, 2, 3 are too common to be questioned.
    is_long_chain = is_chained and len(starts) >= TUNING.min_chained_rows
    is_suspect_by_cells = is_long_chain and not (layout.header and _counts_rows(starts))
    is_suspect_by_names = is_named_start and (is_named_end or (is_chained and has_several_rows))
    if is_suspect_by_cells or is_suspect_by_names:
        values = layout.as_list_argument(other_values) if len(other_values) > 1 else layout.as_argument(other_values[0])
        cure = f"Pass values={values} to leave it out, and each row holds until the next starts. Or list it in values=."
        raise column.error_at(0, f"may be the end of its row, and not a value. {cure}")
    return False


def _counts_rows(cells: list[str]) -> bool:
    return cells == [str(number) for number in range(len(cells))]
