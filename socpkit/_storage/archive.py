"""Write one object, with all its parts, to an `.npz` file, and read it back.

The file is a zip archive of NumPy arrays, which has these members:

- `socpkit` is the *header*. It is JSON, with the format's number, the writer's version, the names of any pickled parts,
  and a *record* for each object and each array. A record refers only to earlier ones, and the last is the whole object.
- `float64`, `int64` and so on are the *pools*. Each holds all the arrays of one dtype, flattened and joined.
- `pickle`, if it is there, holds the *foreign* parts, whose classes are not ours.

A file without pickles may come from anyone, so reading it must be safe. Each size is compared with the size of the file
before memory is set aside for it, and the shapes of all the arrays are checked before any of them is read.
"""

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
from socpkit._storage.records import Packer, pool_dtype, pool_sizes, unknown_parts, unpack, unpack_shapes
from socpkit._storage.references import check_all_used, check_references
from socpkit._storage.tags import CLASSES

T = TypeVar("T")

FORMAT = 1

_HEADER_MEMBER = "socpkit"
_PICKLE_MEMBER = "pickle"
_ZIP_MAGIC = b"PK"
_NPY_PREAMBLE_BYTES = 128  # what NumPy writes before an array's data
# With any other method, zipfile inflates a whole block at once, however large it turns out to be.
_SAFE_COMPRESSION = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
# Loading holds each array twice: in its pool, and as a copy of its own.
_COPIES_WHILE_LOADING = 2


class ExpectedContents(NamedTuple, Generic[T]):
    """The class of the object that a file must hold, and the caller's own checks of it.

    Each check gets the objects of all the records, with the whole one last, and raises an exception to refuse them.
    `check_sizes` also gets the size of the file in bytes. It runs first, on arrays that have shapes but no contents.
    """

    kind: type[T]
    check_sizes: Callable[[Sequence[Any], int], None]
    check_values: Callable[[Sequence[Any]], None]


def write(whole: Any, path: str | os.PathLike[str], refusal: Callable[[str], str] | None) -> None:
    """Save an object, and replace any file at `path`.

    If `refusal` is `None`, foreign parts are pickled. Otherwise they raise a `StorageError`, whose message `refusal`
    makes from their names.
    """
    packer = Packer()
    packer.pack(whole)
    members = packer.pools()
    foreign_names = foreign.kinds(packer.foreign)
    if packer.foreign:
        if refusal is not None:
            raise StorageError(refusal(", ".join(foreign_names)))
        members[_PICKLE_MEMBER] = foreign.pickled(packer.foreign)
    header = {"format": FORMAT, "version": __version__, "pickled": foreign_names, "records": packer.records}
    members[_HEADER_MEMBER] = np.array(json.dumps(header, allow_nan=False, separators=(",", ":")).encode())

    with replacing(path) as file:
        np.savez_compressed(file, **members)  # type: ignore[arg-type]
        if not _is_within_limits(members, file_size=file.tell()):
            # It compresses so well that `read` would refuse it, so write it uncompressed.
            file.seek(0)
            file.truncate()
            np.savez(file, **members)  # type: ignore[arg-type]


def _is_within_limits(members: Mapping[str, Array], file_size: int) -> bool:
    """Return whether `read` would accept a header and pools this large in a file of `file_size` bytes."""
    header_text = members[_HEADER_MEMBER].item()
    pool_bytes = sum(array.nbytes for name, array in members.items() if name not in (_HEADER_MEMBER, _PICKLE_MEMBER))
    return (
        limits.HEADER_BYTES.allows(len(header_text), file_size)
        and limits.HEADER_ITEMS.allows(_count_json_items(header_text), file_size)
        and limits.POOL_BYTES.allows(pool_bytes, file_size)
    )


def read(path: str | os.PathLike[str], allow_pickle: bool, expected: ExpectedContents[T]) -> T:
    """Return the object that `write` saved.

    A missing file raises `FileNotFoundError`, and any other failure a `StorageError`.
    """
    name = file_name(path)
    with _open_zip_file(name) as file, _explain_damage(name), zipfile.ZipFile(file) as archive:
        file_size = file.seek(0, os.SEEK_END)
        header = _read_header(name, archive, file_size)
        if header["pickled"] and not allow_pickle:
            raise StorageError(
                f"{name} holds pickled functions ({', '.join(header['pickled']):.300}), and unpickling can run any "
                f"code. If you trust the file, load it with allow_pickle=True."
            )
        records = header["records"]
        if CLASSES.get(records[-1]["tag"]) is not expected.kind:
            raise ValueError("its last record is not a solution")
        if header["pickled"]:
            return _read_trusted(name, archive, records)
        return _read_untrusted(archive, records, file_size, expected)


def _read_trusted(name: str, archive: zipfile.ZipFile, records: list[dict[str, Any]]) -> Any:
    """Build the object of a file with pickles. Checks would be pointless, since foreign code can do anything."""
    foreign_parts = foreign.unpickled(name, _read_member(archive, _PICKLE_MEMBER))
    return unpack(records, _read_pools(archive, pool_sizes(records)), foreign_parts)[-1]


