"""Which rows and columns of a file make up the table."""

import re
from collections.abc import Iterator

from socpkit._core.errors import ProblemError
from socpkit._tables.cells.headings import names_a_start, names_an_end, normalised_name
from socpkit._tables.cells.kinds import BLANKS, looks_like_date_or_clock, looks_like_time
from socpkit._tables.cells.numerals import GAP_MARKS, is_words, parse_numeral
from socpkit._tables.column import Column
from socpkit._tables.header import Layout
from socpkit._tables.options import Options

_MOST_SHOWN = 10  # of the values that a column holds, in a message
_FEWEST_JOINED = 3  # in fewer rows, a value may equal the next row's time by chance


def matching_rows(rows: Iterator[tuple[int, list[str]]], layout: Layout, name: str) -> Iterator[tuple[int, list[str]]]:
    """Those that meet every condition of `where`. Each comes with its line."""
    for at, wanted in layout.where.items():
        rows = _rows_holding(rows, at, wanted, f"{name}, column {layout.name(at)}")
    return rows


def _rows_holding(
    rows: Iterator[tuple[int, list[str]]], at: int, wanted: tuple[str, ...], place: str
) -> Iterator[tuple[int, list[str]]]:
    keys = set(map(_key, wanted))
    seen: dict[str, bool] = {}
    for line, row in rows:
        cell = row[at]
        if cell not in seen:
            seen[cell] = _key(cell) in keys
        if seen[cell] or not any(row[1:]):  # a row that its delimiter did not split is left to be refused
            yield line, row
    if seen and not any(seen.values()):
        held = ", ".join(map(repr, list(seen)[:_MOST_SHOWN])) + (" and more" if len(seen) > _MOST_SHOWN else "")
        raise ProblemError(f"{place}: no row has {' or '.join(map(repr, wanted))}. Give where= one of: {held}.")


def _key(cell: str) -> str:
    """Without case and spacing, and a number without the zeros that a spreadsheet may add or drop."""
    text = normalised_name(cell.strip(BLANKS))
    number = re.fullmatch(r"0*(\d+)(?:(?:\.|,(?!\d{3}$))(\d*?)0*)?", text)  # 1,000 may be a thousand
    return f"{number[1]}.{number[2] or ''}" if number else text


def advice_on_repeat(layout: Layout, one: list[str], other: list[str]) -> str:
    """For two rows with the same time. They may belong to two series, or to two hours of a day."""
    cells = [cell.strip(BLANKS) for cell in one]
    differing = [at for at in range(layout.width) if one[at] != other[at] and at not in layout.time]
    names = [at for at in differing if is_words([cells[at]]) and not looks_like_time(cells[at])]
    codes = [at for at in differing if cells[at].isdecimal() and at != layout.values[-1]]
    if not (names or codes):
        return ""
    at = (names or codes)[0]
    advice = f"They differ in column {layout.name(at)}. "
    following = range(layout.time[-1] + 1, at + 1)
    if following and all(cells[each].isdecimal() for each in following):
        advice += f"If that is part of the time, pass time={layout.typed([*layout.time, *following])}. "
    return f'{advice}To keep one series, pass where={{{layout.typed([at])[1:-1]}: "{cells[at]}"}}. '


def value_columns(layout: Layout, columns: dict[int, Column], options: Options) -> list[int]:
    """Where none are asked for. A file may have empty columns, remarks, unnamed sums and more times."""
    named = [at for at in layout.values if any(layout.header[at : at + 1])]
    filled = named or [at for at in layout.values if any(columns[at].cells)]
    places = [at for at in filled if _holds_values(columns[at], options)]
    beside = layout.time[-1] + 1
    if beside in places and _holds_ends(columns[beside - 1], columns[beside], layout, places):
        places.remove(beside)
        filled.remove(beside)
    # If no column has a value, the first gap is the fault to report.
    return places or [at for at in filled if not is_words(columns[at].cells)]


def _holds_values(column: Column, options: Options) -> bool:
    cells = (cell for cell in column.cells if cell.casefold() not in GAP_MARKS)
    if (first := next(cells, None)) is None:
        return options.gaps not in (None, "fill")  # a number for the gaps gives it values
    if looks_like_date_or_clock(first):
        return not all(map(looks_like_date_or_clock, set(cells)))
    return bool(parse_numeral(first)) or not is_words(column.cells)


def _holds_ends(time: Column, beside: Column, layout: Layout, places: list[int]) -> bool:
    """Whether the column beside the time gives the end of each row, as in from,to,price."""
    starts, ends = time.cells, beside.cells
    is_joined = starts[1:] == ends[:-1] or starts[:-1] == ends[1:]
    is_named = names_an_end(beside.name)
    others = [at for at in places if at != layout.time[-1] + 1]
    if is_named and is_joined and (names_a_start(time.name) or (others and len(starts) > 1)):
        return True
    if not others:
        return False
    is_in_doubt = is_joined and len(starts) >= _FEWEST_JOINED and not (layout.header and _count_by_one(starts))
    if is_in_doubt or (names_a_start(time.name) and (is_named or (is_joined and len(starts) > 1))):
        typed = layout.typed(others) if len(others) > 1 else layout.typed(others)[1:-1]
        cure = f"Pass values={typed} to leave it out, and each row holds until the next starts. Or list it in values=."
        raise beside.error_at(0, f"may be the end of its row, and not a value. {cure}")
    return False


def _count_by_one(cells: list[str]) -> bool:
    return cells == [str(number) for number in range(len(cells))]
