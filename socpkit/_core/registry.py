"""Problems, estimators, solvers and measures by name: our own, registered ones, and those of installed packages."""

import inspect
import re
from collections.abc import Callable
from importlib import metadata
from typing import Any, TypeVar

from socpkit._core.arguments import choice, suggestion
from socpkit._core.errors import OptionError, ProblemError, RegistryError, warn

C = TypeVar("C", bound=type)

KINDS = ("problems", "regressors", "solvers", "measures")

_bases: dict[str, type] = {}
_registered: dict[str, dict[str, type]] = {kind: {} for kind in KINDS}


def declare(kind: str, base: type) -> None:
    """Tell the registry which base class makes a kind. So it imports none of them."""
    _bases[kind] = base


def base_of(kind: str) -> type:
    return _bases[kind]


def register(name: str) -> Callable[[C], C]:
    """Decorate a subclass of `Problem`, `ConditionalExpectation`, `Solver` or `Measure`, to give it a `name`."""
    if not isinstance(name, str) or not name:
        raise RegistryError('register needs a name: write @register("my_name") above the class.')

    def decorate(cls: C) -> C:
        kind = next((kind for kind, base in _bases.items() if isinstance(cls, type) and issubclass(cls, base)), None)
        if kind is None:
            raise RegistryError(
                f"Only a subclass of Problem, ConditionalExpectation, Solver or Measure can be registered: {cls!r}."
            )
        held = _registered[kind].get(name, cls)
        if _path(held) != _path(cls):  # the same class may come again, as when a notebook cell is run twice
            raise _clash(kind, name, _path(held), _path(cls))
        _registered[kind][name] = cls
        return cls

    return decorate


def available(kind: str) -> list[str]:
    """The sorted names of the `"problems"`, `"regressors"`, `"solvers"` or `"measures"`. No plug-in is imported."""
    return sorted({*_registered[choice("kind", kind, KINDS)], *(entry.name for entry in _entry_points(kind))})


def create(kind: str, name: str, /, **options: Any) -> Any:
    """An instance of the component of that kind and name, built with `options`."""
    return instantiate(lookup(kind, name), options)


def lookup(kind: str, name: str) -> type:
    own = _registered[choice("kind", kind, KINDS)].get(name)
    entries = [entry for entry in _entry_points(kind) if entry.name == name]
    if len(entries) > 1:
        raise _clash(kind, name, _owner(entries[0]), _owner(entries[1]))
    if not entries:
        if own is None:
            raise RegistryError(f"There is no {kind[:-1]} named {name!r}. {suggestion(name, available(kind))}")
        return own
    try:
        loaded = entries[0].load()
    except Exception as error:
        if own is not None:
            raise _clash(kind, name, _path(own), _owner(entries[0])) from error
        raise RegistryError(
            f"The {kind[:-1]} {name!r}, from {_owner(entries[0])}, failed to load: {error!r}. "
            f"Repair or uninstall that package."
        ) from error
    if not (isinstance(loaded, type) and issubclass(loaded, _bases[kind])):
        raise RegistryError(
            f"The {kind[:-1]} {name!r}, from {_owner(entries[0])}, must subclass {_bases[kind].__name__}."
        )
    if own is not None and _path(own) != _path(loaded):
        raise _clash(kind, name, _path(own), _owner(entries[0]))
    return loaded


def describe(kind: str, name: str) -> str:
    """One line on a component, without importing it."""
    if name in _registered[kind]:
        return (_registered[kind][name].__doc__ or "").strip().partition("\n")[0]
    return "From " + " and ".join(_owner(entry) for entry in _entry_points(kind) if entry.name == name)


def name_of(kind: str, component: object) -> str:
    """The name that a component's class is registered under, or else the class's own."""
    cls = type(component)
    return next((name for name, held in _registered[kind].items() if held is cls), cls.__name__)


def resolve(kind: str, given: Any) -> Any:
    """An instance, from a name, a class or an instance."""
    base = _bases[kind]
    if isinstance(given, str):
        return create(kind, given)
    if isinstance(given, type) and issubclass(given, base):
        return instantiate(given, {})
    if not isinstance(given, base):
        raise (ProblemError if kind == "problems" else OptionError)(
            f"A {kind[:-1]} must be a registered name, a subclass of socpkit.{base.__name__}, or an instance of one, "
            f"not {given!r}."
        )
    return given


def instantiate(cls: type, options: dict[str, Any]) -> Any:
    error = ProblemError if issubclass(cls, _bases["problems"]) else OptionError
    if missing := sorted(getattr(cls, "__abstractmethods__", ())):
        raise error(f"{cls.__name__} must define {' and '.join(missing)}. Check the spelling of its methods.")
    signature = inspect.signature(cls)
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()):
        for option in options.keys() - signature.parameters.keys():
            raise OptionError(f"{cls.__name__} has no option {option!r}. {suggestion(option, signature.parameters)}")
    try:
        signature.bind(**options)
    except TypeError as cause:
        raise error(f"{cls.__name__} cannot be built: {cause}. Pass an instance, as in {cls.__name__}(...).") from None
    return cls(**options)


def _entry_points(kind: str) -> list[metadata.EntryPoint]:
    """Package by package, since `metadata.entry_points` fails for all where the file of any one is malformed."""
    group, found = f"socpkit.{kind}", dict[str, list[metadata.EntryPoint]]()
    for package in metadata.distributions():
        ours = False
        try:
            if ours := group in (package.read_text("entry_points.txt") or ""):
                name = re.sub(
                    r"[-_.]+", "-", package.name or ""
                ).lower()  # of two copies, the first is the one imported
                found.setdefault(name, list(package.entry_points.select(group=group)))
        except (OSError, TypeError, ValueError) as error:
            if ours:
                warn(f"The entry points of {package.name} cannot be read ({error}). Reinstall it.", UserWarning)
    return [entry for entries in found.values() for entry in entries]


def _path(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _owner(entry: metadata.EntryPoint) -> str:
    return f"the package {entry.dist.name if entry.dist else entry.module} ({entry.value})"


def _clash(kind: str, name: str, first: str, second: str) -> RegistryError:
    return RegistryError(
        f"The {kind[:-1]} name {name!r} is claimed by both {first} and {second}. Rename one, or pass the class itself."
    )
