"""Signals that ask a command to end. They are taken as Ctrl-C is, so that work is saved first."""

import contextlib
import signal
import threading
from collections.abc import Iterator

# From `kill` and schedulers, from a closed terminal, at a limit of processor time, and from Ctrl-Break on Windows.
_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGXCPU", "SIGBREAK") if hasattr(signal, name)]


class Signalled(KeyboardInterrupt):
    """Its argument is the signal's number."""


def exit_status(interrupt: KeyboardInterrupt) -> int:
    """As a shell gives it."""
    return 128 + int(interrupt.args[0] if isinstance(interrupt, Signalled) else signal.SIGINT)


@contextlib.contextmanager
def interrupting() -> Iterator[None]:
    """A signal that is ignored, as under nohup, or that the caller handles, is left so."""
    on_main = threading.current_thread() is threading.main_thread()
    ours = [number for number in _ENDING if on_main and signal.getsignal(number) is signal.SIG_DFL]

    def interrupt(number: int, frame: object) -> None:
        for each in ours:  # schedulers send more, which must not cut the saving short
            signal.signal(each, signal.SIG_IGN)
        raise Signalled(number)

    try:
        for number in ours:
            signal.signal(number, interrupt)
        yield
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)
