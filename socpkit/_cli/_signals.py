"""Treat the signals that ask a command to end as Ctrl-C is treated, so that its work is saved first.

By default such a signal ends Python at once. Here it raises a kind of `KeyboardInterrupt`, which `socpkit solve`
catches in order to save its latest iterate.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator

# From `kill` and schedulers, from a closed terminal, at a limit of processor time, and from Ctrl-Break on Windows.
_ENDING_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGXCPU", "SIGBREAK") if hasattr(signal, name)
]


class SignalInterrupt(KeyboardInterrupt):
    """An interrupt by a signal other than Ctrl-C. Its one argument is the signal's number."""


def exit_status(interrupt: KeyboardInterrupt) -> int:
    """Return the status that a shell gives a process which that signal has ended."""
    number = interrupt.args[0] if isinstance(interrupt, SignalInterrupt) else signal.SIGINT
    return 128 + int(number)


@contextlib.contextmanager
def signals_as_interrupts() -> Iterator[None]:
    """Raise `SignalInterrupt` on those signals. One that is ignored, as under nohup, or has a handler is left alone."""
    handled = []
    if threading.current_thread() is threading.main_thread():  # No other thread may set a handler.
        handled = [number for number in _ENDING_SIGNALS if signal.getsignal(number) is signal.SIG_DFL]

    def interrupt(number: int, frame: object) -> None:
        for other in handled:  # schedulers send more, which must not cut the saving short
            signal.signal(other, signal.SIG_IGN)
        raise SignalInterrupt(number)

    try:
        for number in handled:
            signal.signal(number, interrupt)
        yield
    finally:
        for number in handled:
            signal.signal(number, signal.SIG_DFL)
