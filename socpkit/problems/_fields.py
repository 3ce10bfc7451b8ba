"""A problem like a given one but for some fields, however its class holds them."""

import contextlib
import copy
import functools
import inspect
import numbers
import re
import types
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from socpkit._core.arguments import suggestion, takes
from socpkit._core.errors import OptionError
from socpkit._core.registry import instantiate, lookup, resolve
from socpkit._tables.table import Table
from socpkit.problems._base import SETTINGS, Problem, defines
from socpkit.problems._derived import Pin, check_class_body, constructor_reads
from socpkit.problems._kinds import conformed
from socpkit.problems._spelling import LATER_SETTINGS

_ABSENT: Any = inspect.Parameter.empty
_DATA = (numbers.Number, str, list, tuple, np.ndarray, np.generic, types.NoneType)


def with_fields(given: Any, changes: Mapping[str, Any]) -> Problem:
    """A problem from a name, a class or an instance, which is left as it is.

    The constructor runs again, so that what it takes is validated and whatever it derives follows.
    """
    given = lookup("problems", given) if isinstance(given, str) else given
    is_class = isinstance(given, type) and issubclass(given, Problem)
    cls = given if is_class else type(resolve("problems", given))
    check_class_body(cls, changes.keys())
    parameters = _parameters(cls)
    taken = {
        name: conformed(name, _default(cls, parameters[name]) if is_class else stored(given, name), value)
        for name, value in changes.items()
        if name in parameters
    }
    if is_class:
        problem, arguments = instantiate(cls, taken), taken
    elif (held := _arguments(given, taken)) is None:
        problem, arguments, taken = given, None, {}
    else:
        arguments = held | taken
        problem = _with_edits(cls(**arguments), given, held) if taken else given
    others = {
        name: conformed(name, _current(problem, name), value) for name, value in changes.items() if name not in taken
    }
    problem, pinned = _derived_again(problem, arguments, others)
    for name, value in others.items():
        if name not in pinned:
            problem = _overridden(problem, name, value)
    forced = [name for name in others if name in SETTINGS + LATER_SETTINGS and not name.endswith("_names")]
    if forced and defines(problem, "exact_solution"):  # it was worked out for the settings that the class gives
        _shadow(problem, "exact_solution", Problem.exact_solution)
    return problem


def _parameters(cls: type) -> dict[str, inspect.Parameter]:
    listed = inspect.signature(cls).parameters.values()
    return {each.name: each for each in listed if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)}


def _default(cls: type, parameter: inspect.Parameter) -> Any:
    """For a field that is declared to hold a table, always a table, so that a file can take its place."""
    if isinstance(parameter.default, Table) or not re.search(r"\bTable\b", str(parameter.annotation)):
        return parameter.default
    field = (attrs.fields_dict(cls) if attrs.has(cls) else getattr(cls, "__dataclass_fields__", {})).get(parameter.name)
    factory = getattr(field, "default_factory", None) or getattr(getattr(field, "default", None), "factory", None)
    made = factory() if callable(factory) and takes(factory, 0) else None
    ours = parameter.annotation is Table or re.fullmatch(r"(socpkit\S*\.)?Table( \| None)?", str(parameter.annotation))
    return made if isinstance(made, Table) else Table([0], [0]) if ours else parameter.default


def stored(problem: Problem, parameter: str) -> Any:
    return getattr(problem, parameter, getattr(problem, f"_{parameter}", _ABSENT))


def _same(first: Any, second: Any) -> bool:
    try:
        return first is second or np.array_equal(first, second) or bool(first == second)
    except ValueError:  # arrays that differ
        return False


def _cached(problem: Problem, name: str) -> bool:
    return isinstance(inspect.getattr_static(type(problem), name, None), functools.cached_property)


