"""Why a model cannot be compiled, and at which line."""

import linecache
import sys
import traceback
from types import FrameType
from typing import TypeAlias

Line: TypeAlias = tuple[str, int]  # a file, and a line in it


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
    """The innermost line of that file that is being run."""
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_code.co_filename != file:
        frame = frame.f_back
    return frame and (frame.f_code.co_filename, frame.f_lineno)


def failing_line(error: BaseException, file: str | None) -> Line | None:
    lines = [(frame.f_code.co_filename, number) for frame, number in traceback.walk_tb(error.__traceback__)]
    return next((line for line in reversed(lines) if line[0] == file), None)
