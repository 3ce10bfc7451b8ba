"""The progress bar of a solve, a study, a sweep, an evaluation or a bound.

It is tqdm's bar on standard error, with three changes: it starts no thread, it does not import `multiprocessing`, and
its label is escaped, since the label may hold the name of a user's problem.

A bar counts whole iterations or solves, and one of those may take minutes. So any long loop below it runs through
`with_progress`, which shows in the bar's label how far that loop has got.
"""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any, Self, TypeVar

from tqdm import tqdm

from socpkit._core.text import one_line

# A bar that nobody asked for waits this long, so that a quick solve prints nothing.
_AUTOMATIC_DELAY_SECONDS = 1.0

T = TypeVar("T")

_OPEN_BAR: contextvars.ContextVar["_ProgressBar | None"] = contextvars.ContextVar("open_bar", default=None)


def progress_bar(progress: bool | None, label: str, total: int | None = None, layout: str | None = None) -> Any:
    """Return a tqdm bar that counts up to `total`, and that is erased when it closes.

    `progress` is the user's argument. True shows the bar and False hides it. `None` shows it only on a terminal, and
    only once the work has taken a second. `layout` replaces tqdm's own format.
    """
    if progress is None:
        is_shown = _stderr_is_terminal()
        delay = _AUTOMATIC_DELAY_SECONDS
    else:
        is_shown = sys.stderr is not None and progress
        delay = 0.0
    # With no least count and no smoothing, an update by zero redraws the bar and leaves its rate alone.
    timing = {"delay": delay, "miniters": 0, "smoothing": 0}
    return _ProgressBar(
        desc=one_line(label), total=total, disable=not is_shown, leave=False, bar_format=layout, **timing
    )


def bar_for_loops(progress: bool | None, label: str) -> contextlib.AbstractContextManager[Any]:
    """Return a bar that counts nothing itself, and shows the loops of `with_progress`.

    If `progress` is None and a bar is already open, that one shows them instead.
    """
    if progress is None and _OPEN_BAR.get() is not None:
        return contextlib.nullcontext()
    return progress_bar(progress, label, layout="{desc} [{elapsed}]")


def with_progress(items: Iterable[T], total: int, activity: str) -> Iterable[T]:
    """Return the items of a loop, whose progress any open bar then shows. Of nested loops, it shows the outermost."""
    bar = _OPEN_BAR.get()
    if bar is None or bar.disable or bar.is_in_loop or total < 2:
        return items
    return bar.through(items, total, activity)


def _stderr_is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, OSError, ValueError):  # It may be None, closed, or an adapter with only write and flush.
        return False


class _ProgressBar(tqdm):
    """A tqdm bar that has no monitoring thread, and that escapes each new label."""

    monitor_interval = 0
    is_in_loop = False
    desc: str

    def __enter__(self) -> Self:
        self._token = _OPEN_BAR.set(self)
        return self

    def __exit__(self, *exception: Any) -> None:
        _OPEN_BAR.reset(self._token)
        super().__exit__(*exception)

    def through(self, items: Iterable[T], total: int, activity: str) -> Iterator[T]:
        """Yield the items, and show after the label how many of them have been dealt with."""
        label = self.desc
        self.is_in_loop = True
        try:
            for done, item in enumerate(items, start=1):
                yield item
                self.desc = f"{label}, {activity} {done}/{total}"
                self.update(0)
        finally:
            self.is_in_loop = False
            self.desc = label

    def set_description_str(self, desc: str = "", refresh: bool = True) -> None:
        super().set_description_str(one_line(desc), refresh)


# tqdm's default lock imports multiprocessing, which takes longer than a small solve.
_ProgressBar.set_lock(threading.RLock())
