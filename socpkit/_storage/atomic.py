"""Write a file whole, or not at all.

The data goes to a temporary file in the same directory, which is flushed to disk and then renamed over the target. So a
failure or an interruption leaves an older file as it was. Saved solutions, CSV files and the command's outputs are all
written this way. Every failure is a `StorageError` that names a cure.
"""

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
    """Return a user's `path` as a string, or raise a `StorageError` if it cannot name a file."""
    name = os.fsdecode(path) if isinstance(path, str | os.PathLike) else ""
    if not name or "\0" in name:
        raise StorageError(f"path must be the name of a file, as a string or a Path, not {path!r}.")
    return name


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of `path` if the block ends without an exception.

    A file that is replaced keeps its permissions.
    """
    target = check_target(path)
    # `tempfile` will not do, since only their owner may read its files.
    temporary = target.parent / f".socpkit-{secrets.token_hex(8)}.tmp"
    try:
        with _explain_os_errors(path):
            with open(temporary, "xb") as file:
                if target.exists():
                    shutil.copymode(target, temporary)
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, target)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def check_target(path: str | os.PathLike[str]) -> Path:
    """Return the file that a write to `path` would replace, or raise a `StorageError` if that write is bound to fail.

    Symbolic links are followed, so that a link stays a link and the file behind it is replaced.
    """
    name = file_name(path)
    target = Path(os.path.realpath(name))
    with _explain_os_errors(path):
        if not target.parent.is_dir():
            raise StorageError(f"Cannot write {name}: there is no directory {target.parent}. Create it first.")
        mode = _mode_if_exists(target)

    ends_in_separator = not os.path.basename(name)
    is_special = mode is not None and not stat.S_ISREG(mode)
    if ends_in_separator or is_special:
        raise StorageError(f"Cannot write {name}: it is a directory or a special file. Give the name of a plain file.")
    # A rename would replace a read-only file without complaint, so its permission is checked here.
    is_read_only = mode is not None and not os.access(target, os.W_OK)
    if is_read_only or not os.access(target.parent, os.W_OK):
        raise StorageError(f"Cannot write {name}: it is read-only. Choose another place, or change its permissions.")
    return target


def _mode_if_exists(target: Path) -> int | None:
    """Return the file's mode, or `None` if there is no file. Too long a name, or a loop of links, raises `OSError`."""
    try:
        return target.stat().st_mode
    except FileNotFoundError:
        return None


@contextlib.contextmanager
def _explain_os_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn an `OSError` in the block into a `StorageError`."""
    try:
        yield
    except OSError as error:
        cause = error.strerror if error.strerror else error
        cure = "Check the name, the permissions and the free space."
        raise StorageError(f"Cannot write {os.fsdecode(path)}: {cause}. {cure}") from error
