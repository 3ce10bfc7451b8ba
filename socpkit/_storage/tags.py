"""The registry of the classes that a file may hold.

A file names each class by a short *tag*, and not by its module. So a class can move without breaking old files, and
loading never imports anything that a file names.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import attrs

C = TypeVar("C", bound=type)

CLASSES: dict[str, type] = {}
"""The class for each tag."""


def saved(tag: str) -> Callable[[C], C]:
    """Return a decorator that lets files hold an attrs class, under `tag`. The class must keep to these rules:

    - Its fields are stored by name, so neither the tag nor a field may ever be renamed. Nor may the class, which users'
      pickles name.
    - A new field needs a default, so that older files still open.
    - Each field's annotation is checked when a file is loaded, so it must be accurate.
    - If its fields must agree in size, a property `_consistent` says whether they do, and a file in which they do not
      is refused. That property may read only shapes, since it first runs before the arrays are read.
    """

    def decorate(cls: C) -> C:
        CLASSES[tag] = cls
        return with_defaults(cls)

    return decorate


def with_defaults(cls: C) -> C:
    """Decorate a slotted attrs class, so that a field which an older pickle lacks gets its default.

    A class that has no `__setstate__` of its own is left as it is.
    """
    restore = vars(cls).get("__setstate__")
    if restore is None:
        return cls
    defaults = {field.name: field.default for field in attrs.fields(cls) if field.default is not attrs.NOTHING}

    def restore_with_defaults(self: Any, state: dict[str, Any]) -> None:
        restore(self, defaults | state)

    cls.__setstate__ = restore_with_defaults  # type: ignore[attr-defined]
    return cls
