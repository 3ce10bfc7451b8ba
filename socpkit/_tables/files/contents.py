"""Open a file as CSV text or as a workbook.

Each function here takes a path and the options, and returns contents in which `sheet.read_sheet` can find the table. A
file's kind is told by its bytes and never by its name, since downloads that are named .xls are often plain text.
"""

from socpkit._tables.files.decoding import WORKBOOK_SIGNATURES, FileText, decode, read_bytes
from socpkit._tables.files.grid import CellGrid, Contents
from socpkit._tables.files.workbooks.reading import read_grid
from socpkit._tables.options import Options


def open_csv(path: str, options: Options) -> FileText:
    """Return the text of a CSV file."""
    return decode(path, read_bytes(path, "a CSV file"), options.encoding, options.column_names())


def open_workbook(path: str, options: Options) -> CellGrid:
    """Return the cells of the sheet that the options ask for."""
    return read_grid(path, read_bytes(path, "a workbook"), options)


def open_either(path: str, options: Options) -> Contents:
    """Return the contents of a file of either kind. The options that only the other kind has are ignored."""
    data = read_bytes(path, "a CSV file or a workbook")
    if data.startswith(WORKBOOK_SIGNATURES):
        return read_grid(path, data, options)
    return decode(path, data, options.encoding, options.column_names())
