"""Why a model cannot be compiled, and at which line."""

import functools
import linecache
import os
import sys
import traceback
from pathlib import Path
from types import FrameType
from typing import TypeAlias

Line: TypeAlias = tuple[str, int]  # a file, and a line in it

_LIBRARIES = tuple(f"{folder}{os.sep}" for folder in (Path(__file__).parents[2], Path(os.__file__).parent))


class Refusal(Exception):
    """`reason` completes a sentence about the model, and says how to rewrite it. `step` is where in a program."""

    def __init__(self, reason: str, line: Line | None = None, step: int | None = None) -> None:
        super().__init__(reason)
        self.reason, self.line, self.step = reason, line, step

    def __str__(self) -> str:
        if self.line is None:
            return self.reason
        source = linecache.getline(*self.line).strip()
        return f"{self.reason} See {self.line[0]}, line {self.line[1]}" + (f": {source}" if source else ".")


def running_line(file: str | None) -> Line | None:
    """The innermost line of the user's that is being run. The method is in that file."""
    frame: FrameType | None = sys._getframe(1)
    while frame and not _is_users(frame.f_code.co_filename, file):
        frame = frame.f_back
    return frame and (frame.f_code.co_filename, frame.f_lineno)


def failing_line(error: BaseException, file: str | None) -> Line | None:
    lines = [(frame.f_code.co_filename, number) for frame, number in traceback.walk_tb(error.__traceback__)]
    return next((line for line in reversed(lines) if _is_users(line[0], file)), None)


@functools.lru_cache(maxsize=256)
def _is_users(name: str, file: str | None) -> bool:
    """The method's own file, and any other that is not installed, such as a module of helpers."""
    installed = name.startswith(_LIBRARIES) or not {"site-packages", "dist-packages"}.isdisjoint(Path(name).parts)
    return name == file or (Path(name).is_absolute() and not installed)
