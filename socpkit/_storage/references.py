"""Checks of how the records of a file refer to one another, before anything is built from them."""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from socpkit._storage import limits

# Of Python's limit on recursion. A call takes two frames for each level, and the packer takes at least as many.
_DEEPEST_SHARE = 0.4


def check_references(records: Sequence[Mapping[str, Any]], file_size: int) -> None:
    depths: list[int] = []
    named_numbers = 0
    for record in records:
        parts = list(_references(record))
        if not all(type(part) is int and 0 <= part < len(depths) for part in parts):
            raise ValueError("a record refers to one that does not come before it")
        depths.append(1 + max((depths[part] for part in parts), default=0))
        named_numbers += sum(math.prod(records[part]["shape"]) for part in parts if records[part]["tag"] == "array")
    if max(depths) > _DEEPEST_SHARE * sys.getrecursionlimit():
        raise limits.LimitExceeded(f"records that are nested {max(depths):,} deep")
    limits.NAMED_NUMBERS.check(named_numbers, file_size)


def check_all_used(records: Sequence[Mapping[str, Any]]) -> None:
    """Nothing vouches for the size of a record that is no part of the last one."""
    used = {part for record in records for part in _references(record)}
    if len(used) != len(records) - 1:
        raise ValueError("it holds records that nothing uses")


def _references(record: Mapping[str, Any]) -> Iterator[Any]:
    waiting = [] if record["tag"] in ("array", "foreign") else list(record["fields"].values())
    while waiting:
        match packed := waiting.pop():
            case list():
                waiting += packed
            case {"float": _}:
                pass
            case {"dict": items}:
                waiting += items.values()
            case dict():
                yield packed["record"]
