"""The cells of a workbook that hold more than their text shows.

Every stage of reading a table works on text. These are strings too, so they pass through all the stages, and the few
steps that must treat them differently ask for their type.
"""

from collections.abc import Iterable, Iterator
from typing import Self


class TypedCell(str):
    """The text that stands for a cell that was not saved as text. It has no blanks around it."""

    __slots__ = ()

    def strip(self, _characters: str | None = None, /) -> Self:
        """Return the cell itself, since `str.strip` would return a plain string."""
        return self


class TypedNumber(TypedCell):
    """A number in Python's form. Its point is a decimal point, whichever mark the text cells around it use."""

    __slots__ = ()

    def without_mark(self) -> str:
        """Return exactly the same number with no decimal mark, such as 1234e-3 for 1.234."""
        digits, _, exponent = self.partition("e")
        whole_part, _, decimals = digits.partition(".")
        return f"{whole_part}{decimals}e{int(exponent or 0) - len(decimals)}"


class TypedDate(TypedCell):
    """A date such as 2026-04-13, which a clock time may follow."""

    __slots__ = ()


class UnsavedResult(TypedCell):
    """A formula whose result was not saved. It is refused if the table needs it."""

    __slots__ = ()


# It looks like a number, so that a row of such formulas counts as data and is not passed over as a note.
UNSAVED_RESULT = UnsavedResult("0")


def text_cells(cells: Iterable[str]) -> Iterator[str]:
    """Return the cells that were saved as text. Only they can show which decimal mark their writer uses."""
    return (cell for cell in cells if type(cell) is str)
