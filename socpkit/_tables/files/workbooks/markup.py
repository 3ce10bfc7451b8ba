"""Find in a sheet's XML the two things that openpyxl does not report when it reads row by row.

It gives no merged cells, and it gives a formula without a saved result as an empty cell, which would pass for a gap.
Its other way of reading loads every sheet whole, and would have to run twice to show both formulas and results.
"""

import io
import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

_FORMULA_OR_MERGE = re.compile(rb"[<:](?:f|mergeCell)[\s/>]")
_RECALCULATE_ON_OPENING = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_REFERENCE = re.compile(r"([A-Z]+)\$?(\d+)")


class CellPosition(NamedTuple):
    """A cell's row and column, from 0."""

    row: int
    column: int


class SheetMarkup(NamedTuple):
    """The first and the last cell of each merged range, and the positions of the formulas that have no result."""

    merges: list[tuple[CellPosition, CellPosition]]
    unsaved_results: list[CellPosition]


def read_markup(sheet_xml: bytes, workbook_xml: bytes) -> SheetMarkup:
    """Return the merged ranges and the uncalculated formulas of a sheet."""
    if not _FORMULA_OR_MERGE.search(sheet_xml):  # Most large sheets have neither, and need not be parsed again.
        return SheetMarkup([], [])
    merges = []
    results: dict[CellPosition, str | None] = {}
    row = -1
    for _event, element in ElementTree.iterparse(io.BytesIO(sheet_xml)):
        if element.tag.endswith("}mergeCell"):
            corners = element.attrib["ref"].split(":")
            merges.append((_position_of(corners[0]), _position_of(corners[-1])))
        elif element.tag.endswith("}row"):
            # A row or a cell that gives no place of its own follows the one before it.
            row = int(float(element.attrib["r"])) - 1 if "r" in element.attrib else row + 1
            results.update(_formula_results(element, row))
            element.clear()

    # XlsxWriter saves 0 as the result of every formula, and asks the program that opens the file to recalculate.
    if _RECALCULATE_ON_OPENING.search(workbook_xml) and set(results.values()) <= {"0", None}:
        return SheetMarkup(merges, list(results))
    return SheetMarkup(merges, [position for position, result in results.items() if result is None])


def _formula_results(cells: ElementTree.Element, row: int) -> Iterator[tuple[CellPosition, str | None]]:
    """Yield the place of each formula in a row, with its saved result or else `None`."""
    column = -1
    for cell in cells:
        column = _position_of(cell.attrib["r"]).column if "r" in cell.attrib else column + 1
        children = {child.tag.rpartition("}")[2]: child.text for child in cell}
        if "f" in children:
            is_text = "is" in children or ("v" in children and cell.get("t") == "str")
            # Empty text, as from =IF(A1>0,A1,""), is a result too.
            yield CellPosition(row, column), children.get("v") or ("" if is_text else None)


def _position_of(reference: str) -> CellPosition:
    """Return the place of a cell such as B7."""
    letters, digits = _REFERENCE.findall(reference.upper())[0]
    column = 0
    for letter in letters:
        column = 26 * column + ord(letter) - ord("A") + 1
    return CellPosition(int(digits) - 1, column - 1)
