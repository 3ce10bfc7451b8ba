"""Pickle, for the functions that other people's code has fitted."""

import pickle
from typing import Any

import cloudpickle
import numpy as np

from socpkit._core.errors import StorageError
from socpkit._core.types import Array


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
        return pickle.loads(data.tobytes())
    except Exception as error:
        raise StorageError(
            f"The pickled functions in {name} failed to load: {error!r}. "
            f"Install the packages that fitted them, and use the version of Python that saved them."
        ) from error
