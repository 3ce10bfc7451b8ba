"""Read one sheet of a workbook with openpyxl, which is imported only then."""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from socpkit._core.errors import MissingExtraError, ProblemError, SocpError
from socpkit._tables.cells.typed import UNSAVED_RESULT
from socpkit._tables.files.decoding import past_limit_error
from socpkit._tables.files.grid import CellGrid
from socpkit._tables.files.workbooks.archive import SAVE_AS_XLSX, open_archive
from socpkit._tables.files.workbooks.cell_text import cell_text
from socpkit._tables.files.workbooks.clocks import settle_hidden_days
from socpkit._tables.files.workbooks.markup import read_markup
from socpkit._tables.files.workbooks.merges import fill_merged_cells, put_cell
from socpkit._tables.files.workbooks.tabs import advice_on_sheets, choose_sheet
from socpkit._tables.options import Options
from socpkit._tables.tuning import TUNING

_WORKBOOK_PART = "xl/workbook.xml"
_LISTED_SHEET = re.compile(rb'[<:]sheet\s[^>]*:id="[^"]')


def read_grid(path: str, data: bytes, options: Options) -> CellGrid:
    """Return the cells of the sheet that the options ask for. `data` are the bytes of the file."""
    with _reporting_damage(path), open_archive(path, data) as archive, contextlib.closing(_load(data)) as workbook:
        workbook_xml = _workbook_xml(archive)
        # openpyxl leaves out a sheet that it cannot find, and the next one would then be read in its place.
        if len(_LISTED_SHEET.findall(workbook_xml)) > len(workbook.sheetnames):
            raise ProblemError(f"{path} is damaged, or is in the Strict Open XML format. {SAVE_AS_XLSX}")
        if options.dates == "excel" and workbook.epoch.year == 1904:
            raise ProblemError(
                f'{path} counts its days from 1904, but dates="excel" counts them from 1900. Give the cells the format '
                f"of a date, and leave out that option."
            )
        sheet = choose_sheet(workbook, options.sheet, path)
        name = f"{path}, sheet {sheet.title!r}"
        rows = _read_rows(sheet, name)
        with sheet._get_source() as source:  # openpyxl has no public way to the XML of a sheet.
            markup = read_markup(source.read(), workbook_xml)
        for place in markup.unsaved_results:
            put_cell(rows[place.row], place.column, UNSAVED_RESULT)

    if not any(map(any, rows[: TUNING.head_rows])):
        raise ProblemError(f"{name} is empty in its first {TUNING.head_rows} rows. {advice_on_sheets(workbook)}")
    fill_merged_cells(rows, markup.merges)
    settle_hidden_days(rows)
    _remove_margins(rows)
    width = max(map(len, rows))
    if width * len(rows) > TUNING.max_bytes:  # As CSV, each cell would take a byte for its delimiter.
        raise past_limit_error(name)
    return CellGrid(name, rows, width, advice_on_sheets(workbook) if len(workbook.worksheets) > 1 else "")


def _load(data: bytes) -> Any:
    """Return a workbook whose sheets are read row by row, with the saved results in place of formulas."""
    try:
        import openpyxl
    except ImportError as error:
        raise MissingExtraError(
            'Workbooks need openpyxl. Install the excel extra: in the folder of socpkit, run pip install ".[excel]". '
            "Or save the sheet as CSV."
        ) from error
    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)


@contextlib.contextmanager
def _reporting_damage(path: str) -> Iterator[None]:
    """Turn a failure to read the file into an error with a cure."""
    with warnings.catch_warnings():
        # It warns of styles and extensions that would be lost if the workbook were saved again.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        try:
            yield
        except (SocpError, MemoryError):
            raise
        except Exception as error:  # Damage surfaces as errors of almost any type, from zip, XML and openpyxl.
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            raise ProblemError(f"{path} is damaged, or is not a workbook ({cause:.100}). {SAVE_AS_XLSX}") from error


def _workbook_xml(archive: zipfile.ZipFile) -> bytes:
    """Return the part that lists the sheets, or nothing in the rare file that has it under another name."""
    return archive.read(_WORKBOOK_PART) if _WORKBOOK_PART in archive.namelist() else b""


def _read_rows(sheet: Any, name: str) -> list[list[str]]:
    """Return the text of every row from the first on, without the empty cells at its end."""
    sheet.reset_dimensions()  # Some programs declare a wrong size, at which openpyxl would stop.
    epoch = sheet.parent.epoch
    rows = []
    size = 0
    for cells in sheet.iter_rows():
        row = [cell_text(cell, epoch) for cell in cells]
        size += len(row) + sum(map(len, row))  # about that of the row as CSV
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        if len(rows) > TUNING.max_rows or size > TUNING.max_bytes:
            raise past_limit_error(name)
    return rows


def _remove_margins(rows: list[list[str]]) -> None:
    """Remove the empty rows below and columns to the left. Empty rows at the top stay, to keep the rows' numbers."""
    while not any(rows[-1]):
        rows.pop()
    margin = min(next(position for position, cell in enumerate(row) if cell) for row in rows if any(row))
    for row in rows:
        del row[:margin]
