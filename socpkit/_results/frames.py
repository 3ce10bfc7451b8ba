"""Make pandas data frames of results. pandas is optional, so it is imported only when a frame is asked for."""

from collections.abc import Iterable
from typing import Any

from socpkit._core.errors import MissingExtraError


def data_frame(columns: Iterable[tuple[str, Any]], index: Any = None) -> Any:
    """Return a frame of these named columns. A name that an earlier column has taken gets a trailing underscore."""
    try:
        import pandas
    except ImportError as error:
        raise MissingExtraError(
            'Data frames need pandas. Install the pandas extra: in the folder of socpkit, run pip install ".[pandas]".'
        ) from error
    by_name = {}
    for name, values in columns:
        while name in by_name:
            name += "_"
        by_name[name] = values
    return pandas.DataFrame(by_name, index=index)


def unused_name(name: str, users_names: Iterable[str]) -> str:
    """Return the name for a column of our own, with trailing underscores if a state or a control has taken it."""
    taken = set(users_names)
    while name in taken:
        name += "_"
    return name
