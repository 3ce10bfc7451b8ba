"""What a command leaves behind: text or JSON, lines on standard error, and an exit status."""

import contextlib
import enum
import json
import math
import os
import re
import sys
from collections.abc import Mapping
from typing import Any, TextIO

import attrs
import numpy as np

from socpkit._core.errors import StorageError
from socpkit._core.text import escaped
from socpkit._results.solution import Solution
from socpkit.measures import Measure

_SOLUTION_KEYS = (
    *("status", "converged", "message", "iterations", "cost", "constraint", "multiplier", "slack", "residuals"),
    *("solver", "regressor", "scheme", "noise", "engine", "steps", "paths", "seed", "feedback"),
    *("state_names", "control_names", "constraint_names", "times", "control", "history"),
    *("path_names", "path_constraint", "path_multiplier"),
)
# The library words its remedies as Python.
_FLAGS = {
    r'\b(solver|regressor|scheme|noise|engine)="(\w+)"': r"--\1 \2",
    r"\binitial=solution\b": "--initial FILE",
    r"\ballow_pickle=True\b": "--allow-pickle",
    r"\bn_jobs\b": "--jobs",
    r"Raise max_iterations\b": "Raise --solver-option max_iterations=N",
    r"(\w+_measure)( is at fault\..*)Pass an instance, as in (\w+)\(\.\.\.\)": r'\1\2Write --set "\1=\3(...)"',
    r"Pass an instance, as in \w+\(\.\.\.\)": "Give it with --set, --solver-option or --regressor-option",
    r"a file that solution\.save wrote": "an .npz file that --out wrote",
}


class Exit(enum.IntEnum):
    DONE = 0
    UNSOLVED = 1
    MISTAKE = 2


def tell(message: str) -> None:
    """One line on standard error."""
    _write(" ".join(["socpkit:", *_in_flags(message).split()]), sys.stderr)


def _in_flags(text: str) -> str:
    for python, flag in _FLAGS.items():
        text = re.sub(python, flag, text)
    return text


def plain(value: Any) -> Any:
    """A result as strict JSON can hold it: under the names of its public attributes, with `None` for NaN and ±inf."""
    if isinstance(value, Solution):
        return {key: plain(getattr(value, key)) for key in _SOLUTION_KEYS}
    if isinstance(value, Measure):
        return repr(value)
    if attrs.has(cls := type(value)):
        derived = [name for name, member in vars(cls).items() if isinstance(member, property)]
        names = [*attrs.fields_dict(cls), *derived]
        return {name: plain(getattr(value, name)) for name in names if not name.startswith("_")}
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Output:
    """Prints reports at once, or JSON at the end. With JSON, what models and workers print goes to standard error.

    A report that cannot be written is an error only at the end, since there may be files still to write.
    """

    def __init__(self, as_json: bool) -> None:
        self._as_json, self._diversion = as_json, contextlib.ExitStack()
        self._document: Any = None
        self._fault: Exception | None = None

    def __enter__(self) -> "Output":
        while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:  # or a file of ours would take a closed stream's number
            pass
        os.close(spare)
        if self._as_json and sys.stdout is not None:
            sys.stdout.flush()
            saved = os.dup(1)
            self._diversion.callback(os.close, saved)
            self._diversion.callback(os.dup2, saved, 1)
            os.dup2(2, 1)
            self._diversion.enter_context(contextlib.redirect_stdout(sys.stderr))
        return self

    def __exit__(self, kind: type | None, *exception: object) -> None:
        self._diversion.close()
        if self._as_json and self._document is not None:
            self._print(json.dumps(plain(self._document), allow_nan=False))
        if self._fault and kind is None:
            raise StorageError(f"The report cannot be written to standard output: {self._fault}. Send it elsewhere.")

    def show(self, report: object, document: Any = None) -> None:
        """Add a report. `document` is all that the JSON should hold so far, if that is more than the report."""
        if not self._as_json:
            self._print(_in_flags(str(report) if self._document is None else f"\n{report}"))
        self._document = report if document is None else document

    def _print(self, text: str) -> None:
        fault = _write(text, sys.stdout)
        self._fault = self._fault or (None if isinstance(fault, BrokenPipeError) else fault)  # `head` leaves by design


def _write(text: str, stream: TextIO | None) -> Exception | None:
    """Gives what went wrong. A stream that has failed is pointed at nothing, or it would fail again at the exit."""
    if stream is None:
        return None
    encoding = getattr(stream, "encoding", None) or "utf-8"  # on Windows a pipe cannot take every name
    try:
        print(escaped(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except (OSError, ValueError) as fault:
        with contextlib.suppress(AttributeError, OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return fault
    return None
