"""Read the arguments of `Scenarios` into arrays, or raise a `ProblemError` that names the history at fault.

pandas objects are recognised by their attributes, so pandas is never imported.
"""

import re
from collections.abc import Mapping, Sized
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.types import Array
from socpkit._tables.table import Table

_SHAPES = "(histories, stages) or (histories, stages, d)"
_DIGITS = re.compile(r"\d+")


class ShockTable(NamedTuple):
    """The shocks `(histories, stages, d)`, the label of each history, and the d columns' names if they have any."""

    values: Array
    labels: Any
    column_names: tuple[str, ...] = ()


def is_pandas(given: Any) -> bool:
    """Return whether this is a series or a data frame."""
    return hasattr(given, "iloc")


def label_text(label: Any) -> str:
    """Return a history's label for a message. A date at midnight is shown without its time."""
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[s]").item()
    return f"{str(label).removesuffix(' 00:00:00'):.60}"


def as_floats(given: Any, what: str) -> Array:
    """Return a new array of floats, with NaN for each missing or masked entry."""
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(float), np.nan)
    if is_pandas(given):
        _check_columns_are_numbers(given, what)
        return np.array(given.to_numpy(dtype=float, na_value=np.nan), order="C")
    try:
        array = np.asarray(given)
        if array.dtype.kind in "biufO":
            return np.array(array, dtype=float, order="C")
    except (TypeError, ValueError):
        pass
    raise ProblemError(f"{what} must be a table of numbers, not {given!r:.80}.")


def _check_columns_are_numbers(given: Any, what: str) -> None:
    for name, column in given.items() if given.ndim == 2 else [(given.name, given)]:
        try:
            column.to_numpy(dtype=float, na_value=np.nan)
            holds_numbers = column.dtype.kind not in "mM"
        except (TypeError, ValueError):
            holds_numbers = False
        if not holds_numbers:
            raise ProblemError(
                f"{what} must hold numbers, but its column {name!r:.60} does not. Convert it, drop it, or if it holds "
                f"dates or labels, make it the index with set_index."
            )


def read_shocks(given: Any) -> ShockTable:
    """Return the histories in the first argument of `Scenarios`."""
    if isinstance(given, Table):
        raise ProblemError("A Table is one long series. To cut it into histories, use Scenarios.from_series.")
    if is_pandas(given) and given.ndim == 2 and given.columns.nlevels == 2:
        given = {quantity: given[quantity] for quantity in given.columns.unique(level=0)}
    if isinstance(given, Mapping):
        return _read_columns(given)
    if isinstance(given, list | tuple) and any(map(is_pandas, given)) and all(np.ndim(each) == 2 for each in given):
        raise ProblemError(
            "A list of data frames could be the histories, or the columns of the shock. For columns, pass a dict of "
            "them. For histories, pass np.stack(frames)."
        )

    _check_lengths(given)
    values = as_floats(given, "The argument of Scenarios")
    if values.ndim not in (2, 3) or values.size == 0:
        cure = " To cut one long series into histories, use Scenarios.from_series." if values.ndim == 1 else ""
        raise ProblemError(f"Scenarios needs shocks of shape {_SHAPES}, not {values.shape}.{cure}")
    values = values.reshape(*values.shape[:2], -1)
    labels = given.index if is_pandas(given) else np.arange(len(values))
    if is_pandas(given):
        _check_order(given.columns)

    gaps = np.asarray(~np.isfinite(values).all(axis=2))
    if gaps.any():
        history, stage = np.argwhere(gaps)[0]
        raise ProblemError(
            f"Scenarios has a gap (NaN or infinity) at stage {stage} of the history {label_text(labels[history])}, and "
            f"{np.count_nonzero(gaps.any(axis=1)):,} of its {len(values):,} histories have one. Drop those, as with "
            f"frame.dropna(), or fill them from earlier values, as with frame.ffill(axis=1)."
        )
    return ShockTable(values, labels)


def _read_columns(tables: Mapping[Any, Any]) -> ShockTable:
    """Return the same from a table for each column of the shock."""
    if not tables or any(isinstance(table, Mapping) or _is_flat(table) for table in tables.values()):
        raise ProblemError(
            "A dict for Scenarios holds a table (histories, stages) for each column of the shock. If its entries are "
            "the histories, pass list(entries.values())."
        )
    read = {name: read_shocks(table) for name, table in tables.items()}
    first_name, first = next(iter(read.items()))
    for name, table in read.items():
        both = f"The tables {first_name!r:.60} and {name!r:.60} differ in their"
        if table.values.shape[:2] != first.values.shape[:2]:
            raise ProblemError(
                f"{both} histories or their stages. They have the shapes {first.values.shape[:2]} and "
                f"{table.values.shape[:2]}. Give both the same rows and columns."
            )
        _check_same_labels(first.labels, table.labels, f"{both} histories")
        if is_pandas(tables[first_name]) and is_pandas(tables[name]):
            _check_same_labels(tables[first_name].columns, tables[name].columns, f"{both} stages")
    values = np.concatenate([table.values for table in read.values()], axis=2)
    return ShockTable(values, first.labels, tuple(map(str, read)) if len(read) == values.shape[2] else ())


