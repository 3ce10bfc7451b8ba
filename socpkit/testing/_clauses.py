"""How a check names what is broken, and the clauses that every kind of component shares."""

import contextlib
import functools
import random
from collections.abc import Iterator
from typing import Any

import joblib
import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.text import one_line


class Breach(Exception):
    """What a check found. The `clause` around it adds whose fault that is, and the cure."""


class Crash(AssertionError):
    """A component raised an exception that says nothing of the clause at hand, so no cure is offered."""


def require(holds: Any, finding: str) -> None:
    if not holds:
        raise Breach(finding)


@contextlib.contextmanager
def clause(owner: str, name: str, cure: str) -> Iterator[None]:
    """Turn whatever goes wrong in the block into an `AssertionError`. An exception keeps its traceback as the cause."""
    opening = f'{owner} breaks the clause "{name}"'
    try:
        yield
    except Breach as breach:
        raise AssertionError(one_line(f"{opening}: {breach}. {cure}")) from None
    except (ProblemError, Crash):
        raise
    except Exception as error:
        raise AssertionError(
            one_line(f"{opening}: it raised {type(error).__name__}: {str(error).rstrip('.')}. {cure}")
        ) from error


@contextlib.contextmanager
def own_randomness(owner: str) -> Iterator[None]:
    before = _random_state()
    yield
    with clause(owner, "global random state", "Make a generator for each use, as in np.random.default_rng(0)."):
        require(_random_state() == before, "it seeded or drew from the global generator of NumPy or of Python")


@contextlib.contextmanager
def unchanged(owner: str, component: object) -> Iterator[None]:
    before = _attributes(component)
    yield
    changed = sorted({name for name, _ in before.items() ^ _attributes(component).items()})
    with clause(owner, "frozen configuration", "Keep working state in local variables, and nothing on self."):
        require(not changed, f"using it changed its attribute {', '.join(changed)}")


def _random_state() -> tuple[Any, ...]:
    return joblib.hash(np.random.get_state()), random.getstate()  # noqa: NPY002


def _attributes(component: object) -> dict[str, Any]:
    state: Any = object.__getstate__(component)  # type: ignore[call-arg]
    return {
        name: _fingerprint(value)
        for part in (state if isinstance(state, tuple) else (state,))  # the dictionary, and any slots
        for name, value in (part or {}).items()
        if not isinstance(getattr(type(component), name, None), functools.cached_property)
    }


def _fingerprint(value: Any) -> Any:
    try:
        return joblib.hash(value)
    except Exception:  # it cannot be pickled, as a lambda cannot
        return id(value)
