"""Take one call to a worker process, and bring back its result or its exception.

joblib sees only bytes, because the pickling in both directions is done here:

1. The caller pickles the call with the user's classes, functions and modules *by value*, so that the worker runs them
   as they are here and not as they are on its disk. The list of those objects follows in the same pickle.
2. The worker loads both. It thus has a list of copies in the same order as the caller's list of originals.
3. The worker makes the call and pickles the result, writing each copy as its index in that list.
4. The caller loads the result, and puts the original in place of each index.

Without steps 3 and 4, a result would hold instances of copied classes. Then `isinstance` and `except` would not
recognise them, and ordinary pickle would refuse to save them.

A worker's reply is either `bytes`, which is the pickled result, or `str`, which says why copying failed in one
direction or the other. In that case the caller makes the call itself.
"""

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
    """A wrapper that carries a worker's exception through joblib.

    joblib's own pickling would deliver the exception as an instance of a copy of the user's class. The user sees the
    wrapper itself only if the exception does not survive pickling. Its first note is the worker's traceback.

    Attributes
    ----------
    call_index : int
        The index of the `RemoteCall` that raised.
    pickled_exception : bytes or None
        The exception, pickled as a result would be, or `None` if that failed.
    """

    call_index: int
    pickled_exception: bytes | None


class RemoteCall:
    """The caller's side of one call that a worker makes on copies of the user's code.

    Attributes
    ----------
    fallback_reason : str or None
        Why the call has to be made in this process, once that is known.
    """

    def __init__(self, index: int, call: Callable[[], Any]) -> None:
        self.fallback_reason: str | None = None
        self._index = index
        self._call = call
        self._originals: list[Any] = []

    def make_task(self) -> Callable[[], bytes | str]:
        """Pickle the call, and return the function that a worker runs to make its reply."""
        buffer = io.BytesIO()
        pickler = ByValuePickler(buffer)
        try:
            pickler.dump(self._call)
            # A pickler remembers what it has written, so this refers to the same objects and does not copy them again.
            pickler.dump(pickler.copied)
        except Exception as error:  # The user's objects may raise anything when they are pickled.
            self.fallback_reason = str(error)
            # This task only echoes the reason, so that `result` makes the call in this process.
            return functools.partial(str, self.fallback_reason)
        self._originals = pickler.copied
        return functools.partial(_run_on_worker, self._index, buffer.getvalue())

    def result(self, reply: bytes | str) -> Any:
        """Return the result in a worker's reply. If the reply says that copying failed, make the call here."""
        if isinstance(reply, bytes):
            return _ReplyUnpickler(reply, self._originals).load()
        self.fallback_reason = reply
        return self._call()

    def unwrap_exception(self, wrapper: WorkerError) -> Exception:
        """Return what the call raised, with the worker's traceback as a note, or the wrapper if that is lost."""
        if wrapper.pickled_exception is None:
            return wrapper
        try:
            error = _ReplyUnpickler(wrapper.pickled_exception, self._originals).load()
        except Exception:
            return wrapper
        error.add_note(wrapper.__notes__[0])
        return error


class _ReplyPickler(cloudpickle.Pickler):
    """The worker's pickler, which writes each copied class, function or module as its index among the `copies`."""

    def __init__(self, file: BinaryIO, copies: list[Any]) -> None:
        super().__init__(file)
        self._index_by_id = {id(copy): index for index, copy in enumerate(copies)}

    def persistent_id(self, obj: Any) -> int | None:
        return self._index_by_id.get(id(obj))


class _ReplyUnpickler(pickle.Unpickler):
    """The caller's unpickler, which reads each such index as one of the `originals`."""

    def __init__(self, reply: bytes, originals: list[Any]) -> None:
        super().__init__(io.BytesIO(reply))
        self._originals = originals

    def persistent_load(self, index: int) -> Any:
        return self._originals[index]


def _run_on_worker(call_index: int, pickled_call: bytes) -> bytes | str:
    """Load a call, make it, and return the reply. If the call itself raises, raise a `WorkerError`."""
    unpickler = pickle.Unpickler(io.BytesIO(pickled_call))
    try:
        call = unpickler.load()
        copies = unpickler.load()
    except Exception as error:
        return f"a worker failed to rebuild it, with {error!r}"

    try:
        result = call()
    except Exception as error:
        raise _wrap_exception(call_index, error, copies) from None

    try:
        return _pickle_reply(result, copies)
    except Exception as error:
        return f"a worker failed to send back its result, with {error!r}"


def _pickle_reply(result: Any, copies: list[Any]) -> bytes:
    buffer = io.BytesIO()
    _ReplyPickler(buffer, copies).dump(result)
    return buffer.getvalue()


def _wrap_exception(call_index: int, error: Exception, copies: list[Any]) -> WorkerError:
    """Return a `WorkerError` that holds `error` and its traceback."""
    wrapper = WorkerError(f"A worker raised {error!r}. Run with n_jobs=1 to catch that exception itself.")
    wrapper.add_note("On a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    wrapper.call_index = call_index
    wrapper.pickled_exception = None
    with contextlib.suppress(Exception):
        wrapper.pickled_exception = _pickle_reply(error, copies)
    return wrapper
