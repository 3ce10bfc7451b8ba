"""Take our objects apart into JSON records and flat arrays, and put them together again.

Each array and each object becomes one *record*, which comes after the records of its parts. There are three kinds:

    {"tag": "array", "pool": "float64", "start": 0, "shape": [2, 3], "order": "C"}
    {"tag": "affine", "fields": {...}}     an instance of the saved class that has this tag
    {"tag": "foreign", "index": 0}         any other object, by its place in a list that is pickled

A *pool* is all the arrays of one dtype, flattened and joined. A policy has thousands of arrays, and a member of the zip
file for each would be slow. The value of a field is `null`, a number, a string, a list of values, or one of these:

    {"record": 3}       the object of an earlier record
    {"float": "inf"}    a number that JSON lacks
    {"dict": {...}}     a dictionary of values
"""

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._storage.kinds import matches_annotation
from socpkit._storage.tags import CLASSES

_MAX_AXES = 64  # NumPy's own limit
# A pool may hold booleans, signed or unsigned integers, or floats, of any width.
_POOL_DTYPES = {dtype.name: dtype for dtype in map(np.dtype, "?" + "bhiq" + "BHIQ" + "efdg")}


class Packer:
    """Collects the `records`, the pools and the `foreign` objects of whatever is given to `pack`.

    An object gets one record, however many others hold it, so that shared parts are still shared after loading.
    """

    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []
        self.foreign: list[Any] = []
        self._tag_of_class = {cls: tag for tag, cls in CLASSES.items()}
        self._record_of_id: dict[int, int] = {}
        self._flat_arrays: dict[str, list[Array]] = defaultdict(list)
        self._pool_sizes: Counter[str] = Counter()

    def pools(self) -> dict[str, Array]:
        """Return the pools, by the names of their dtypes."""
        return {pool: np.concatenate(arrays) for pool, arrays in self._flat_arrays.items()}

    def pack(self, value: Any) -> Any:
        """Return the JSON that stands for a value, and add a record for each new array or object in it."""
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
        if id(value) not in self._record_of_id:
            record = self._make_record(value)  # This adds the records of its parts first.
            self._record_of_id[id(value)] = len(self.records)
            self.records.append(record)
        return {"record": self._record_of_id[id(value)]}

    def _make_record(self, value: Any) -> dict[str, Any]:
        """Return the record of an array of numbers, of an instance of a saved class, or of a foreign object."""
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return self._add_to_pool(value)
        if type(value) not in self._tag_of_class:
            self.foreign.append(value)
            return {"tag": "foreign", "index": len(self.foreign) - 1}

        fields = {}
        for field in attrs.fields(type(value)):
            if not field.init:
                continue
            part = getattr(value, field.name)
            # An optional part that is absent is left out, so that a release without that field can open the file.
            is_absent = part is field.default and not part
            if not is_absent:
                fields[field.alias] = self.pack(part)
        return {"tag": self._tag_of_class[type(value)], "fields": fields}

    def _add_to_pool(self, array: Array) -> dict[str, Any]:
        """Append an array to the pool of its dtype, and return its record."""
        # The layout is kept, since it sets the order of the sums in a matrix product, and so a policy's last bit.
        is_by_column = array.ndim > 1 and not array.flags.c_contiguous and array.strides[0] < array.strides[-1]
        order: Literal["C", "F"] = "F" if is_by_column else "C"
        pool = array.dtype.name
        start = self._pool_sizes[pool]
        self._flat_arrays[pool].append(array.ravel(order))
        self._pool_sizes[pool] += array.size
        return {"tag": "array", "pool": pool, "start": start, "shape": array.shape, "order": order}


