"""A table of numbers as CSV."""

import csv
import io
import os
from collections.abc import Sequence

from socpkit._core.text import escaped
from socpkit._core.types import Array
from socpkit._storage.atomic import replacing


def write_csv(names: Sequence[str], rows: Array, path: str | os.PathLike[str]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(_inert(escaped(name)) for name in names)
    writer.writerows(rows.tolist())
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def _inert(name: str) -> str:
    """Quotes do not stop a spreadsheet from running a cell as a formula. An apostrophe does."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
