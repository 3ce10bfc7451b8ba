"""One object, with all its parts, in an `.npz` file. The manual's page on saving gives the format."""

import contextlib
import io
import json
import math
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, BinaryIO, Generic, NamedTuple, TypeVar

import numpy as np

from socpkit._core.errors import StorageError
from socpkit._core.memory import total_memory
from socpkit._core.types import Array
from socpkit._core.version import __version__
from socpkit._storage import foreign, limits
from socpkit._storage.atomic import file_name, replacing
from socpkit._storage.records import Packer, outline, pool_dtype, pool_sizes, unknown_parts, unpack
from socpkit._storage.references import check_all_used, check_references
from socpkit._storage.tags import CLASSES

T = TypeVar("T")

FORMAT = 1

_COPIES = 2  # of its arrays, that loading a file holds at once
_HEADER = "socpkit"
_PICKLE = "pickle"
_PREAMBLE = 128  # bytes that NumPy writes before an array
_UPGRADE = "Upgrade socpkit to open it."
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # zipfile inflates a block of any other without limit


class ExpectedContents(NamedTuple, Generic[T]):
    """What a file must hold. Each check is given all the parts, with the whole last, and raises to refuse them."""

    kind: type[T]
    check_sizes: Callable[[Sequence[Any], int], None]  # before the arrays are read, and with the size of the file
    check_values: Callable[[Sequence[Any]], None]


def write(whole: Any, path: str | os.PathLike[str], refusal: Callable[[str], str] | None) -> None:
    """Save an object. Its foreign parts are pickled; or `refusal` words the error for them, from their names."""
    packer = Packer()
    packer.pack(whole)
    members, kinds = packer.pools(), foreign.kinds(packer.foreign)
    if packer.foreign:
        if refusal is not None:
            raise StorageError(refusal(", ".join(kinds)))
        members[_PICKLE] = foreign.pickled(packer.foreign)
    header = {"format": FORMAT, "version": __version__, "pickled": kinds, "records": packer.records}
    members[_HEADER] = np.array(json.dumps(header, allow_nan=False, separators=(",", ":")).encode())
    with replacing(path) as file:
        np.savez_compressed(file, **members)  # type: ignore[arg-type]
        if not _within_limits(members, file.tell()):  # it compresses so well that `read` would refuse it
            file.seek(0)
            file.truncate()
            np.savez(file, **members)  # type: ignore[arg-type]


def _within_limits(members: Mapping[str, Array], file_size: int) -> bool:
    header = members[_HEADER].item()
    pool_bytes = sum(array.nbytes for name, array in members.items() if name not in (_HEADER, _PICKLE))
    return (
        limits.HEADER_BYTES.allows(len(header), file_size)
        and limits.HEADER_ITEMS.allows(_items(header), file_size)
        and limits.POOL_BYTES.allows(pool_bytes, file_size)
    )


def read(path: str | os.PathLike[str], allow_pickle: bool, expected: ExpectedContents[T]) -> T:
    """The object that `write` saved."""
    name = file_name(path)
    with _opened(name) as file, _damage_explained(name), zipfile.ZipFile(file) as archive:
        file_size = file.seek(0, os.SEEK_END)
        header = _header(name, archive, file_size)
        if header["pickled"] and not allow_pickle:
            raise StorageError(
                f"{name} holds pickled functions ({', '.join(header['pickled']):.300}), and unpickling can run any "
                f"code. If you trust the file, load it with allow_pickle=True."
            )
        records = header["records"]
        if CLASSES.get(records[-1]["tag"]) is not expected.kind:
            raise ValueError("its last record is not a solution")
        if header["pickled"]:  # the caller trusts it, and nothing can be told of what foreign code will do
            functions = foreign.unpickled(name, _member(archive, _PICKLE))
            return unpack(records, _pools(archive, pool_sizes(records)), functions)[-1]
        return _checked(archive, records, file_size, expected)


