"""Put labelled input in the order of a problem's names.

A problem may name its states and controls, and a user may then pass them as a data frame, a series, a mapping, a named
tuple or a NumPy record, in any order. Here "labels" are what the input carries, and "names" are what the problem
expects. The rule is:

- If the labels include every name exactly once, the input is read by name, and other labels are ignored.
- If it has no labels, or none of them is a name, it is read by position.
- Anything in between is refused, because reading it by position could silently swap two states.

pandas objects are recognised by their attributes, so pandas is never imported. In every function, `what` describes the
input for error messages, and `error` is the class to raise.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from socpkit._core.arguments import is_real
from socpkit._core.errors import OptionError, SocpError


def labels_of(given: Any) -> list[Any] | None:
    """Return the labels of a frame's columns or of a single row's entries, or `None` if the input has none."""
    if type(given) is list:  # the usual input of one decision, which the tests below would slow
        return None
    if isinstance(given, np.ndarray | np.void):
        return list(given.dtype.names) if given.dtype.names else None
    if isinstance(given, Mapping):
        return list(given)
    if isinstance(given, tuple):
        return list(given._fields) if hasattr(given, "_fields") else None
    # A series is tested before a frame, since an entry that is labelled "columns" would be an attribute of it.
    if _is_series(given):
        return list(given.index)
    return list(given.columns) if hasattr(given, "columns") else None


def by_name(given: Any, names: Sequence[str], what: str, error: type[SocpError] = OptionError) -> Any:
    """Return a list with the entry or column for each of `names`, or `given` itself if it is to be read by position."""
    labels = labels_of(given)
    if labels is None:
        return given
    if _is_series(given) and len(names) == 1 and given.name == names[0]:
        return given  # This series is the column of the only name, so its labels are those of rows.

    positions = matched(labels, names, what, error)
    if positions is not None:
        if isinstance(given, tuple):
            return [given[position] for position in positions]
        return [given[labels[position]] for position in positions]

    if isinstance(given, Mapping):
        raise error(f"{what} has the keys {labels!s:.200}, but needs {list(names)!s:.200}. Use those as its keys.")
    if _is_transposed_frame(given, names):
        raise error(f"{what} has the names {list(names)!s:.200} on its rows, but needs them on its columns. Add .T.")
    return given


def array_by_name(given: Any, names: Sequence[str], what: str) -> Any:
    """Return labelled input as an array `(..., len(names))`, or `given` itself if it is to be read by position.

    A list or tuple of labelled rows gives a list with the result for each row.
    """
    is_list_of_labelled_rows = type(given) in (list, tuple) and len(given) > 0 and labels_of(given[0]) is not None
    if is_list_of_labelled_rows:
        return [array_by_name(row, names, what) for row in given]

    columns = by_name(given, names, what)
    if columns is given:
        return given
    try:
        arrays = [np.asarray(column, dtype=float) for column in columns]
        return np.stack(np.broadcast_arrays(*arrays), axis=-1)
    except (TypeError, ValueError):
        raise OptionError(f"{what} must hold a number for each name, or columns of numbers of one length.") from None


def matched(labels: Sequence[Any], names: Sequence[str], what: str, error: type[SocpError]) -> list[int] | None:
    """Return the position of each name among the labels, or `None` if the labels are unrelated to the names."""
    if all(is_real(label) and label == position for position, label in enumerate(labels)):
        return None  # pandas labels with 0, 1, 2, ... whatever was given no labels.
    label_texts = [str(label) for label in labels]
    if label_texts == list(names):
        return list(range(len(names)))

    mismatch = f"{what} has the labels {label_texts!s:.200}, but the problem's names are {list(names)!s:.200}"
    cure = "Label each one exactly once, or pass a plain array in that order."
    if set(names).isdisjoint(label_texts):
        if _resemble_in_another_order(labels, names):
            raise error(f"{mismatch}, which are spelt alike but in another order. {cure}")
        return None
    for name in names:
        if name not in label_texts:
            raise error(f"{mismatch}, so {name!r} is missing. {cure}")
        if label_texts.count(name) > 1 or names.count(name) > 1:
            raise error(f"{mismatch}, so {name!r} is ambiguous. {cure}")
    return [label_texts.index(name) for name in names]


def _is_series(given: Any) -> bool:
    return hasattr(given, "iloc") and given.ndim == 1


def _is_transposed_frame(given: Any, names: Sequence[str]) -> bool:
    """Return whether `given` is a data frame whose rows, and not its columns, are labelled with the names."""
    is_frame = hasattr(given, "iloc") and given.ndim == 2
    return is_frame and len(names) > 1 and len(given) == len(names) and set(given.index) == set(names)


def _resemble_in_another_order(labels: Sequence[Any], names: Sequence[str]) -> bool:
    """Return whether some label resembles the name of another position, and not the name of its own.

    A label resembles a name if they differ only in case and surrounding spaces. A tuple from a `MultiIndex` resembles
    a name if any of its levels does.
    """
    if len(labels) != len(names):
        return False
    normalised_names = [_normalised(name) for name in names]
    for label, name_at_position in zip(labels, normalised_names, strict=True):
        levels = label if isinstance(label, tuple) else (label,)
        spellings = {_normalised(level) for level in levels}
        if name_at_position not in spellings and not spellings.isdisjoint(normalised_names):
            return True
    return False


def _normalised(label: Any) -> str:
    return str(label).strip().casefold()
