"""Put a labelled `initial_state` in the order of the problem's `state_names`.

An initial state may carry labels as a whole, as a dict or a pandas Series does. It may also hold `Samples` that were
made from a data frame, whose columns are labelled. The settings are read through `order_initial_state`, so that all
later code can go by position. Input without labels passes through unchanged.
"""

from collections.abc import Sequence
from typing import Any

from socpkit._core.errors import ProblemError
from socpkit._core.labels import by_name, labels_of, matched
from socpkit.problems._laws import Law, Samples, is_random

_SETTING = "initial_state"


def order_initial_state(given: Any, state_names: Sequence[str]) -> Any:
    """Return the initial state with its labelled entries or columns in the order of `state_names`."""
    if isinstance(given, Samples):
        return _select_columns(given, state_names)

    is_table = labels_of(given) is not None and getattr(given, "ndim", 1) > 1
    if is_table:
        return given  # The caller refuses it, with the advice to use Samples.

    parts = by_name(given, state_names, _SETTING, ProblemError)
    if isinstance(parts, list | tuple) and is_random(parts):
        return _order_within_parts(parts, state_names)
    return parts


def _order_within_parts(parts: Sequence[Any], state_names: Sequence[str]) -> list[Any]:
    """Order the columns of each labelled `Samples` in a list of independent parts.

    The parts themselves go by position, and each stands for as many consecutive states as it has components.
    """
    ordered = []
    start = 0
    for part in parts:
        end = start + len(Law.of(_SETTING, part).examples)
        if isinstance(part, Samples) and not set(state_names).isdisjoint(map(str, part._labels)):
            _check_labels(part, state_names[start:end])
            part = _select_columns(part, state_names[start:end])
        ordered.append(part)
        start = end
    return ordered


def _check_labels(samples: Samples, names: Sequence[str]) -> None:
    """Raise a `ProblemError` unless the labels of the samples are exactly these names, in any order."""
    if sorted(map(str, samples._labels)) != sorted(names):
        raise ProblemError(
            f"{_SETTING} has Samples of {list(samples._labels)!s:.200} in the place of {list(names)!s:.200}. "
            f"List its parts in the order of state_names."
        )


def _select_columns(samples: Samples, names: Sequence[str]) -> Samples:
    """Return the columns that have these names, in that order; or all of them, if their labels are not names."""
    columns = matched(samples._labels, names, _SETTING, ProblemError)
    if columns is None:
        return samples
    return Samples(samples.array.take(columns, axis=1), samples.weights)