def unknown_parts(records: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the tags and the fields in these records that this version of socpkit does not have."""
    unknown = set()
    for record in records:
        tag = record["tag"]
        if tag in CLASSES:
            known_fields = {field.alias for field in attrs.fields(CLASSES[tag])}
            unknown |= {f"{tag}.{name}" for name in record["fields"].keys() - known_fields}
        elif tag not in ("array", "foreign"):
            unknown.add(tag)
    return sorted(unknown)


def pool_sizes(records: Sequence[Mapping[str, Any]]) -> Counter[str]:
    """Return the length of each pool, and check that its arrays follow one another with no gap and no overlap."""
    sizes: Counter[str] = Counter()
    for record in records:
        if record["tag"] == "array":
            if record["start"] != sizes[record["pool"]] or not _is_valid_shape(record["shape"]):
                raise ValueError("the sizes of its arrays disagree with their places")
            sizes[record["pool"]] += math.prod(record["shape"])
    return sizes


def _is_valid_shape(shape: Any) -> bool:
    return len(shape) <= _MAX_AXES and all(type(length) is int and 0 <= length <= sys.maxsize for length in shape)


def pool_dtype(pool: str) -> np.dtype[Any]:
    """Return the dtype that a pool's name stands for. Only plain numbers are allowed."""
    if pool not in _POOL_DTYPES:
        raise ValueError(f"{pool!r:.40} is no pool of numbers")
    return _POOL_DTYPES[pool]


def unpack(records: Sequence[Mapping[str, Any]], pools: Mapping[str, Array], foreign: Sequence[Any]) -> list[Any]:
    """Return the object of each record."""

    def copy_from_pool(record: Mapping[str, Any]) -> Array:
        start = record["start"]
        flat = pools[record["pool"]][start : start + math.prod(record["shape"])]
        return flat.copy().reshape(record["shape"], order=record["order"])

    def construct(tag: str, fields: dict[str, Any]) -> Any:
        return CLASSES[tag](**fields)

    return _build_objects(records, copy_from_pool, construct, foreign)


def unpack_shapes(records: Sequence[Mapping[str, Any]]) -> list[Any]:
    """Return a stand-in for the object of each record, whose arrays have their shapes but take no memory.

    The stand-ins serve only to be checked. Each field is compared with its annotation on the way.
    """

    def placeholder(record: Mapping[str, Any]) -> Array:
        return np.broadcast_to(np.zeros((), pool_dtype(record["pool"])), record["shape"])

    return _build_objects(records, placeholder, _make_without_constructor, foreign=())


def _make_without_constructor(tag: str, fields: dict[str, Any]) -> Any:
    """Return an instance with these fields. Its constructor is skipped, since converters would copy the arrays."""
    instance: Any = object.__new__(CLASSES[tag])
    for field in attrs.fields(CLASSES[tag]):
        value = fields.get(field.alias, field.default)
        if not matches_annotation(value, field.type):
            raise ValueError(f"{tag}.{field.alias} is missing, or its kind or its sizes are wrong")
        object.__setattr__(instance, field.name, value)
    return instance


def _build_objects(
    records: Sequence[Mapping[str, Any]],
    make_array: Callable[[Mapping[str, Any]], Array],
    make_instance: Callable[[str, dict[str, Any]], Any],
    foreign: Sequence[Any],
) -> list[Any]:
    """Build the object of each record in turn, and refuse one whose property `_consistent` is false."""
    objects: list[Any] = []
    for record in records:
        tag = record["tag"]
        if tag == "array":
            objects.append(make_array(record))
        elif tag == "foreign":
            objects.append(foreign[record["index"]])
        else:
            fields = {name: _unpack_value(packed, objects) for name, packed in record["fields"].items()}
            instance = make_instance(tag, fields)
            if not getattr(instance, "_consistent", True):
                raise ValueError(f"the sizes in a {tag} disagree")
            objects.append(instance)
    return objects


def _unpack_value(packed: Any, objects: list[Any]) -> Any:
    """Undo `Packer.pack`, given the `objects` of the earlier records. A list comes back as a tuple."""
    match packed:
        case list():
            return tuple(_unpack_value(item, objects) for item in packed)
        case {"float": text}:
            return float(text)
        case {"dict": items}:
            return {key: _unpack_value(item, objects) for key, item in items.items()}
        case dict():
            return objects[packed["record"]]
    return packed
