"""What a command leaves behind: text or JSON, lines on standard error, and an exit status."""

import contextlib
import enum
import json
import math
import os
import re
import sys
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from socpkit._results.solution import Solution

_SOLUTION_KEYS = (
    *("status", "converged", "message", "iterations", "cost", "constraint", "multiplier", "slack", "residuals"),
    *("solver", "regressor", "scheme", "noise", "steps", "paths", "seed", "feedback"),
    *("state_names", "control_names", "constraint_names", "times", "control", "history"),
)
# The library words its remedies as Python.
_FLAGS = {
    r'\b(solver|regressor|scheme|noise)="(\w+)"': r"--\1 \2",
    r"\binitial=solution\b": "--initial FILE",
    r"\ballow_pickle=True\b": "--allow-pickle",
    r"\bn_jobs\b": "--jobs",
    r"Raise max_iterations\b": "Raise --solver-option max_iterations=N",
    r"Pass an instance, as in \w+\(\.\.\.\)": "Give it with --set, --solver-option or --regressor-option",
    r"a file that solution\.save wrote": "an .npz file that --out wrote",
}


class Exit(enum.IntEnum):
    DONE = 0
    UNSOLVED = 1
    MISTAKE = 2
    INTERRUPTED = 130


def tell(message: str) -> None:
    """One line on standard error."""
    print("socpkit:", *_in_flags(message).split(), file=sys.stderr)


def _in_flags(text: str) -> str:
    for python, flag in _FLAGS.items():
        text = re.sub(python, flag, text)
    return text


def plain(value: Any) -> Any:
    """A result as strict JSON can hold it: under the names of its public attributes, with `None` for NaN and ±inf."""
    if isinstance(value, Solution):
        return {key: plain(getattr(value, key)) for key in _SOLUTION_KEYS}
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
    """Prints reports at once, or JSON at the end. With JSON, what models and workers print goes to standard error."""

    def __init__(self, as_json: bool) -> None:
        self._as_json, self._diversion = as_json, contextlib.ExitStack()
        self._document: Any = None

    def __enter__(self) -> "Output":
        if self._as_json:
            sys.stdout.flush()
            saved = os.dup(1)
            self._diversion.callback(os.close, saved)
            self._diversion.callback(os.dup2, saved, 1)
            os.dup2(2, 1)
            self._diversion.enter_context(contextlib.redirect_stdout(sys.stderr))
        return self

    def __exit__(self, *exception: object) -> None:
        self._diversion.close()
        if self._as_json and self._document is not None:
            _print(json.dumps(plain(self._document), allow_nan=False))

    def show(self, report: object, document: Any = None) -> None:
        """Add a report. `document` is all that the JSON should hold so far, if that is more than the report."""
        if not self._as_json:
            _print(_in_flags(str(report) if self._document is None else f"\n{report}"))
        self._document = report if document is None else document


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # on Windows a pipe cannot take every name
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader has gone, as `head` does, but there may be files still to write
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
