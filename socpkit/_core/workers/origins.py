"""Which modules are the user's, so that a worker needs a copy of them, and which it may import for itself."""

import importlib.machinery
import importlib.util
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from socpkit._core.registry import KINDS, base_of

# These may be run from a checkout, where their folder does not show that they are libraries.
_LIBRARIES = frozenset({"socpkit", "numpy", "scipy", "sklearn", "attr", "attrs"})
_INSTALL_FOLDERS = frozenset({"site-packages", "dist-packages"})
_STANDARD_LIBRARY = Path(os.__file__).parent
_EXTENSIONS = tuple(importlib.machinery.EXTENSION_SUFFIXES)


class UserModules:
    """The names of the modules that are not installed, and of those that are but define a model or a plug-in."""

    def __init__(self) -> None:
        defining = {cls.__module__ for kind in KINDS for cls in _subclasses(base_of(kind))}
        # A class that is made by a call may name `abc` or `types` as its module.
        self._plug_ins = {_package(name) for name in defining} - sys.stdlib_module_names
        # The problems that come with socpkit are models like any other, and a user may change their classes too.
        problems = {cls.__module__ for cls in _subclasses(base_of("problems"))}
        self._known = {name: True for name in problems if _package(name) == "socpkit"}

    def __contains__(self, name: object) -> bool:
        if not isinstance(name, str):
            return False
        if name not in self._known:
            self._known[name] = self._is_users(name)
        return self._known[name]

    def _is_users(self, name: str) -> bool:
        package = _package(name)
        file = getattr(sys.modules.get(name), "__file__", None) or ""
        if package in _LIBRARIES or file.endswith(_EXTENSIONS):
            return False
        return package == "__main__" or package in self._plug_ins or not _is_installed(package)


def _package(name: str) -> str:
    return name.partition(".")[0]


def _subclasses(cls: type) -> Iterator[type]:
    subclasses: list[type] = type.__subclasses__(cls)
    for subclass in subclasses:
        yield subclass
        yield from _subclasses(subclass)


def _is_installed(package: str) -> bool:
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):  # a module that was made in memory has no spec
        return False
    if spec is None:  # an optional import that fails here, or a module that is gone: there is nothing to copy
        return True
    if spec.origin in ("built-in", "frozen"):
        return True
    places = [spec.origin] if spec.origin else list(spec.submodule_search_locations or ())
    return bool(places) and all(map(_holds_libraries, map(Path, places)))


def _holds_libraries(place: Path) -> bool:
    return place.is_relative_to(_STANDARD_LIBRARY) or not _INSTALL_FOLDERS.isdisjoint(place.parts)
