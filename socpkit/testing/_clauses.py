"""How a check reports a broken clause, and the two clauses that several contracts share.

A check runs each clause of a contract inside `with clause(owner, name, cure)`, and states what must hold with
`require(condition, finding)`. A failure becomes an `AssertionError` of the form::

    <owner> breaks the clause "<name>": <finding>. <cure>

The *owner* is the name of the component under test.
"""

import contextlib
import functools
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import joblib
import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.text import one_line


class Clause(NamedTuple):
    """A clause of a contract: its name, the function that tests it on one case, and the advice if that fails."""

    name: str
    test: Callable[[Any], None]
    cure: str


class ClauseViolation(Exception):
    """A failed requirement, whose message is the finding. The `clause` around it adds the owner and the cure."""


class Crash(AssertionError):
    """A component raised an exception that has nothing to do with the clause at hand, so no cure is offered."""


def require(condition: Any, finding: str) -> None:
    """Raise a `ClauseViolation` with this finding unless the condition is true."""
    if not condition:
        raise ClauseViolation(finding)


@contextlib.contextmanager
def clause(owner: str, name: str, cure: str) -> Iterator[None]:
    """Turn whatever goes wrong in the block into an `AssertionError`, with any unexpected exception as its cause.

    A `ProblemError` and a `Crash` already say what is wrong, and pass through.
    """
    opening = f'{owner} breaks the clause "{name}"'
    try:
        yield
    except ClauseViolation as violation:
        raise AssertionError(one_line(f"{opening}: {violation}. {cure}")) from None
    except (ProblemError, Crash):
        raise
    except Exception as error:
        finding = f"it raised {type(error).__name__}: {str(error).rstrip('.')}"
        raise AssertionError(one_line(f"{opening}: {finding}. {cure}")) from error


@contextlib.contextmanager
def global_random_state_unchanged(owner: str) -> Iterator[None]:
    """Require that the block leaves the global generators of NumPy and of Python alone."""
    before = _global_random_state()
    yield
    with clause(owner, "global random state", "Make a generator for each use, as in np.random.default_rng(0)."):
        require(_global_random_state() == before, "it seeded or drew from the global generator of NumPy or of Python")


@contextlib.contextmanager
def attributes_unchanged(owner: str, component: object) -> Iterator[None]:
    """Require that the block neither adds, removes nor changes any attribute of the component."""
    before = _attribute_fingerprints(component)
    yield
    after = _attribute_fingerprints(component)
    changed = sorted(name for name in before.keys() | after.keys() if before.get(name) != after.get(name))
    with clause(owner, "frozen configuration", "Keep working state in local variables, and nothing on self."):
        require(not changed, f"using it changed its attribute {', '.join(changed)}")


def _global_random_state() -> tuple[Any, ...]:
    return joblib.hash(np.random.get_state()), random.getstate()  # noqa: NPY002


def _attribute_fingerprints(component: object) -> dict[str, Any]:
    """Return a fingerprint of each attribute of the component, by name. Cached properties are left out."""
    # The state is the instance's dict, or a pair of that and its slots. An empty one is None.
    state: Any = object.__getstate__(component)  # type: ignore[call-arg]
    namespaces = state if isinstance(state, tuple) else (state,)

    fingerprints = {}
    for namespace in namespaces:
        if namespace is None:
            continue
        for name, value in namespace.items():
            if not isinstance(getattr(type(component), name, None), functools.cached_property):
                fingerprints[name] = _fingerprint(value)
    return fingerprints


def _fingerprint(value: Any) -> Any:
    """Return a hash of the value's contents, or its identity if it cannot be pickled, as a lambda cannot."""
    try:
        return joblib.hash(value)
    except Exception:
        return id(value)