def _checked(
    archive: zipfile.ZipFile, records: list[dict[str, Any]], file_size: int, expected: ExpectedContents[T]
) -> T:
    sizes = pool_sizes(records)
    limits.POOL_BYTES.check(sum(size * pool_dtype(pool).itemsize for pool, size in sizes.items()), file_size)
    check_references(records, file_size)
    expected.check_sizes(outline(records), file_size)
    check_all_used(records)
    parts = unpack(records, _pools(archive, sizes), ())
    expected.check_values(parts)
    return parts[-1]


def _not_ours(name: str) -> StorageError:
    return StorageError(f"{name} is not a socpkit solution. Pass a file that solution.save wrote.")


@contextlib.contextmanager
def _opened(name: str) -> Iterator[BinaryIO]:
    try:
        with open(name, "rb") as file:
            if not b"PK".startswith(start := file.read(2)):
                raise _not_ours(name)
            yield file if file.seekable() else io.BytesIO(start + file.read())  # a zip file is read from its end
    except FileNotFoundError:
        raise
    except OSError as error:
        raise StorageError(f"Cannot read {name}: {error.strerror}. Check the name and the permissions.") from error


@contextlib.contextmanager
def _damage_explained(name: str) -> Iterator[None]:
    try:
        yield
    except StorageError:
        raise
    except limits.LimitExceeded as excess:
        raise StorageError(
            f"{name} is corrupt: it has {excess}, which could exhaust time or memory. Copy it again, or save it anew."
        ) from None
    except MemoryError:
        raise StorageError(
            f"{name} is corrupt, or too large for the memory here. Open it where there is more."
        ) from None
    except Exception as error:  # by where the damage lies, zipfile, zlib, NumPy and json raise a dozen kinds
        raise StorageError(
            f"{name} is truncated or corrupt ({type(error).__name__}: {error!s:.300}). Copy it again, or save it anew."
        ) from error


def _pools(archive: zipfile.ZipFile, sizes: Mapping[str, int]) -> dict[str, Array]:
    return {pool: _member(archive, pool, size) for pool, size in sizes.items()}


def _member(archive: zipfile.ZipFile, member: str, size: int | None = None) -> Array:
    """NumPy sets memory aside on a header's word, and zip inflates without limit. So the sizes are compared first.

    A pool is given its `size`.
    """
    info = archive.getinfo(f"{member}.npy")
    if info.compress_type not in _METHODS:
        raise ValueError(f"{member} is compressed by a method that socpkit does not use")
    with archive.open(info) as file:
        if np.lib.format.read_magic(file) != (1, 0):  # a later version's own header may take gigabytes
            raise ValueError(f"{member} has a version of NumPy's format that socpkit does not use")
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        is_as_recorded = size is None or (shape == (size,) and dtype.name == member)
        if math.prod(shape) * dtype.itemsize != info.file_size - file.tell() or not is_as_recorded:
            raise ValueError(f"the sizes given for {member} disagree")
        if info.file_size > total_memory() / _COPIES:
            raise MemoryError
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)  # to its end, where the checksum is verified


def _header(name: str, archive: zipfile.ZipFile, file_size: int) -> dict[str, Any]:
    if f"{_HEADER}.npy" not in archive.namelist():
        raise _not_ours(name)
    limits.HEADER_BYTES.check(archive.getinfo(f"{_HEADER}.npy").file_size - _PREAMBLE, file_size)
    text = _member(archive, _HEADER).item()
    limits.HEADER_ITEMS.check(_items(text), file_size)
    header = json.loads(text)
    newer = f"from a newer socpkit ({header.get('version')!s:.40})"
    if header["format"] > FORMAT:
        raise StorageError(
            f"{name} has format {header['format']}, {newer}; this one reads up to format {FORMAT}. {_UPGRADE}"
        )
    if unknown := unknown_parts(header["records"]):
        raise StorageError(f"{name} holds {', '.join(unknown):.300}, {newer}. {_UPGRADE}")
    return header


def _items(text: bytes) -> int:
    """At least as many as the values in this JSON, without parsing it."""
    return sum(text.count(mark) for mark in (b",", b"[", b"{"))
