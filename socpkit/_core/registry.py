"""Find problems, estimators, solvers and measures by name.

These four are the kinds of *component*, and each kind has its own names. A class gets a name in one of two ways:

- The `register` decorator names it when its module is imported. The built-in components do this, as a user's would.
- An installed package, called a plug-in, lists it as an entry point in a group such as `socpkit.solvers`. Such a name
  is known without an import, and the plug-in is imported only when that name is asked for.

A name that two different classes claim is an error, so that no package can silently replace another's component.

The registry lies below the components and cannot import their base classes. Each base class is handed to it through
`declare` instead. `register`, `available` and `create` are public. The rest of the package mostly calls `resolve`.
"""

import inspect
import re
from collections.abc import Callable
from importlib import metadata
from typing import Any, TypeVar

from socpkit._core.arguments import choice, suggestion
from socpkit._core.errors import OptionError, ProblemError, RegistryError, warn

ComponentClass = TypeVar("ComponentClass", bound=type)

KINDS = ("problems", "regressors", "solvers", "measures")

# The base class of each kind, and for each kind the classes that `register` has named.
_base_classes: dict[str, type] = {}
_base_names: dict[str, str] = {}
_registered: dict[str, dict[str, type]] = {kind: {} for kind in KINDS}


def register(name: str) -> Callable[[ComponentClass], ComponentClass]:
    """Return a class decorator that gives a problem, an estimator, a solver or a measure a name.

    The name then works wherever a built-in name does, as in `solve` and `create`. It exists once the module that
    defines the class has been imported. To name a class as soon as its package is installed, on the command line too,
    list it as an entry point in the group `socpkit.problems`, `socpkit.regressors`, `socpkit.solvers` or
    `socpkit.measures`.

    Parameters
    ----------
    name : str
        The name. It must be unique among the components of its kind. A class that is defined again, with the same
        module and class name, replaces itself, so a notebook cell can be run twice.

    Returns
    -------
    callable
        A decorator for a subclass of `Problem`, `ConditionalExpectation`, `Solver` or `Measure`. The base class decides
        the kind. The decorator returns the class unchanged.

    Raises
    ------
    RegistryError
        If `name` is not a string or is empty. The decorator raises it if the class has none of those bases, or if
        another class has been registered under the name.

    See Also
    --------
    available : List the names of a kind.
    create : Build a component from its name.

    Examples
    --------
    >>> import numpy as np
    >>> import socpkit
    >>> @socpkit.register("sample_mean")
    ... class SampleMean(socpkit.Regression):
    ...     def fit(self, states, targets):
    ...         mean = targets.mean(axis=0)
    ...         return lambda y: np.tile(mean, (len(y), 1))
    >>> isinstance(socpkit.create("regressors", "sample_mean"), SampleMean)
    True
    """
    if not isinstance(name, str) or not name:
        raise RegistryError('register needs a name: write @register("my_name") above the class.')

    def decorate(cls: ComponentClass) -> ComponentClass:
        """Record `cls` under the name, unless a different class has it."""
        kind = _kind_of(cls)
        previous = _registered[kind].get(name)
        # Names are compared, and not identities, because running a definition again makes a new class.
        if previous is not None and _full_name(previous) != _full_name(cls):
            raise _clash_error(kind, name, _full_name(previous), _full_name(cls))
        _registered[kind][name] = cls
        return cls

    return decorate


def available(kind: str) -> list[str]:
    """List the names of all the components of one kind.

    Parameters
    ----------
    kind : {"problems", "regressors", "solvers", "measures"}
        The kind of component. Estimators of conditional expectations are "regressors".

    Returns
    -------
    list of str
        The sorted names of the built-in components, of those named by `register`, and of those that installed packages
        list as entry points. No such package is imported.

    Raises
    ------
    OptionError
        If `kind` is none of the four.

    Examples
    --------
    >>> import socpkit
    >>> "quasi_newton" in socpkit.available("solvers")
    True
    """
    choice("kind", kind, KINDS)
    plug_in_names = {entry.name for entry in _entry_points(kind)}
    return sorted(plug_in_names.union(_registered[kind]))


def create(kind: str, name: str, /, **options: Any) -> Any:
    """Build a component from its name.

    Parameters
    ----------
    kind : {"problems", "regressors", "solvers", "measures"}
        The kind of component.
    name : str
        One of the names that `available` lists. If it belongs to an installed package, that package is imported.
    **options
        Keyword arguments for the component's class.

    Returns
    -------
    Problem, ConditionalExpectation, Solver or Measure
        A new instance.

    Raises
    ------
    RegistryError
        If the name is unknown, is claimed twice, or belongs to a package that fails to load.
    OptionError
        If `kind` or an option is unknown, or if the class lacks a required argument or method.
    ProblemError
        If the class that lacks a required argument or method is a problem.

    Examples
    --------
    >>> import socpkit
    >>> problem = socpkit.create("problems", "tariff", target=10.0)
    >>> type(problem).__name__, problem.target
    ('Tariff', 10.0)
    """
    return instantiate(lookup(kind, name), options)


def declare(kind: str, base: type, public_name: str | None = None) -> None:
    """Record that the components of `kind` are the subclasses of `base`, which messages call by its `public_name`."""
    _base_classes[kind] = base
    _base_names[kind] = public_name or base.__name__


def base_of(kind: str) -> type:
    """Return the base class that was declared for `kind`."""
    return _base_classes[kind]


def resolve(kind: str, given: Any) -> Any:
    """Return an instance of a component, from a user's argument that is a name, a class or already an instance."""
    base = _base_classes[kind]
    if isinstance(given, str):
        return create(kind, given)
    if _is_subclass(given, base):
        return instantiate(given, {})
    if isinstance(given, base):
        return given
    error = ProblemError if kind == "problems" else OptionError
    raise error(
        f"A {_singular(kind)} must be a registered name, a subclass of socpkit.{_base_names[kind]}, or an instance "
        f"of one, not {given!r}."
    )


