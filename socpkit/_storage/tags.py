"""The classes that a file may hold, under names that outlive our refactors."""

from collections.abc import Callable
from typing import TypeVar

import attrs

C = TypeVar("C", bound=type)

CLASSES: dict[str, type] = {}


def saved(tag: str) -> Callable[[C], C]:
    """Let files hold an attrs class. Its fields are stored by name.

    So a new field needs a default for older files to open, and no tag or field may be renamed. A class whose
    fields must agree in size says whether they do in a property `_consistent`, and a file where they do not is refused.
    That property reads only shapes, since it runs before the arrays are read. Each field must be of its annotated kind.
    """

    def decorate(cls: C) -> C:
        CLASSES[tag] = cls
        return with_defaults(cls)

    return decorate


def with_defaults(cls: C) -> C:
    """Let an attrs class be unpickled from before it gained its fields with defaults."""
    if restore := vars(cls).get("__setstate__"):
        usual = {field.name: field.default for field in attrs.fields(cls) if field.default is not attrs.NOTHING}
        cls.__setstate__ = lambda self, state: restore(self, usual | state)  # type: ignore[attr-defined]
    return cls
