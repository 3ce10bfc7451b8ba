"""The progress bar of a solve, a study or a sweep.

It is tqdm's bar on standard error, with three changes: it starts no thread, it does not import `multiprocessing`, and
its label is escaped, since the label may hold the name of a user's problem.
"""

import sys
import threading
from typing import Any

from tqdm import tqdm

from socpkit._core.text import one_line

# A bar that nobody asked for waits this long, so that a quick solve prints nothing.
_AUTOMATIC_DELAY_SECONDS = 1.0


def progress_bar(progress: bool | None, label: str, total: int | None = None) -> Any:
    """Return a tqdm bar that counts up to `total`, and that is erased when it closes.

    `progress` is the user's argument. True shows the bar and False hides it. `None` shows it only on a terminal, and
    only once the work has taken a second.
    """
    if progress is None:
        is_shown = _stderr_is_terminal()
        delay = _AUTOMATIC_DELAY_SECONDS
    else:
        is_shown = sys.stderr is not None and progress
        delay = 0.0
    return _ProgressBar(desc=one_line(label), total=total, disable=not is_shown, delay=delay, leave=False)


def _stderr_is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, OSError, ValueError):  # It may be None, closed, or an adapter with only write and flush.
        return False


class _ProgressBar(tqdm):
    """A tqdm bar that has no monitoring thread, and that escapes each new label."""

    monitor_interval = 0

    def set_description_str(self, desc: str = "", refresh: bool = True) -> None:
        super().set_description_str(one_line(desc), refresh)


# tqdm's default lock imports multiprocessing, which takes longer than a small solve.
_ProgressBar.set_lock(threading.RLock())
