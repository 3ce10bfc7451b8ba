"""Make pandas data frames of results. pandas is optional, so it is imported only when a frame is asked for."""

from collections.abc import Iterable
from typing import Any

from socpkit._core.errors import MissingExtraError


def import_pandas() -> Any:
    """Return the module, or raise an error that says how to install it."""
    try:
        import pandas
    except ImportError as error:
        raise MissingExtraError(
            'Data frames need pandas. Install the pandas extra: in the folder of socpkit, run pip install ".[pandas]".'
        ) from error
    return pandas


def data_frame(columns: Iterable[tuple[str, Any]], index: Any = None) -> Any:
    """Return a frame of these named columns. A name that an earlier column has taken gets a trailing underscore."""
    pandas = import_pandas()
    by_name: dict[str, Any] = {}
    for name, values in columns:
        by_name[unused_name(name, by_name)] = values
    return pandas.DataFrame(by_name, index=index)


def unused_name(name: str, taken_names: Iterable[str]) -> str:
    """Return the name for a column, with trailing underscores if a state, a control or another column has taken it."""
    taken = set(taken_names)
    while name in taken:
        name += "_"
    return name
