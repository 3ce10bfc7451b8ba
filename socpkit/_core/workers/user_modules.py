"""Decide which modules are the user's, and so must be copied to a worker process.

A worker can import a library for itself, because an installed library is the same in every process. The user's code is
not: it may have been edited, reloaded or patched since it was imported. A module counts as the user's if it is

- the main script or notebook,
- not installed, which means that it lies outside the standard library and outside `site-packages`, or
- part of a package that defines a problem, an estimator, a solver or a measure, even an installed package.

Compiled extensions cannot be copied, and never count. Nor do socpkit and its main dependencies, except for the modules
of socpkit that define problems: those are models like any other, and a user may patch their classes.
"""

import importlib.machinery
import importlib.util
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from socpkit._core.registry import KINDS, base_of

# These may be run from a checkout, where their folder does not show that they are libraries.
_ALWAYS_LIBRARIES = frozenset({"socpkit", "numpy", "scipy", "sklearn", "attr", "attrs"})
_INSTALL_FOLDERS = frozenset({"site-packages", "dist-packages"})
_STANDARD_LIBRARY = Path(os.__file__).parent
_EXTENSION_SUFFIXES = tuple(importlib.machinery.EXTENSION_SUFFIXES)


class UserModules:
    """The names of the user's modules, as a container: ask `name in user_modules`.

    An instance remembers its answers, so make a new one for each pickle.
    """

    def __init__(self) -> None:
        component_packages = {_top_package(name) for kind in KINDS for name in _modules_defining(kind)}
        # A class that is made by a call, and not by a class statement, may name `abc` or `types` as its module.
        self._component_packages = component_packages - sys.stdlib_module_names
        self._answers = {name: True for name in _modules_defining("problems") if _top_package(name) == "socpkit"}

    def __contains__(self, name: object) -> bool:
        if not isinstance(name, str):  # The `__module__` of an object may be None, or anything else.
            return False
        if name not in self._answers:
            self._answers[name] = self._is_user_module(name)
        return self._answers[name]

    def _is_user_module(self, name: str) -> bool:
        package = _top_package(name)
        if package in _ALWAYS_LIBRARIES or _is_compiled_extension(name):
            return False
        return package == "__main__" or package in self._component_packages or not _is_installed(package)


def _top_package(module_name: str) -> str:
    return module_name.partition(".")[0]


def _modules_defining(kind: str) -> set[str]:
    """Return the names of the modules that define a component of this kind, whether or not it is registered."""
    return {cls.__module__ for cls in _all_subclasses(base_of(kind))}


def _all_subclasses(cls: type) -> Iterator[type]:
    direct_subclasses: list[type] = type.__subclasses__(cls)
    for subclass in direct_subclasses:
        yield subclass
        yield from _all_subclasses(subclass)


def _is_compiled_extension(module_name: str) -> bool:
    file = getattr(sys.modules.get(module_name), "__file__", None)
    return isinstance(file, str) and file.endswith(_EXTENSION_SUFFIXES)


def _is_installed(package: str) -> bool:
    """Return whether a top-level package comes with Python or lies wholly in a folder of installed packages."""
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):  # A module that was made in memory has no spec.
        return False
    if spec is None:  # This is an optional import that fails here, or a module that is gone. There is nothing to copy.
        return True
    if spec.origin in ("built-in", "frozen"):
        return True
    if spec.origin:
        return _is_library_path(Path(spec.origin))
    # A namespace package has no file of its own, and may be spread over several folders.
    folders = spec.submodule_search_locations
    if not folders:
        return False
    return all(_is_library_path(Path(folder)) for folder in folders)


def _is_library_path(path: Path) -> bool:
    return path.is_relative_to(_STANDARD_LIBRARY) or not _INSTALL_FOLDERS.isdisjoint(path.parts)
