"""A labelled `initial_state`, put in the order of the problem's `state_names`."""

from collections.abc import Sequence
from typing import Any

from socpkit._core.errors import ProblemError
from socpkit._core.labels import by_name, labels_of, matched
from socpkit.problems._laws import Law, Samples, is_random

_WHAT = "initial_state"


def in_order_of(names: Sequence[str], given: Any) -> Any:
    if isinstance(given, Samples):
        return _selected(given, names)
    if _is_table(given):
        return given  # it is refused later, with the advice to use Samples
    parts = by_name(given, names, _WHAT, ProblemError)
    if not (isinstance(parts, list | tuple) and is_random(parts)):
        return parts
    ordered = []
    start = 0
    for part in parts:
        end = start + len(Law.of(_WHAT, part).examples)
        is_labelled = isinstance(part, Samples) and not set(names).isdisjoint(map(str, part._labels))
        ordered.append(_in_its_place(part, names[start:end]) if is_labelled else part)
        start = end
    return ordered


def _is_table(given: Any) -> bool:
    return labels_of(given) is not None and getattr(given, "ndim", 1) > 1


def _selected(samples: Samples, names: Sequence[str]) -> Samples:
    places = matched(samples._labels, names, _WHAT, ProblemError)
    return samples if places is None else Samples(samples.array.take(places, axis=1))


def _in_its_place(samples: Samples, names: Sequence[str]) -> Samples:
    """One part of a list, which stands for the states that have these `names`."""
    if sorted(map(str, samples._labels)) != sorted(names):
        raise ProblemError(
            f"{_WHAT} has Samples of {list(samples._labels)!s:.200} in the place of {list(names)!s:.200}. "
            f"List its parts in the order of state_names."
        )
    return _selected(samples, names)