def _check_same_labels(labels: Any, others: Any, subject: str) -> None:
    for label, other in zip(labels, others, strict=True):
        if label != other:
            raise ProblemError(
                f"{subject}: one has {label_text(label)} where the other has {label_text(other)}. Give both the same "
                f"labels, in one order."
            )


def _is_flat(table: Any) -> bool:
    if is_pandas(table):
        return bool(table.ndim == 1)
    return not (np.iterable(table) and all(isinstance(row, Sized) for row in table))


def _check_lengths(given: Any) -> None:
    """Raise a `ProblemError` if a list holds histories of different lengths."""
    is_list = isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object)
    if not is_list or not np.iterable(given) or not all(isinstance(history, Sized) for history in given):
        return
    lengths = np.array([len(history) for history in given], dtype=int)
    usual = np.bincount(lengths, minlength=1).argmax()
    if (lengths != usual).any():
        odd = int((lengths != usual).argmax())
        raise ProblemError(
            f"The histories are ragged: history {odd} has {lengths[odd]} stages, where most have {usual}. Give all the "
            f"same length, or drop the odd ones, such as the days on which the clocks change."
        )


def _check_order(columns: Any) -> None:
    """Raise a `ProblemError` if the stages were sorted as text, so that hour 10 comes before hour 2."""
    labels = list(columns)
    if not all(isinstance(label, str) and _DIGITS.search(label) for label in labels) or labels != sorted(labels):
        return
    numbers = [[int(digits) for digits in _DIGITS.findall(label)] for label in labels]
    has_one_form = len({_DIGITS.sub("", label) for label in labels}) == 1
    if has_one_form and numbers != sorted(numbers):
        raise ProblemError(
            f"The columns of Scenarios are sorted as text, as in {labels[:4]}, so the stages are out of order. "
            f"Label them with numbers, and sort them."
        )


def read_initial_states(given: Any, labels: Any) -> tuple[Array | None, tuple[str, ...]]:
    """Return the initial states `(histories, columns)`, and the names of those columns if they have any."""
    if given is None:
        return None, ()
    if isinstance(given, Mapping) and given:
        names = tuple(map(str, given))
        columns = [np.full(len(labels), each) if np.ndim(each) == 0 else each for each in given.values()]
        starts = np.hstack([_rows_of(column, labels) for column in columns])
        if starts.shape[1] != len(names):
            raise ProblemError("Each entry of initial_states must be one number, or one for each history.")
    else:
        starts = _rows_of(given, labels)
        own_labels = []
        if is_pandas(given):
            own_labels = list(given.columns) if given.ndim == 2 else [given.name]
        names = tuple(own_labels) if all(isinstance(label, str) for label in own_labels) else ()

    gaps = ~np.isfinite(starts).all(axis=1)
    if gaps.any():
        raise ProblemError(
            f"initial_states has a gap (NaN or infinity) for the history {label_text(labels[gaps.argmax()])}. "
            f"Fill it, or drop that history."
        )
    return starts, names


def _rows_of(given: Any, labels: Any) -> Array:
    """Return a row for each history. Those of pandas are put in the histories' order, if both have labels."""
    values = as_floats(given, "initial_states")
    if values.ndim not in (1, 2) or len(values) != len(labels):
        raise ProblemError(
            f"initial_states has shape {values.shape}, but needs a row for each of the {len(labels):,} histories. "
            f"For a start that they all share, set the problem's initial_state."
        )
    values = values.reshape(len(labels), -1)
    numbered = list(range(len(labels)))
    if not is_pandas(given) or list(labels) == list(given.index) or isinstance(labels, np.ndarray):
        return values
    positions = given.index.get_indexer(labels) if given.index.is_unique else np.full(1, -1)
    if (positions >= 0).all():
        return values[positions]
    if numbered in (list(labels), list(given.index)):
        return values
    raise ProblemError(
        "initial_states and the shocks label their histories differently. Give both the same index, or pass a plain "
        "array to match them by position."
    )
