"""Make the table that takes the place of another in a problem's field.

A sweep, or `--set` on the command line, may give a file or a number for a field that holds a table. The new table has
the same shape of row as the old one, so the problem's methods work unchanged.

A file, which may be CSV text or a workbook, is read with the options that the old table was read with. Further options
follow its name, each after a colon::

    prices.csv:dates=dmy:gaps=fill:time=date,period:where=area=DK2,type=spot

In every function, `name` is the name of the field.
"""

import contextlib
import os
import re
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import OptionError, ProblemError
from socpkit._tables.files.contents import open_either
from socpkit._tables.options import Options
from socpkit._tables.pipeline import TableRows, rows_from_file
from socpkit._tables.table import Table

_OPTION_AFTER_COLON = re.compile(r":([a-z_]+)=")
_LIST_OPTIONS = ("time", "values", "missing")
_SPECIAL_WORDS = {"none": None, "true": True, "false": False, "tab": "\t", "\\t": "\t"}
# An option as an error message suggests it. Its value is in quotes, is a list or a dict, or is a bare word or absent.
_OPTION_IN_MESSAGE = re.compile(rf'\b({"|".join(attrs.fields_dict(Options))})=("[^"]*"|\[.*?\]|{{.*?}}|\w*)')


def from_path(name: str, old: Table, given: str | os.PathLike[str]) -> Table:
    """Return the table in a file, read as `old` was. If `given` is a string, options may follow the path."""
    if isinstance(given, str):
        path, changes = _split_path_and_options(given)
    else:
        path = os.fspath(given)
        changes = {}

    try:
        options = Options.from_keywords(**attrs.asdict(old._options, recurse=False) | changes)
        rows = rows_from_file(path, options, open_either)
        if rows.values[0].size != old.values[0].size:
            raise ProblemError(
                f"{path} has {rows.values[0].size} columns of values, but {name} has {old.values[0].size}. "
                f"Choose the columns with time= and values=."
            )
    except (ProblemError, OptionError) as error:
        raise type(error)(f"{error}{_advice_on_syntax(name, path, str(error))}") from None

    values = rows.values.reshape(-1, *old.values.shape[1:])
    # The new table keeps the old options, since what settled this file says nothing about the next one in a sweep.
    return Table._from_rows(rows._replace(values=values), options.kind, options.unit, old._options)


def constant(name: str, old: Table, value: Any) -> Table:
    """Return a table of one row, from one number or from one for each column of `old`."""
    row_shape = old.values.shape[1:]
    with contextlib.suppress(TypeError, ValueError):
        row = np.broadcast_to(np.asarray(value, dtype=float), row_shape)
        if np.isfinite(row).all() and not isinstance(value, bool):
            rows = TableRows(times=np.zeros(1), values=row[None], origin=None)
            return Table._from_rows(rows, old.kind, None, old._options)
    or_list = f", a list of {row_shape[0]}" if row_shape else ""
    cure = f"Give a CSV file, a workbook{or_list} or a finite number."
    raise OptionError(f"{name} is a table, so it cannot be {value!r:.80}. {cure}")


def _split_path_and_options(text: str) -> tuple[str, dict[str, Any]]:
    """Return the path and the options in text such as prices.csv:dates=dmy:gaps=0."""
    path, *names_and_values = _OPTION_AFTER_COLON.split(text)
    pairs = zip(names_and_values[::2], names_and_values[1::2], strict=True)
    return path, {option: _parse_option(option, value) for option, value in pairs}


def _parse_option(option: str, text: str) -> Any:
    """Return the Python value that the typed `text` means for this option."""
    if option == "where" and text.lower() != "none":
        return _parse_where(text)
    is_bracketed = text.startswith("[") and text.endswith("]")
    if option in _LIST_OPTIONS and (is_bracketed or "," in text):
        items = text[1:-1] if is_bracketed else text
        return [_parse_option(option, item.strip()) for item in items.split(",")]

    text = text.strip("\"'")
    if option in ("missing", "sheet"):  # Even "none" is a mark of a gap, or a name.
        return text
    if option in ("time", "values") and text.isdecimal():
        return int(text)
    if option == "gaps":
        with contextlib.suppress(ValueError):
            return float(text)
    return _SPECIAL_WORDS.get(text.lower(), text)


def _parse_where(text: str) -> dict[str | int, list[str]]:
    """Parse area=DK2,type=spot. A part with no column, as in area=DK1,DK2, is one more value for the column before."""
    conditions: dict[str | int, list[str]] = {}
    column = None
    for part in text.strip("\"'").split(","):
        value = part
        if "=" in part:
            column_text, value = part.split("=", 1)
            column = _parse_option("time", column_text.strip())  # It is a name or a number, as a time column is.
        if column is None:
            raise OptionError(f"where must name a column and its value, not {text!r}. Write where=area=DK2.")
        conditions.setdefault(column, []).append(value.strip("\"' "))
    return conditions


def _advice_on_syntax(name: str, path: str, message: str) -> str:
    """Return a sentence that shows how to type the first option that `message` suggests, or nothing if it has none.

    Messages give options as Python does, such as where={"area": "DK2"}. This only translates that for the user, and
    nothing else depends on it.
    """
    match = _OPTION_IN_MESSAGE.search(message)
    if match is None:
        return ""
    option, python_value = match.groups()
    value = python_value.strip("[]{}").replace(': "', "=").replace('"', "").replace(", ", ",")
    if not value:
        value = "..."
    return f" Options go after the file's name, as in {name}={path}:{option}={value}"
