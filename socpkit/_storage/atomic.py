"""Write a file whole, or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from socpkit._core.errors import StorageError


def file_name(path: str | os.PathLike[str]) -> str:
    if not isinstance(path, str | os.PathLike) or not (name := os.fsdecode(path)) or "\0" in name:
        raise StorageError(f"path must be the name of a file, as a string or a Path, not {path!r}.")
    return name


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` if the block ends without an exception."""
    name = file_name(path)
    target = Path(os.path.realpath(name))  # a link stays a link
    # Not `tempfile`, whose files only their owner may read.
    draft = target.parent / f".socpkit-{secrets.token_hex(8)}.tmp"
    try:
        _check_target(name, target)
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise StorageError(
            f"Cannot write {name}: {error.strerror or error}. Check the name, the permissions and the free space."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _check_target(name: str, target: Path) -> None:
    if not os.path.basename(name) or (target.exists() and not target.is_file()):
        raise StorageError(f"Cannot write {name}: it is a directory or a special file. Give the name of a plain file.")
    if not target.parent.is_dir():
        raise StorageError(f"Cannot write {name}: there is no directory {target.parent}. Create it first.")
    if target.exists() and not os.access(target, os.W_OK):  # a rename would not ask
        raise StorageError(f"Cannot write {name}: it is read-only. Choose another name, or change its permissions.")
