"""Why a model cannot be compiled, and at which line."""

import linecache
import os
import sys
import traceback
from typing import TypeAlias

import numpy as np
import scipy

Line: TypeAlias = tuple[str, int]  # a file, and a line in it

_LIBRARIES = tuple(os.path.dirname(file) + os.sep for file in (__file__, np.__file__, scipy.__file__))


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


def is_users(file: str) -> bool:
    return not file.startswith(_LIBRARIES)


def running_line() -> Line:
    """The innermost line that is the user's."""
    frame = sys._getframe(1)
    while frame.f_back and not is_users(frame.f_code.co_filename):
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno


def failing_line(error: BaseException) -> Line | None:
    lines = [(frame.f_code.co_filename, number) for frame, number in traceback.walk_tb(error.__traceback__)]
    return next((line for line in reversed(lines) if is_users(line[0])), None)
