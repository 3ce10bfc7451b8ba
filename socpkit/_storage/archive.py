"""One object, with all its parts, in an `.npz` file. The manual's page on saving gives the format."""

import contextlib
import io
import json
import math
import os
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, TypeVar

import numpy as np

from socpkit._core.errors import StorageError
from socpkit._core.memory import total_memory
from socpkit._core.types import Array
from socpkit._core.version import __version__
from socpkit._storage import foreign
from socpkit._storage.atomic import file_name, replacing
from socpkit._storage.records import Packer, pool_sizes, unknown_parts, unpack

T = TypeVar("T")

FORMAT = 1

_COPIES = 2  # of its arrays, that loading a file holds at once
_HEADER = "socpkit"
_PICKLE = "pickle"
_UPGRADE = "Upgrade socpkit to open it."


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


def read(path: str | os.PathLike[str], allow_pickle: bool, checked: Callable[[Any, bool], T]) -> T:
    """The object that `write` saved. `checked` gets it, and whether it held pickles, to pass or refuse it."""
    name = file_name(path)
    with _opened(name) as file, _damage_explained(name), zipfile.ZipFile(file) as archive:
        header = _header(name, archive)
        if header["pickled"] and not allow_pickle:
            raise StorageError(
                f"{name} holds pickled functions ({', '.join(header['pickled'])}), and unpickling can run any code. "
                f"If you trust the file, load it with allow_pickle=True."
            )
        records = header["records"]
        pools = {pool: _member(archive, pool, size) for pool, size in pool_sizes(records).items()}
        functions = foreign.unpickled(name, _member(archive, _PICKLE)) if header["pickled"] else []
        return checked(unpack(records, pools, functions), bool(functions))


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
    except MemoryError:
        raise StorageError(
            f"{name} is corrupt, or too large for the memory here. Open it where there is more."
        ) from None
    except Exception as error:  # by where the damage lies, zipfile, zlib, NumPy and json raise a dozen kinds
        raise StorageError(
            f"{name} is truncated or corrupt ({type(error).__name__}: {error}). Copy it again, or save it anew."
        ) from error


def _member(archive: zipfile.ZipFile, member: str, size: int | None = None) -> Array:
    """NumPy sets memory aside on a header's word, and zip inflates without limit. So the sizes are compared first."""
    info = archive.getinfo(f"{member}.npy")
    with archive.open(info) as file:
        version = np.lib.format.read_magic(file)
        shape, _, dtype = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")(file)
        count = math.prod(shape)
        if count * dtype.itemsize != info.file_size - file.tell() or size not in (None, count):
            raise ValueError(f"the sizes given for {member} disagree")
        if info.file_size > total_memory() / _COPIES:
            raise MemoryError
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)  # to its end, where the checksum is verified


def _header(name: str, archive: zipfile.ZipFile) -> dict[str, Any]:
    if f"{_HEADER}.npy" not in archive.namelist():
        raise _not_ours(name)
    header = json.loads(_member(archive, _HEADER).item())
    if header["format"] > FORMAT:
        raise StorageError(
            f"{name} has format {header['format']}, from a newer socpkit ({header.get('version')}); "
            f"this one reads up to format {FORMAT}. {_UPGRADE}"
        )
    if unknown := unknown_parts(header["records"]):
        raise StorageError(
            f"{name} holds {', '.join(unknown)}, from a newer socpkit ({header.get('version')}). {_UPGRADE}"
        )
    return header
