"""Pickle, for the functions that other people's code has fitted."""

import functools
import io
import pickle
from typing import Any

import cloudpickle
import numpy as np

from socpkit._core.errors import StorageError
from socpkit._core.types import Array

FORMER: dict[str, Any] = {}  # by its bare name, what now stands for a class or function that has moved or gone


class Relic:
    """Stands for any other part of an earlier release, such as the machinery of its solve. It only keeps data."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            if module.partition(".")[0] != "socpkit":
                raise
        owner, *members = name.split(".")
        return functools.reduce(lambda held, member: getattr(held, member, Relic), members, FORMER.get(owner, Relic))


def kinds(objects: list[Any]) -> list[str]:
    return sorted({getattr(item, "__qualname__", type(item).__qualname__) for item in objects})


def pickled(objects: list[Any]) -> Array:
    """One pickle for them all, so that what they share is stored once."""
    try:
        return np.frombuffer(cloudpickle.dumps(objects), dtype=np.uint8)
    except Exception as error:
        raise StorageError(
            f"{', '.join(kinds(objects))} cannot be pickled: {error}. "
            f"Let fitted functions hold only their data, or solve with a built-in estimator."
        ) from error


def unpickled(name: str, data: Array) -> list[Any]:
    try:
        return _Unpickler(io.BytesIO(data.tobytes())).load()
    except Exception as error:
        raise StorageError(
            f"The pickled functions in {name} failed to load: {error!r}. "
            f"Install the packages that fitted them, and use the version of Python that saved them."
        ) from error
