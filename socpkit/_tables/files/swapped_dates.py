"""Refuse a column in which a spreadsheet may have swapped the day and the month of some dates.

A program that expects the month first takes 01/04/2026 for 4 January, and leaves 13/04/2026 as text. The workbook then
holds wrong dates that look sound. The sign of this is a mix of typed dates that could all be swapped, and text that
could not be.
"""

import re

from socpkit._tables.cells.typed import TypedDate
from socpkit._tables.column import Column

_DATE_WITH_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d\d")
_MONTHS = 12


def check_dates_not_swapped(column: Column) -> None:
    """Raise if a time column of a workbook has that mix."""
    typed = [cell for cell in column.cells if type(cell) is TypedDate]
    months_and_days = {(int(cell[5:7]), int(cell[8:10])) for cell in typed}
    if any(day > _MONTHS for _month, day in months_and_days) or all(month == day for month, day in months_and_days):
        return
    texts = [match for match in map(_DATE_WITH_YEAR_LAST.match, column.cells) if match]
    if texts and all(max(int(match[1]), int(match[2])) > _MONTHS for match in texts):
        date = column.quoted_with_row(column.cells.index(typed[0]))
        cure = "Read the original file, or correct the column so that all its cells are dates."
        complaint = f"is text, but {date} is a date, whose day and month the spreadsheet may have swapped. {cure}"
        raise column.error_at_text(texts[0].string, complaint)
