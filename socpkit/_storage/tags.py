"""The classes that a file may hold, under names that outlive our refactors."""

from collections.abc import Callable
from typing import TypeVar

C = TypeVar("C", bound=type)

CLASSES: dict[str, type] = {}


def saved(tag: str) -> Callable[[C], C]:
    """Let files hold an attrs class. Its fields are stored by name.

    So a new field needs a default for older files to open, and no tag or field may be renamed. A class whose
    fields must agree in size says whether they do in a property `_consistent`, and a file where they do not is refused.
    """

    def decorate(cls: C) -> C:
        CLASSES[tag] = cls
        return cls

    return decorate
