"""What a command leaves behind: text or JSON, notices on standard error, and an exit status.

Commands hand their results to an `Output`, and never print. With `--json`, standard output must hold one document and
nothing else, even if the user's model prints. A closed or full stream must not stop a command from saving its files.

The library's messages give their remedies in Python, as in `solver="policy_search"`. They are reworded here as flags.
"""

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

_STDOUT = 1
_STDERR = 2

# A solution's JSON has these attributes, in this order.
_SOLUTION_KEYS = (
    *(
        "status",
        "converged",
        "message",
        "iterations",
        "cost",
        "cost_error",
        "constraint",
        "multiplier",
        "multiplier_error",
        "slack",
        "residuals",
    ),
    *("solver", "regressor", "scheme", "noise", "engine", "steps", "paths", "seed", "feedback"),
    *("state_names", "control_names", "constraint_names", "times", "control", "history"),
    *("path_names", "path_constraint", "path_multiplier", "path_multiplier_error"),
)
# Each pattern matches a remedy in Python, and its replacement is the same remedy on the command line.
_REMEDIES_AS_FLAGS = {
    r'\b(solver|regressor|scheme|noise|engine)="(\w+)"': r"--\1 \2",
    r"\binitial=solution\b": "--initial FILE",
    r"\ballow_pickle=True\b": "--allow-pickle",
    r"\bn_jobs\b": "--jobs",
    r"Raise max_iterations\b": "Raise --solver-option max_iterations=N",
    r"(\w+_measure)( is at fault\..*)Pass an instance, as in (\w+)\(\.\.\.\)": r'\1\2Write --set "\1=\3(...)"',
    r"Pass an instance, as in \w+\(\.\.\.\)": "Give it with --set, --solver-option or --regressor-option",
    r"a file that solution\.save wrote": "an .npz file that --out wrote",
}


class ExitStatus(enum.IntEnum):
    """How a command ended. An interrupted one gives 128 plus the number of the signal."""

    DONE = 0
    UNSOLVED = 1  # A solve failed, or did not converge.
    MISTAKE = 2  # An argument, a file or the model is at fault.


def print_notice(message: str) -> None:
    """Print a message as one line on standard error."""
    _write(" ".join(["socpkit:", *_reword_as_flags(message).split()]), sys.stderr)


def _reword_as_flags(text: str) -> str:
    for python, flag in _REMEDIES_AS_FLAGS.items():
        text = re.sub(python, flag, text)
    return text


def as_json_data(value: Any) -> Any:
    """Return a result as strict JSON can hold it: a dict of its public attributes, with None for NaN and infinity."""
    if isinstance(value, Solution):
        return {key: as_json_data(getattr(value, key)) for key in _SOLUTION_KEYS}
    if isinstance(value, Measure):
        return repr(value)
    cls = type(value)
    if attrs.has(cls):
        properties = [name for name, member in vars(cls).items() if isinstance(member, property)]
        names = [*attrs.fields_dict(cls), *properties]
        return {name: as_json_data(getattr(value, name)) for name in names if not name.startswith("_")}
    if isinstance(value, Mapping):
        return {key: as_json_data(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return as_json_data(value.tolist())
    if isinstance(value, list | tuple):
        return [as_json_data(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Output:
    """Prints reports at once, or JSON at the end. With JSON, what models and workers print goes to standard error.

    A report that cannot be written is an error only at the end, since there may be files still to write.
    """

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._redirection = contextlib.ExitStack()
        self._document: Any = None
        self._write_error: Exception | None = None  # the first one

    def __enter__(self) -> "Output":
        _fill_closed_streams()
        if self._as_json and sys.stdout is not None:
            self._redirect_stdout()
        return self

    def __exit__(self, exception_type: type | None, *exception: object) -> None:
        self._redirection.close()
        if self._as_json and self._document is not None:
            self._print(json.dumps(as_json_data(self._document), allow_nan=False))
        if self._write_error and exception_type is None:
            raise StorageError(
                f"The report cannot be written to standard output: {self._write_error}. Send it elsewhere."
            )

    def show(self, report: object, document: Any = None) -> None:
        """Add a report. `document` is all that the JSON should hold so far, if that is more than the report."""
        if not self._as_json:
            separator = "" if self._document is None else "\n"
            self._print(_reword_as_flags(f"{separator}{report}"))
        self._document = report if document is None else document

    def _redirect_stdout(self) -> None:
        """Send standard output to standard error. Its descriptor is moved too, since workers and C code write there."""
        sys.stdout.flush()
        original = os.dup(_STDOUT)
        self._redirection.callback(os.close, original)
        self._redirection.callback(os.dup2, original, _STDOUT)
        os.dup2(_STDERR, _STDOUT)
        self._redirection.enter_context(contextlib.redirect_stdout(sys.stderr))

    def _print(self, text: str) -> None:
        error = _write(text, sys.stdout)
        if self._write_error is None and not isinstance(error, BrokenPipeError):  # `head` closes its pipe by design.
            self._write_error = error


def _fill_closed_streams() -> None:
    """Open the null device on any standard descriptor that is closed, or one of our files would take its number."""
    descriptor = os.open(os.devnull, os.O_RDWR)
    while descriptor <= _STDERR:
        descriptor = os.open(os.devnull, os.O_RDWR)
    os.close(descriptor)


def _write(text: str, stream: TextIO | None) -> Exception | None:
    """Print the text, and return any error. A failed stream is sent to the null device, or it would fail at exit."""
    if stream is None:
        return None
    encoding = getattr(stream, "encoding", None)
    if not encoding:
        encoding = "utf-8"
    try:
        # On Windows, the encoding of a pipe cannot hold every name.
        printable = escaped(text).encode(encoding, "backslashreplace").decode(encoding)
        print(printable, file=stream, flush=True)
    except (OSError, ValueError) as error:
        with contextlib.suppress(AttributeError, OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return error
    return None
