"""Where the table lies in a file, and which of its columns are wanted.

Once the delimiter and the header have been found, `make_layout` turns the names and numbers in the options `time`,
`values` and `where` into positions. The resulting `FileLayout` is all that later steps need to pick cells from a row.
"""

import attrs

from socpkit._core.arguments import suggestion
from socpkit._core.errors import ProblemError
from socpkit._tables.cells.headings import normalised_name
from socpkit._tables.options import Options, as_tuple


@attrs.frozen
class FileLayout:
    """The form of the table in a file. Positions count columns from 0.

    Attributes
    ----------
    delimiter : str
        The character between cells.
    skipped_rows : int
        The number of rows down to and including the header, and a row of units if there is one.
    header : list of str
        The names of the columns. It is empty if the file has no header.
    width : int
        The number of cells in the header, or else in the first row of data.
    time_positions : list of int
        The columns that together give the time.
    value_positions : list of int
        The columns that `values` asks for. Without that option, these are all the columns that `time` and `where` do
        not use, and a later step narrows them down.
    conditions : dict
        For the position of each column in `where`, the texts that it may hold.
    """

    delimiter: str
    skipped_rows: int
    header: list[str]
    width: int
    time_positions: list[int]
    value_positions: list[int]
    conditions: dict[int, tuple[str, ...]]

    def is_named(self, position: int) -> bool:
        return position < len(self.header) and self.header[position] != ""

    def column_name(self, position: int) -> str:
        """Return a column's name in quotes, or its number if it has no name."""
        return repr(self.header[position]) if self.is_named(position) else str(position)

    def as_argument(self, position: int) -> str:
        """Return a column as a user would type it in an option, for the advice in a message."""
        return self.column_name(position).replace("'", '"')

    def as_list_argument(self, positions: list[int]) -> str:
        """Return several columns as a user would type a list of them."""
        return "[" + ", ".join(self.as_argument(position) for position in positions) + "]"


def make_layout(
    file_name: str, delimiter: str, skipped_rows: int, header: list[str], width: int, options: Options
) -> FileLayout:
    """Return the layout with the options' columns found in `header`, or raise if one of them is not there."""

    def position_of(column: str | int) -> int:
        if isinstance(column, str):
            return _position_of_name(column, header, file_name)
        if column >= width:
            raise ProblemError(f"{file_name} has no column {column}. Give a name, or a number from 0 to {width - 1}.")
        return column

    time_positions = [position_of(column) for column in as_tuple(options.time)]
    value_positions = [position_of(column) for column in as_tuple(options.values)]
    conditions = {position_of(column): allowed for column, allowed in options.where}
    if not time_positions:
        time_positions = [0]
    if not value_positions:
        used = {*time_positions, *conditions}
        value_positions = [position for position in range(width) if position not in used]

    if not value_positions:
        raise ProblemError(f"{file_name} has no column beside the time. Add one of values, or check time=.")
    if not set(time_positions).isdisjoint(value_positions):
        raise ProblemError(
            f"{file_name}: column {time_positions[0]} cannot be both the time and a value. Name the time with time=."
        )
    return FileLayout(delimiter, skipped_rows, header, width, time_positions, value_positions, conditions)


def _position_of_name(name: str, header: list[str], file_name: str) -> int:
    """Return the one column with exactly this name, or failing that with this name in any case and spacing."""
    positions = [position for position, heading in enumerate(header) if heading == name]
    if not positions:
        wanted = normalised_name(name)
        positions = [position for position, heading in enumerate(header) if normalised_name(heading) == wanted]
    if len(positions) == 1:
        return positions[0]

    if positions:
        raise ProblemError(
            f"{file_name} has {len(positions)} columns named {name!r}. Rename one, or give time= or values= its "
            f"number from 0: {' or '.join(map(str, positions))}."
        )
    known_names = suggestion(name, [heading for heading in header if heading]) if header else "It has no header."
    cure = "Give time= and values= names, or numbers from 0."
    if not name.isascii():
        cure += ' If the names look garbled, pass an encoding, as in encoding="cp1250".'
    raise ProblemError(f"{file_name} has no column {name!r}. {known_names} {cure}")