def lookup(kind: str, name: str) -> type:
    """Return the class that has this name, and import its plug-in if it has one.

    Entry points are searched even for a registered name, so that a clash is always noticed.
    """
    choice("kind", kind, KINDS)
    registered = _registered[kind].get(name)
    entries = [entry for entry in _entry_points(kind) if entry.name == name]
    if len(entries) > 1:
        raise _clash_error(kind, name, _describe_package(entries[0]), _describe_package(entries[1]))
    if entries:
        return _load_plug_in(kind, entries[0], registered)
    if registered is None:
        raise RegistryError(f"There is no {_singular(kind)} named {name!r}. {suggestion(name, available(kind))}")
    return registered


def instantiate(cls: type, options: dict[str, Any]) -> Any:
    """Return `cls(**options)`. What would be a `TypeError` of Python's is first turned into an error with a cure."""
    error = ProblemError if issubclass(cls, _base_classes["problems"]) else OptionError
    missing_methods = sorted(getattr(cls, "__abstractmethods__", ()))
    if missing_methods:
        raise error(f"{cls.__name__} must define {' and '.join(missing_methods)}. Check the spelling of its methods.")

    signature = inspect.signature(cls)
    parameters = signature.parameters
    takes_any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    for option in options:
        if option not in parameters and not takes_any_keyword:
            raise OptionError(f"{cls.__name__} has no option {option!r}. {suggestion(option, parameters)}")
    try:
        signature.bind(**options)
    except TypeError as cause:
        raise error(f"{cls.__name__} cannot be built: {cause}. Pass an instance, as in {cls.__name__}(...).") from None
    return cls(**options)


def describe(kind: str, name: str) -> str:
    """Return the first line of a registered class's docstring, or else the package that offers the name.

    Nothing is imported.
    """
    if name in _registered[kind]:
        docstring = _registered[kind][name].__doc__
        return docstring.strip().partition("\n")[0] if docstring else ""
    packages = [_describe_package(entry) for entry in _entry_points(kind) if entry.name == name]
    return "From " + " and ".join(packages)


def name_of(kind: str, component: object) -> str:
    """Return the name under which the class of `component` is registered, or else the name of that class."""
    for name, cls in _registered[kind].items():
        if cls is type(component):
            return name
    return type(component).__name__


def _kind_of(cls: Any) -> str:
    """Return the kind whose base class `cls` derives from."""
    for kind, base in _base_classes.items():
        if _is_subclass(cls, base):
            return kind
    raise RegistryError(
        f"Only a subclass of Problem, ConditionalExpectation, Solver or Measure can be registered: {cls!r}."
    )


def _load_plug_in(kind: str, entry: metadata.EntryPoint, registered: type | None) -> type:
    """Import the class of an entry point. `registered` is the class that `register` gave the same name, if any."""
    package = _describe_package(entry)
    subject = f"The {_singular(kind)} {entry.name!r}, from {package},"
    try:
        loaded = entry.load()
    except Exception as error:
        # A plug-in that also decorates its class with a name that is taken fails on import, because of that clash.
        if registered is not None:
            raise _clash_error(kind, entry.name, _full_name(registered), package) from error
        raise RegistryError(f"{subject} failed to load: {error!r}. Repair or uninstall that package.") from error

    base = _base_classes[kind]
    if not _is_subclass(loaded, base):
        raise RegistryError(f"{subject} must subclass {_base_names[kind]}.")
    if registered is not None and _full_name(registered) != _full_name(loaded):
        raise _clash_error(kind, entry.name, _full_name(registered), package)
    return loaded


def _entry_points(kind: str) -> list[metadata.EntryPoint]:
    """Return the entry points of all installed packages for one kind.

    Packages are read one by one, because `metadata.entry_points` fails for all of them if any has a malformed file.
    """
    group = f"socpkit.{kind}"
    entries_by_package: dict[str, list[metadata.EntryPoint]] = {}
    for package in metadata.distributions():
        if not _mentions_group(package, group):
            continue
        try:
            entries = list(package.entry_points.select(group=group))
            # Of two copies of a package on the path, the first is the one that Python imports.
            entries_by_package.setdefault(_normalised_name(package), entries)
        except (OSError, TypeError, ValueError) as error:
            warn(f"The entry points of {package.name} cannot be read ({error}). Reinstall it.", UserWarning)
    return [entry for entries in entries_by_package.values() for entry in entries]


def _mentions_group(package: metadata.Distribution, group: str) -> bool:
    """Return whether a package's file of entry points has `group` in it. The file is not parsed."""
    try:
        text = package.read_text("entry_points.txt")
    except (OSError, TypeError, ValueError):
        return False
    return text is not None and group in text


def _normalised_name(package: metadata.Distribution) -> str:
    """Return a package's name in the form of PEP 503, in which My_Package and my-package are the same."""
    return re.sub(r"[-_.]+", "-", package.name).lower() if package.name else ""


def _is_subclass(candidate: Any, base: type) -> bool:
    return isinstance(candidate, type) and issubclass(candidate, base)


def _singular(kind: str) -> str:
    return kind.removesuffix("s")


def _full_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _describe_package(entry: metadata.EntryPoint) -> str:
    package_name = entry.dist.name if entry.dist else entry.module
    return f"the package {package_name} ({entry.value})"


def _clash_error(kind: str, name: str, first: str, second: str) -> RegistryError:
    return RegistryError(
        f"The {_singular(kind)} name {name!r} is claimed by both {first} and {second}. "
        f"Rename one, or pass the class itself."
    )
