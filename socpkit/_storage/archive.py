"""A whole solution in an `.npz` file. The manual's page on saving gives the format."""

import contextlib
import io
import json
import os
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from socpkit._controls.rules import Feedback, Schedule
from socpkit._core.errors import StorageError
from socpkit._core.types import Array
from socpkit._results.solution import Solution
from socpkit._storage import foreign
from socpkit._storage.atomic import file_name, replacing
from socpkit._storage.records import Packer, unknown_parts, unpack

FORMAT = 1

_HEADER = "socpkit"
_PICKLE = "pickle"
_UPGRADE = "Upgrade socpkit to open it."


def save(solution: Solution, path: str | os.PathLike[str], allow_pickle: bool = False) -> None:
    from socpkit import __version__

    packer = Packer()
    packer.pack(solution)
    members, kinds = packer.pools(), foreign.kinds(packer.foreign)
    if packer.foreign:
        if not allow_pickle:
            raise _needs_pickle(solution, kinds)
        members[_PICKLE] = foreign.pickled(packer.foreign)
    header = {"format": FORMAT, "version": __version__, "pickled": kinds, "records": packer.records}
    members[_HEADER] = np.array(json.dumps(header, allow_nan=False, separators=(",", ":")).encode())
    with replacing(path) as file:
        np.savez_compressed(file, **members)  # type: ignore[arg-type]


def load(path: str | os.PathLike[str], *, allow_pickle: bool = False) -> Solution:
    """The `Solution` that `solution.save(path)` wrote. It needs neither the problem's class nor pickle.

    A file that was saved with `allow_pickle`, and needed it, needs it here too. Unpickling can run any code, so allow
    it only for files that you trust. A file that is damaged, is not ours or is too new raises a `StorageError`.
    """
    name = file_name(path)
    with _opened(name) as file, _damage_explained(name), zipfile.ZipFile(file) as archive:
        header = _header(name, archive)
        if header["pickled"] and not allow_pickle:
            raise StorageError(
                f"{name} holds pickled functions ({', '.join(header['pickled'])}), and unpickling can run any code. "
                f"If you trust the file, load it with allow_pickle=True."
            )
        records = header["records"]
        pools = {pool: _member(archive, pool) for pool in {item["pool"] for item in records if item["tag"] == "array"}}
        functions = foreign.unpickled(name, _member(archive, _PICKLE)) if header["pickled"] else []
        return _whole(unpack(records, pools, functions))


def _needs_pickle(solution: Solution, kinds: list[str]) -> StorageError:
    cure = "Save and load it with allow_pickle=True, or solve with a built-in estimator and solver."
    what = f"holds functions that only pickle can store ({', '.join(kinds)})"
    if solution.feedback:
        return StorageError(f"The policy {what}. {cure}")
    return StorageError(f"The solution's adjoint {what}. {cure} To keep the schedule alone, use to_csv.")


def _not_ours(name: str) -> StorageError:
    return StorageError(f"{name} is not a socpkit solution. Pass a file that solution.save wrote.")


@contextlib.contextmanager
def _opened(name: str) -> Iterator[BinaryIO]:
    try:
        with open(name, "rb") as file:
            if not b"PK".startswith(file.read(2)):
                raise _not_ours(name)
            yield file
    except FileNotFoundError:
        raise
    except OSError as error:
        raise StorageError(f"Cannot read {name}: {error.strerror}. Check the name and the permissions.") from error


@contextlib.contextmanager
def _damage_explained(name: str) -> Iterator[None]:
    try:
        yield
    except (StorageError, MemoryError):
        raise
    except Exception as error:  # by where the damage lies, zipfile, zlib, NumPy and json raise a dozen kinds
        raise StorageError(
            f"{name} is truncated or corrupt ({type(error).__name__}: {error}). Copy it again, or save it anew."
        ) from error


def _member(archive: zipfile.ZipFile, member: str) -> Array:
    # Only a member that is read to its end has its checksum verified.
    return np.lib.format.read_array(io.BytesIO(archive.read(f"{member}.npy")), allow_pickle=False)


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


def _whole(solution: Any) -> Solution:
    """Checksums find damage. This finds a file that was put together wrongly."""
    if not isinstance(solution, Solution):
        raise ValueError("its last record is not a solution")
    rule, k = solution._rule, len(solution.constraint_names)
    if (
        {solution.constraint.shape, solution.multiplier.shape} != {(k,)}
        or (isinstance(rule, Schedule) and rule.values.shape != (solution.steps, len(solution.control_names)))
        or (isinstance(rule, Feedback) and len(rule.functions) != solution.steps)
    ):
        raise ValueError("the sizes of its parts disagree")
    return solution