def _read_untrusted(
    archive: zipfile.ZipFile, records: list[dict[str, Any]], file_size: int, expected: ExpectedContents[T]
) -> T:
    """Build the object of a file without pickles. Each check makes the next step safe to take."""
    sizes = pool_sizes(records)
    pool_bytes = sum(size * pool_dtype(pool).itemsize for pool, size in sizes.items())
    limits.POOL_BYTES.check(pool_bytes, file_size)
    check_references(records, file_size)
    expected.check_sizes(unpack_shapes(records), file_size)
    check_all_used(records)

    parts = unpack(records, _read_pools(archive, sizes), foreign=())
    expected.check_values(parts)
    return parts[-1]


def _read_header(name: str, archive: zipfile.ZipFile, file_size: int) -> dict[str, Any]:
    """Return the parsed header, unless it is too large or comes from a newer socpkit than this one can read."""
    if f"{_HEADER_MEMBER}.npy" not in archive.namelist():
        raise _not_a_solution(name)
    header_bytes = archive.getinfo(f"{_HEADER_MEMBER}.npy").file_size - _NPY_PREAMBLE_BYTES
    limits.HEADER_BYTES.check(header_bytes, file_size)
    text = _read_member(archive, _HEADER_MEMBER).item()
    limits.HEADER_ITEMS.check(_count_json_items(text), file_size)
    header = json.loads(text)

    origin = f"from a newer socpkit ({header.get('version')!s:.40})"
    cure = "Upgrade socpkit to open it."
    if header["format"] > FORMAT:
        raise StorageError(
            f"{name} has format {header['format']}, {origin}; this one reads up to format {FORMAT}. {cure}"
        )
    unknown = unknown_parts(header["records"])
    if unknown:
        raise StorageError(f"{name} holds {', '.join(unknown):.300}, {origin}. {cure}")
    return header


def _count_json_items(text: bytes) -> int:
    """Return an upper bound on the number of values inside this JSON, without parsing it."""
    return sum(text.count(mark) for mark in (b",", b"[", b"{"))


def _read_pools(archive: zipfile.ZipFile, sizes: Mapping[str, int]) -> dict[str, Array]:
    return {pool: _read_member(archive, pool, size) for pool, size in sizes.items()}


def _read_member(archive: zipfile.ZipFile, member: str, pool_size: int | None = None) -> Array:
    """Return one array of the archive. For a pool, `pool_size` is the length that the records give it.

    NumPy sets aside as much memory as an array's own preamble claims, so that claim is first compared with the size
    that the zip file gives, and with `pool_size`.
    """
    info = archive.getinfo(f"{member}.npy")
    if info.compress_type not in _SAFE_COMPRESSION:
        raise ValueError(f"{member} is compressed by a method that socpkit does not use")
    with archive.open(info) as file:
        # In a later version of NumPy's format, the preamble itself may take gigabytes.
        if np.lib.format.read_magic(file) != (1, 0):
            raise ValueError(f"{member} has a version of NumPy's format that socpkit does not use")
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        agrees_with_zip = math.prod(shape) * dtype.itemsize == info.file_size - file.tell()
        agrees_with_records = pool_size is None or (shape == (pool_size,) and dtype.name == member)
        if not (agrees_with_zip and agrees_with_records):
            raise ValueError(f"the sizes given for {member} disagree")
        if info.file_size > total_memory() / _COPIES_WHILE_LOADING:
            raise MemoryError
        file.seek(0)
        # This reads to the member's end, which is where zipfile verifies its checksum.
        return np.lib.format.read_array(file, allow_pickle=False)


def _not_a_solution(name: str) -> StorageError:
    return StorageError(f"{name} is not a socpkit solution. Pass a file that solution.save wrote.")


@contextlib.contextmanager
def _open_zip_file(name: str) -> Iterator[BinaryIO]:
    """Open a file that starts as a zip file does, and yield it in a form that can seek."""
    try:
        with open(name, "rb") as file:
            start = file.read(len(_ZIP_MAGIC))
            # A file that ends within the magic bytes passes here, and is reported as truncated.
            if not _ZIP_MAGIC.startswith(start):
                raise _not_a_solution(name)
            # A zip file is read from its end, so a pipe has to be held in memory.
            yield file if file.seekable() else io.BytesIO(start + file.read())
    except FileNotFoundError:
        raise
    except OSError as error:
        raise StorageError(f"Cannot read {name}: {error.strerror}. Check the name and the permissions.") from error


@contextlib.contextmanager
def _explain_damage(name: str) -> Iterator[None]:
    """Turn any exception in the block into a `StorageError` that names the file and a cure."""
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
    except Exception as error:  # Depending on the damage, zipfile, zlib, NumPy and json raise a dozen kinds.
        raise StorageError(
            f"{name} is truncated or corrupt ({type(error).__name__}: {error!s:.300}). Copy it again, or save it anew."
        ) from error
