"""Pickle the functions that other people's code has fitted, and load such pickles from any release.

A saved solution holds our own fitted functions as plain arrays. A plug-in's functions can be stored only with pickle,
and only if the user passes `allow_pickle=True`, since loading a pickle can run any code.

A pickle names each class by its module, and our private modules move between releases. So a class of ours that is no
longer where the pickle says is looked up by its bare name in `FORMER`, which `socpkit._former` fills.
"""

import io
import pickle
from typing import Any

import cloudpickle
import numpy as np

from socpkit._core.errors import StorageError
from socpkit._core.types import Array

FORMER: dict[str, Any] = {}  # by its bare name, what stands for a class or function that has moved or gone


class Relic:
    """Stands for any part of an earlier release that `FORMER` does not list. It only keeps its data, in `state`."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """Find a class as pickle does, or else what stands for one of ours."""
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            if module.partition(".")[0] != "socpkit":
                raise
        outermost, *members = name.split(".")
        stand_in = FORMER.get(outermost, Relic)
        for member in members:
            stand_in = getattr(stand_in, member, Relic)
        return stand_in


def kinds(objects: list[Any]) -> list[str]:
    """Return the distinct names of these functions, or of these objects' classes, for a message."""
    return sorted({getattr(item, "__qualname__", type(item).__qualname__) for item in objects})


def pickled(objects: list[Any]) -> Array:
    """Return the bytes of one pickle for them all, so that what they share is stored once."""
    try:
        return np.frombuffer(cloudpickle.dumps(objects), dtype=np.uint8)
    except Exception as error:
        raise StorageError(
            f"{', '.join(kinds(objects))} cannot be pickled: {error}. "
            f"Let fitted functions hold only their data, or solve with a built-in estimator."
        ) from error


def unpickled(name: str, data: Array) -> list[Any]:
    """Return the objects in the bytes that `pickled` gave. `name` is that of their file, for a message."""
    try:
        return _Unpickler(io.BytesIO(data.tobytes())).load()
    except Exception as error:
        raise StorageError(
            f"The pickled functions in {name} failed to load: {error!r}. "
            f"Install the packages that fitted them, and use the version of Python that saved them."
        ) from error
