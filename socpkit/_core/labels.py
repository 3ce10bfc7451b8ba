"""Labelled input, put in the order of a problem's names: data frames, series, mappings, named tuples and records.

They are known by their attributes, so pandas is not imported.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from socpkit._core.arguments import is_real
from socpkit._core.errors import OptionError, SocpError


def labels_of(given: Any) -> list[Any] | None:
    """Those of a table's columns, or of a row's entries. `None` for input that has none."""
    if isinstance(given, np.ndarray | np.void):
        return list(given.dtype.names) if given.dtype.names else None
    if isinstance(given, Mapping):
        return list(given)
    if isinstance(given, tuple):
        return list(given._fields) if hasattr(given, "_fields") else None
    if _is_series(given):  # first, since a series gives its entries as attributes
        return list(given.index)
    return list(given.columns) if hasattr(given, "columns") else None


def by_name(given: Any, names: Sequence[str], what: str, error: type[SocpError] = OptionError) -> Any:
    """A list of the entries or columns that have the `names`; or else `given`, which is to be read by position."""
    labels = labels_of(given)
    if labels is None:
        return given
    if _is_series(given) and len(names) == 1 and given.name == names[0]:
        return given  # it is that name's column, and its labels are those of rows
    places = matched(labels, names, what, error)
    if places is not None:
        return [given[place] if isinstance(given, tuple) else given[labels[place]] for place in places]
    if isinstance(given, Mapping):
        raise error(f"{what} has the keys {labels!s:.200}, but needs {list(names)!s:.200}. Use those as its keys.")
    is_table = hasattr(given, "iloc") and given.ndim == 2
    if is_table and len(names) > 1 and len(given) == len(names) and set(given.index) == set(names):
        raise error(f"{what} has the names {list(names)!s:.200} on its rows, but needs them on its columns. Add .T.")
    return given


def array_by_name(given: Any, names: Sequence[str], what: str) -> Any:
    """`by_name`, as an array with the names along its last axis. `given` may also be a list of labelled rows."""
    if type(given) in (list, tuple) and given and labels_of(given[0]) is not None:
        return [array_by_name(row, names, what) for row in given]
    columns = by_name(given, names, what)
    if columns is given:
        return given
    try:
        return np.stack(np.broadcast_arrays(*[np.asarray(column, dtype=float) for column in columns]), axis=-1)
    except (TypeError, ValueError):
        raise OptionError(f"{what} must hold a number for each name, or columns of numbers of one length.") from None


def matched(labels: Sequence[Any], names: Sequence[str], what: str, error: type[SocpError]) -> list[int] | None:
    """The place of each name among the labels, which may hold others too. `None` if the labels are not names."""
    if all(is_real(label) and label == place for place, label in enumerate(labels)):
        return None  # pandas numbers what has no labels
    texts = [str(label) for label in labels]
    if texts == list(names):
        return list(range(len(names)))
    found = f"{what} has the labels {texts!s:.200}, but the problem's names are {list(names)!s:.200}"
    cure = "Label each one exactly once, or pass a plain array in that order."
    if set(names).isdisjoint(texts):
        if _resemble_in_another_order(labels, names):
            raise error(f"{found}, which are spelt alike but in another order. {cure}")
        return None
    for name in names:
        if name not in texts:
            raise error(f"{found}, so {name!r} is missing. {cure}")
        if texts.count(name) > 1 or names.count(name) > 1:
            raise error(f"{found}, so {name!r} is ambiguous. {cure}")
    return [texts.index(name) for name in names]


def _is_series(given: Any) -> bool:
    return hasattr(given, "iloc") and given.ndim == 1


def _resemble_in_another_order(labels: Sequence[Any], names: Sequence[str]) -> bool:
    """Whether a label is another position's name but for case and spaces, or has that name as one of its levels."""
    if len(labels) != len(names):
        return False
    plain_names = [_plain(name) for name in names]
    for label, own in zip(labels, plain_names, strict=True):
        levels = {_plain(level) for level in (label if isinstance(label, tuple) else (label,))}
        if own not in levels and not levels.isdisjoint(plain_names):
            return True
    return False


def _plain(label: Any) -> str:
    return str(label).strip().casefold()
