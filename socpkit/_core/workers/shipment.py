"""One call's way to another process, and its result's way back."""

import contextlib
import functools
import io
import pickle
import traceback
from collections.abc import Callable
from typing import Any, BinaryIO

import cloudpickle

from socpkit._core.errors import SocpError
from socpkit._core.workers.by_value import ByValuePickler


class WorkerError(SocpError):
    """Carries an exception through joblib, whose own pickle would deliver it as a copy of the user's class."""

    shipment: int
    pickled: bytes | None


class PickledCall:
    """A call that a worker makes on copies of the user's code. Where none can be made, `obstacle` says why."""

    def __init__(self, number: int, call: Callable[[], Any]) -> None:
        self.obstacle: str | None = None
        self._number = number
        self._call = call
        self._originals: list[Any] = []

    def task(self) -> Callable[[], bytes | str]:
        """What the worker runs. It gives the pickled result, or else the obstacle."""
        pickler = ByValuePickler(file := io.BytesIO())
        try:
            pickler.dump(self._call)
            # A pickler remembers what it has written, so this names the same objects and does not copy them again.
            pickler.dump(pickler.copied)
        except Exception as error:  # the user's objects may raise anything when they are pickled
            self.obstacle = str(error)
            # This task only echoes the reason, so that `result` makes the call in this process.
            return functools.partial(str, self.obstacle)
        self._originals = pickler.copied
        return functools.partial(_run, self._number, file.getvalue())

    def result(self, reply: bytes | str) -> Any:
        """From the worker's reply. If that is an obstacle, the call is made here."""
        if isinstance(reply, bytes):
            return _ReplyUnpickler(reply, self._originals).load()
        self.obstacle = reply
        return self._call()

    def exception(self, carrier: WorkerError) -> Exception:
        """What the call raised, with the worker's traceback as a note. Not every exception survives pickling."""
        try:
            error = _ReplyUnpickler(carrier.pickled or b"", self._originals).load()
        except Exception:
            return carrier
        error.add_note(carrier.__notes__[0])
        return error


class _ReplyPickler(cloudpickle.Pickler):
    """It sends each copy back as a number, so that a result holds the caller's own classes and functions."""

    def __init__(self, file: BinaryIO, copies: list[Any]) -> None:
        super().__init__(file)
        self._numbers = {id(copy): number for number, copy in enumerate(copies)}

    def persistent_id(self, obj: Any) -> int | None:
        return self._numbers.get(id(obj))


class _ReplyUnpickler(pickle.Unpickler):
    def __init__(self, reply: bytes, originals: list[Any]) -> None:
        super().__init__(io.BytesIO(reply))
        self._originals = originals

    def persistent_load(self, number: int) -> Any:
        return self._originals[number]


def _run(number: int, pickled: bytes) -> bytes | str:
    unpickler = pickle.Unpickler(io.BytesIO(pickled))
    try:
        call = unpickler.load()
        copies = unpickler.load()
    except Exception as error:
        return f"a worker failed to rebuild it, with {error!r}"
    try:
        result = call()
    except Exception as error:
        raise _carrier(number, error, copies) from None
    try:
        return _reply(result, copies)
    except Exception as error:
        return f"a worker failed to send back its result, with {error!r}"


def _reply(result: Any, copies: list[Any]) -> bytes:
    _ReplyPickler(file := io.BytesIO(), copies).dump(result)
    return file.getvalue()


def _carrier(number: int, error: Exception, copies: list[Any]) -> WorkerError:
    carrier = WorkerError(f"A worker raised {error!r}. Run with n_jobs=1 to catch that exception itself.")
    carrier.add_note("On a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    carrier.shipment = number
    carrier.pickled = None
    with contextlib.suppress(Exception):
        carrier.pickled = _reply(error, copies)
    return carrier
