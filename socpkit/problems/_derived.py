"""What a problem's class works out from a field, and so must work out again when that field changes."""

import ast
import inspect
import textwrap
from collections.abc import Collection
from typing import Any

from socpkit._core.errors import OptionError
from socpkit.problems._spelling import INITIALISERS, attributes_read


class Pin:
    """Holds a field at one value, whatever the constructor assigns to it, and notes whether it is read."""

    def __init__(self, value: Any) -> None:
        self.value, self.read = value, False

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        self.read = True
        return self.value

    def __set__(self, instance: object, value: Any) -> None:
        pass


def constructor_reads(cls: type, name: str) -> bool:
    """Whether the constructor, or a method that it calls, loads an attribute of that name."""
    loaded, waiting = set(INITIALISERS), list(INITIALISERS)
    while waiting:
        member = waiting.pop()
        found = {used for base in cls.__mro__[:-1] for used in attributes_read(vars(base).get(member))}
        waiting += found - loaded
        loaded |= found
    return name in loaded


def check_class_body(cls: type, changed: Collection[str]) -> None:
    """Refuse to change a field that the class's body has already used: that code cannot be run again."""
    for base in cls.__mro__[:-1]:
        for sources, targets in _assignments(base) if any(name in vars(base) for name in changed) else ():
            stale = sorted(name for name in targets if name not in changed and _owner(cls, name) is base)
            if stale and (causes := sorted(name for name in sources if name in changed and name in vars(base))):
                raise OptionError(
                    f"{base.__name__} works out {stale[0]!r} from {causes[0]!r} once, in the body of the class, so it "
                    f"would not follow a change. Make {stale[0]} a @property, or set it in __init__."
                )


def _owner(cls: type, name: str) -> type | None:
    return next((base for base in cls.__mro__ if name in vars(base)), None)


def _assignments(cls: type) -> list[tuple[set[str], set[str]]]:
    """For each assignment in the body of a class, the names that it reads and sets. None if there is no source."""
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(cls))).body
    except (OSError, TypeError, SyntaxError, ValueError):
        return []
    found, defined = [], set[str]()
    for statement in getattr(definition, "body", ()):
        if isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign):
            names = [node for node in ast.walk(statement) if isinstance(node, ast.Name)]
            targets = {node.id for node in names if isinstance(node.ctx, ast.Store)}
            found.append(({node.id for node in names if isinstance(node.ctx, ast.Load)} & defined, targets))
            defined |= targets
    return found
