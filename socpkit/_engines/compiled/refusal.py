"""The exception that says why a model cannot be compiled, and the search for the user's line that is to blame.

A `Refusal` is no fault in the model: the NumPy engine runs it instead. The user sees the message only after asking for
the compiled engine by name, so it says how to rewrite the line.
"""

import functools
import linecache
import os
import sys
import traceback
from pathlib import Path
from types import FrameType
from typing import TypeAlias

Line: TypeAlias = tuple[str, int]  # a file, and the number of a line in it

_PACKAGE_FOLDER = Path(__file__).parents[2]
_STANDARD_LIBRARY_FOLDER = Path(os.__file__).parent
_LIBRARY_PREFIXES = (f"{_PACKAGE_FOLDER}{os.sep}", f"{_STANDARD_LIBRARY_FOLDER}{os.sep}")


class Refusal(Exception):
    """The model cannot be compiled.

    `reason` completes a sentence that begins with a method's name. Code that knows only a tape gives the `position` of
    the operation on it, and its caller turns that into a `line`.
    """

    def __init__(self, reason: str, line: Line | None = None, position: int | None = None) -> None:
        super().__init__(reason)
        self.reason = reason
        self.line = line
        self.position = position

    def __str__(self) -> str:
        if self.line is None:
            return self.reason
        file, number = self.line
        source = linecache.getline(file, number).strip()
        ending = f": {source}" if source else "."
        return f"{self.reason} See {file}, line {number}{ending}"


def running_line(method_file: str | None) -> Line | None:
    """Return the innermost line of the user's code that is being run."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        file = frame.f_code.co_filename
        if _is_users_file(file, method_file):
            return file, frame.f_lineno
        frame = frame.f_back
    return None


def failing_line(error: BaseException, method_file: str | None) -> Line | None:
    """Return the innermost line of the user's code in an exception's traceback."""
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        if _is_users_file(frame.f_code.co_filename, method_file):
            return frame.f_code.co_filename, number
    return None


@functools.lru_cache(maxsize=256)
def _is_users_file(file: str, method_file: str | None) -> bool:
    """Return whether this is the method's own file, or another that is not installed, such as a module beside it."""
    if file == method_file:
        return True
    path = Path(file)
    installed = file.startswith(_LIBRARY_PREFIXES) or "site-packages" in path.parts or "dist-packages" in path.parts
    return path.is_absolute() and not installed
