"""The progress bar."""

import sys
import threading
from typing import Any

from tqdm import tqdm

from socpkit._core.text import one_line


def progress_bar(progress: bool | None, label: str, total: int | None = None) -> Any:
    """`progress=None` shows the bar only on a terminal, and only once the work has taken a second."""
    shown = sys.stderr is not None and (_on_terminal() if progress is None else progress)
    return _Bar(desc=one_line(label), total=total, disable=not shown, delay=float(progress is None), leave=False)


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, OSError, ValueError):  # it may be closed, or an adapter with nothing but write and flush
        return False


class _Bar(tqdm):
    monitor_interval = 0  # no background thread

    def set_description_str(self, desc: str = "", refresh: bool = True) -> None:
        super().set_description_str(one_line(desc), refresh)


_Bar.set_lock(threading.RLock())  # the default lock loads multiprocessing, which takes longer than a small solve