def _arguments(problem: Problem, changes: Mapping[str, Any]) -> dict[str, Any] | None:
    """What the constructor was given. `None` if the instance does not tell those that are not among the changes."""
    cls = type(problem)
    held = {name: stored(problem, name) for name in _parameters(cls)}
    others = held.keys() - changes.keys()
    if len(held) < len(inspect.signature(cls).parameters) or any(held[name] is _ABSENT for name in others):
        return None
    twin = cls(**held | {name: changes[name] for name in changes if held[name] is _ABSENT}) if others else problem
    if not all(_same(stored(twin, name), held[name]) for name in others):
        return None
    for name in sorted(others):  # one that was left at None, for the constructor to work out, is left so again
        if _parameters(cls)[name].default is None and held[name] is not None:
            with contextlib.suppress(Exception):  # the constructor may insist on it
                held[name] = None if _same(stored(cls(**held | {name: None}), name), held[name]) else held[name]
    return held


def _with_edits(fresh: Problem, problem: Problem, held: dict[str, Any]) -> Problem:
    """`fresh`, given what was assigned to `problem` after its construction from the arguments `held`."""
    twin = None if any(value is _ABSENT for value in held.values()) else type(problem)(**held)
    for name, value in getattr(problem, "__dict__", {}).items():
        if name.startswith("_") or name in held or _cached(problem, name):
            continue
        edited = twin is not None and isinstance(value, _DATA) and not _same(value, getattr(twin, name, _ABSENT))
        if edited or name not in vars(fresh):
            vars(fresh)[name] = value
    return fresh


def _derived_again(
    problem: Problem, arguments: dict[str, Any] | None, changes: dict[str, Any]
) -> tuple[Problem, set[str]]:
    """If the constructor reads a changed attribute, the problem that it makes of the new values, and their names."""
    cls = type(problem)
    pins = {name: Pin(value) for name, value in changes.items() if _setter(cls, name) is None}
    if arguments is None:
        for name in pins:
            if constructor_reads(cls, name):
                raise OptionError(
                    f"{cls.__name__}'s constructor uses {name!r}, but does not keep its arguments, so it cannot be "
                    f"run again. Store each one under its own name, as in `self.size = size`."
                )
    elif pins and cls.__init__ is not object.__init__:
        fresh = _subclass(cls, pins)(**arguments)
        if any(pin.read for pin in pins.values()):
            return _with_edits(fresh, problem, arguments), set(pins)
    return problem, set()


def _setter(cls: type, name: str) -> Any:
    declared = inspect.getattr_static(cls, name, None)
    return declared.fset if isinstance(declared, property) else None


def _overridden(problem: Problem, name: str, value: Any) -> Problem:
    cls = type(problem)
    declared = inspect.getattr_static(cls, name, None)
    if setter := _setter(cls, name):
        changed = copy.deepcopy(problem)  # a setter may write into a list or a dict that a shallow copy would share
        setter(changed, value)
    else:
        changed = copy.copy(problem)
        own = name in getattr(changed, "__dict__", ()) and not isinstance(
            declared, property | functools.cached_property | Pin
        )
        if own or isinstance(declared, types.MemberDescriptorType):
            object.__setattr__(changed, name, value)
        else:
            _shadow(changed, name, staticmethod(value))
    for stale in [held for held in getattr(changed, "__dict__", ()) if _cached(changed, held)]:
        del vars(changed)[stale]
    return changed


def _shadow(problem: Problem, name: str, member: Any) -> None:
    """Move the problem to a subclass: nothing else overrides a property, or a class attribute of a slotted class."""
    getattr(problem, "__dict__", {}).pop(name, None)
    object.__setattr__(problem, "__class__", _subclass(type(problem), {name: member}))


def _subclass(cls: type, members: Mapping[str, Any]) -> type:
    body = {**members, "__slots__": (), "__module__": cls.__module__}
    return types.new_class(cls.__name__, (cls,), {}, lambda namespace: namespace.update(body))


def _current(problem: Problem, name: str) -> Any:
    cls = type(problem)
    public = (held for held in dir(problem) if not held.startswith("_"))
    known = {*SETTINGS, *LATER_SETTINGS, *(held for held in public if not inspect.isfunction(getattr(cls, held, None)))}
    if name in known:
        return getattr(problem, name, None)
    if name in _parameters(cls):
        raise OptionError(
            f"{cls.__name__} does not keep its constructor's arguments, so {name!r} cannot be changed. "
            f"Store each one under its own name, as in `self.{name} = {name}`."
        )
    raise OptionError(f"{cls.__name__} has no field {name!r}. {suggestion(name, sorted({*known, *_parameters(cls)}))}")
