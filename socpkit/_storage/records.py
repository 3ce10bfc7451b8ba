"""Take our objects apart into JSON records and flat arrays, and put them together again."""

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._storage.kinds import is_of_kind
from socpkit._storage.tags import CLASSES

_MOST_AXES = 64  # NumPy's own limit
_DTYPES = {dtype.name: dtype for dtype in map(np.dtype, "?bhiqBHIQefdg")}


class Packer:
    """Each object gets one record, after those of its parts, however many others hold it.

    Arrays are joined into one pool for each dtype: a policy has thousands, and each member of a zip file is slow.
    """

    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []
        self.foreign: list[Any] = []
        self._tags = {cls: tag for tag, cls in CLASSES.items()}
        self._seen: dict[int, int] = {}
        self._pieces: dict[str, list[Array]] = defaultdict(list)
        self._filled: Counter[str] = Counter()

    def pools(self) -> dict[str, Array]:
        return {dtype: np.concatenate(pieces) for dtype, pieces in self._pieces.items()}

    def pack(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, int | float | str):
            return value
        if type(value) in (tuple, list):
            return [self.pack(item) for item in value]
        if type(value) is dict:
            return {"dict": {key: self.pack(item) for key, item in value.items()}}
        if id(value) not in self._seen:
            self.records.append(self._record(value))
            self._seen[id(value)] = len(self.records) - 1
        return {"record": self._seen[id(value)]}

    def _record(self, value: Any) -> dict[str, Any]:
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return self._array(value)
        if type(value) not in self._tags:
            self.foreign.append(value)
            return {"tag": "foreign", "index": len(self.foreign) - 1}
        held = ((field, getattr(value, field.name)) for field in attrs.fields(type(value)) if field.init)
        # An optional part that is not there is left out, so that a release from before it can open the file.
        fields = {field.alias: self.pack(part) for field, part in held if not (part is field.default and not part)}
        return {"tag": self._tags[type(value)], "fields": fields}

    def _array(self, array: Array) -> dict[str, Any]:
        # The layout sets the order of the sums in a matrix product, and so the last bit of a policy's values.
        by_column = array.ndim > 1 and not array.flags.c_contiguous and array.strides[0] < array.strides[-1]
        pool, start = array.dtype.name, self._filled[array.dtype.name]
        self._pieces[pool].append(array.ravel("F" if by_column else "C"))
        self._filled[pool] += array.size
        return {"tag": "array", "pool": pool, "start": start, "shape": array.shape, "order": "F" if by_column else "C"}


def unknown_parts(records: Sequence[Mapping[str, Any]]) -> list[str]:
    """The tags and fields that this version does not have."""
    unknown = set()
    for record in records:
        tag = record["tag"]
        if tag in CLASSES:
            known = {field.alias for field in attrs.fields(CLASSES[tag])}
            unknown |= {f"{tag}.{name}" for name in record["fields"].keys() - known}
        elif tag not in ("array", "foreign"):
            unknown.add(tag)
    return sorted(unknown)


def pool_sizes(records: Sequence[Mapping[str, Any]]) -> Counter[str]:
    """The length of each pool. Its arrays follow one another, with no gap and no overlap."""
    sizes: Counter[str] = Counter()
    for record in records:
        if record["tag"] == "array":
            if record["start"] != sizes[record["pool"]] or not _is_shape(record["shape"]):
                raise ValueError("the sizes of its arrays disagree with their places")
            sizes[record["pool"]] += math.prod(record["shape"])
    return sizes


def _is_shape(shape: Any) -> bool:
    return len(shape) <= _MOST_AXES and all(type(length) is int and 0 <= length <= sys.maxsize for length in shape)


def outline(records: Sequence[Mapping[str, Any]]) -> list[Any]:
    """The object of each record, with arrays that have their shapes but take no memory. It is only to be checked."""

    def array(record: Mapping[str, Any]) -> Array:
        return np.broadcast_to(np.zeros((), pool_dtype(record["pool"])), record["shape"])

    return _built(records, array, _unconverted, ())


def unpack(records: Sequence[Mapping[str, Any]], pools: Mapping[str, Array], foreign: Sequence[Any]) -> list[Any]:
    """The object of each record."""

    def array(record: Mapping[str, Any]) -> Array:
        flat = pools[record["pool"]][record["start"] :][: math.prod(record["shape"])]
        return flat.copy().reshape(record["shape"], order=record["order"])

    return _built(records, array, lambda tag, fields: CLASSES[tag](**fields), foreign)


def pool_dtype(pool: str) -> np.dtype[Any]:
    if pool not in _DTYPES:
        raise ValueError(f"{pool!r:.40} is no pool of numbers")
    return _DTYPES[pool]


def _built(
    records: Sequence[Mapping[str, Any]],
    array: Callable[[Mapping[str, Any]], Array],
    instance: Callable[[str, dict[str, Any]], Any],
    foreign: Sequence[Any],
) -> list[Any]:
    built: list[Any] = []
    for record in records:
        if record["tag"] == "array":
            built.append(array(record))
        elif record["tag"] == "foreign":
            built.append(foreign[record["index"]])
        else:
            fields = {name: _value(packed, built) for name, packed in record["fields"].items()}
            built.append(part := instance(record["tag"], fields))
            if not getattr(part, "_consistent", True):
                raise ValueError(f"the sizes in a {record['tag']} disagree")
    return built


def _unconverted(tag: str, fields: dict[str, Any]) -> Any:
    """Made without its constructor, whose converters would fill the arrays."""
    part: Any = object.__new__(CLASSES[tag])
    for field in attrs.fields(CLASSES[tag]):
        value = fields.get(field.alias, field.default)
        if not is_of_kind(value, field.type):
            raise ValueError(f"{tag}.{field.alias} is missing, or its kind or its sizes are wrong")
        object.__setattr__(part, field.name, value)
    return part


def _value(packed: Any, built: list[Any]) -> Any:
    match packed:
        case list():
            return tuple(_value(item, built) for item in packed)
        case {"float": text}:
            return float(text)
        case {"dict": items}:
            return {key: _value(item, built) for key, item in items.items()}
        case dict():
            return built[packed["record"]]
    return packed
