"""Checks of how the records of a file refer to one another.

A record describes one array or one object. A field of an object refers to another record as `{"record": index}`,
perhaps inside lists and dictionaries. In a sound file each reference points backward, so that there are no cycles, the
nesting is shallow enough for Python, and every record is a part of the last one.
"""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from socpkit._storage import limits

# Records may nest to this fraction of Python's limit on recursion. Calling a function takes two frames for each level,
# and saving it takes at least as many.
_MAX_DEPTH_FRACTION = 0.4


def check_references(records: Sequence[Mapping[str, Any]], file_size: int) -> None:
    """Refuse references that do not point backward, that nest too deep, or that use large arrays too many times."""
    depths: list[int] = []
    referenced_numbers = 0
    for position, record in enumerate(records):
        depth = 1
        for index in _references(record):
            if type(index) is not int or not 0 <= index < position:
                raise ValueError("a record refers to one that does not come before it")
            depth = max(depth, depths[index] + 1)
            if records[index]["tag"] == "array":
                referenced_numbers += math.prod(records[index]["shape"])
        depths.append(depth)
    if max(depths) > _MAX_DEPTH_FRACTION * sys.getrecursionlimit():
        raise limits.LimitExceeded(f"records that are nested {max(depths):,} deep")
    limits.NAMED_NUMBERS.check(referenced_numbers, file_size)


def check_all_used(records: Sequence[Mapping[str, Any]]) -> None:
    """Refuse a record that is no part of the last one, since no other check would bound its size."""
    used = {index for record in records for index in _references(record)}
    if len(used) != len(records) - 1:
        raise ValueError("it holds records that nothing uses")


def _references(record: Mapping[str, Any]) -> Iterator[Any]:
    """Yield each index to which a record refers. It keeps a stack of its own, as the values may be nested deeply."""
    if record["tag"] in ("array", "foreign"):
        return
    pending = list(record["fields"].values())
    while pending:
        value = pending.pop()
        match value:
            case list():
                pending += value
            case {"float": _}:
                pass
            case {"dict": items}:
                pending += items.values()
            case dict():
                yield value["record"]
