"""Write a table of numbers as CSV, in UTF-8 and full precision.

`Solution.to_csv` uses this. The names of the columns may come from someone else's file, so they are made safe to show
in a terminal and to open in a spreadsheet.
"""

import csv
import io
import os
from collections.abc import Sequence

from socpkit._core.text import escaped
from socpkit._core.types import Array
from socpkit._storage.atomic import replacing

_FORMULA_PREFIXES = ("=", "+", "-", "@")


def write_csv(names: Sequence[str], rows: Array, path: str | os.PathLike[str]) -> None:
    """Write a line of `names` and then `rows` `(rows, len(names))`. The file is replaced whole or not at all."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(_escape_formula(escaped(name)) for name in names)
    writer.writerows(rows.tolist())
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def _escape_formula(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula. Quotes do not prevent that."""
    return f"'{name}" if name.lstrip().startswith(_FORMULA_PREFIXES) else name
