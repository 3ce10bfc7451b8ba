"""The solutions and the pictures that commands read and write.

Each `check_` function is called before any long work, so that a wrong name or a missing folder is reported at once.
The matching `write_` function is called at the end. A file is replaced only when its new contents are complete.
"""

import contextlib
import io
import itertools
import os
from argparse import ArgumentParser
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from socpkit._analysis.study import Study
from socpkit._analysis.sweep import Sweep
from socpkit._core.errors import OptionError, StorageError
from socpkit._results import plots
from socpkit._results.loading import load
from socpkit._results.solution import Solution
from socpkit._storage.atomic import check_target, replacing


def add_allow_pickle(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--allow-pickle", action="store_true", help="for foreign estimators; opening such a file can run any code"
    )


def _check_writable(path: Path) -> None:
    if not os.path.isdir(path.parent):
        raise OptionError(f"{path} cannot be written: there is no folder {path.parent}. Create it first.")
    check_target(path)


def is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def check_out(path: Path, feedback: bool) -> None:
    """Raise an error unless a solution of that kind can be written to the path."""
    if path.suffix.lower() not in (".npz", ".csv"):
        raise OptionError(f"--out {path} has no known format. End its name with .npz, or with .csv for a schedule.")
    if is_csv(path) and feedback:
        raise OptionError(f"--out {path} cannot hold a feedback policy. End its name with .npz.")
    _check_writable(path)


@contextlib.contextmanager
def os_errors_as_storage_errors(path: Path) -> Iterator[None]:
    """Turn an `OSError` into a `StorageError` that names the path, which the command prints as one line."""
    try:
        yield
    except OSError as error:
        raise StorageError(f"Cannot use {path}: {error.strerror or error}. Check the path and the disk.") from None


def read_solution(path: Path, allow_pickle: bool) -> Solution:
    with os_errors_as_storage_errors(path):
        return load(path, allow_pickle=allow_pickle)


def write_solution(solution: Solution, path: Path, allow_pickle: bool) -> None:
    if is_csv(path):
        solution.to_csv(path)
    else:
        solution.save(path, allow_pickle=allow_pickle)


def unused_checkpoint_path() -> Path:
    """Return a name in the current folder for an interrupted solve, which replaces no file."""
    names = (Path(f"socpkit-interrupted-{number}.npz") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def add_plot(parser: ArgumentParser) -> None:
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save a picture: .png, .pdf, .svg and so on")


def check_plot(path: Path | None) -> None:
    """Raise an error unless matplotlib can write a picture to the path, if there is one."""
    if path is None:
        return
    figure = plots.FigureLayout(size=(1, 1), grid=(1, 1)).new_axes(managed=False).figure
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise OptionError(f"--plot {path} has no known format. End its name with .png, .pdf or .svg.")
    _check_writable(path)
    _render(figure, path)  # a format may need a program that is not installed, as .pgf needs TeX


def write_plot(result: Solution | Study | Sweep, path: Path | None) -> None:
    """Save a result's picture, if there is a path. This needs no display."""
    if path is None:
        return
    axes = result.plot(result._layout.new_axes(managed=False))
    picture = _render(np.ravel(axes)[0].figure, path)
    with replacing(path) as file:
        file.write(picture)


def _render(figure: Any, path: Path) -> bytes:
    """Return the bytes of a figure, in the format that the path's suffix names."""
    picture = io.BytesIO()
    try:
        figure.savefig(picture, format=path.suffix[1:].lower(), dpi=100)
    except Exception as error:  # each of matplotlib's back ends has errors of its own
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise OptionError(f"--plot {path} cannot be drawn: {cause}. Try .png, .pdf or .svg.") from None
    return picture.getvalue()
