"""Choose a sheet of a workbook by its name or its number.

Numbers count only the visible sheets of cells. A hidden first sheet often holds the lists behind a form, and it would
otherwise be read in place of the sheet that the user sees first.
"""

from typing import Any

from socpkit._core.errors import ProblemError
from socpkit._tables.cells.headings import normalised_name


def choose_sheet(workbook: Any, wanted: str | int, path: str) -> Any:
    """Return the worksheet of an openpyxl workbook that the option `sheet` asks for."""
    names = workbook.sheetnames
    # The command line gives a number as text. Where sheets have names such as "2026", such text is always a name.
    if isinstance(wanted, str) and wanted.isdecimal() and not any(name.isdecimal() for name in names):
        wanted = int(wanted)

    if isinstance(wanted, int):
        visible = _visible_sheets(workbook)
        if wanted < len(visible):
            return visible[wanted]
    else:
        matches = [name for name in names if normalised_name(name) == normalised_name(wanted)]
        if wanted in names or len(matches) == 1:
            sheet = workbook[wanted if wanted in names else matches[0]]
            if sheet in workbook.chartsheets:
                raise ProblemError(f"{path}, sheet {sheet.title!r} is a chart. {advice_on_sheets(workbook)}")
            return sheet
    raise ProblemError(f"{path} has no sheet {wanted!r}. {advice_on_sheets(workbook)}")


def advice_on_sheets(workbook: Any) -> str:
    """Return a sentence that lists the sheets of cells."""
    visible = _visible_sheets(workbook)
    entries = [f"{sheet.title!r} (number {number})" for number, sheet in enumerate(visible)]
    entries += [f"{sheet.title!r} (hidden)" for sheet in workbook.worksheets if sheet not in visible]
    if not entries:
        return "It has no sheet of cells, so save the data in one."
    return f"Give sheet= one of: {', '.join(entries)}."


def _visible_sheets(workbook: Any) -> list[Any]:
    return [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
