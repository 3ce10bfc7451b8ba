"""Write a file whole, or not at all."""

import contextlib
import os
import secrets
import shutil
import stat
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
    target = check_target(path)
    # Not `tempfile`, whose files only their owner may read.
    draft = target.parent / f".socpkit-{secrets.token_hex(8)}.tmp"
    try:
        with _explained(path):
            with open(draft, "xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_target(path: str | os.PathLike[str]) -> Path:
    """The file that a write to `path` would replace; or a `StorageError`, if that write is bound to fail."""
    name = file_name(path)
    target = Path(os.path.realpath(name))  # a link stays a link
    with _explained(path):
        if not target.parent.is_dir():
            raise StorageError(f"Cannot write {name}: there is no directory {target.parent}. Create it first.")
        mode = None
        with contextlib.suppress(FileNotFoundError):
            mode = target.stat().st_mode  # the system itself says whether the name is too long, or a loop of links
    if not os.path.basename(name) or not (mode is None or stat.S_ISREG(mode)):
        raise StorageError(f"Cannot write {name}: it is a directory or a special file. Give the name of a plain file.")
    if not (os.access(target.parent, os.W_OK) and (mode is None or os.access(target, os.W_OK))):  # a rename won't ask
        raise StorageError(f"Cannot write {name}: it is read-only. Choose another place, or change its permissions.")
    return target


@contextlib.contextmanager
def _explained(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cure = "Check the name, the permissions and the free space."
        raise StorageError(f"Cannot write {os.fsdecode(path)}: {error.strerror or error}. {cure}") from error
