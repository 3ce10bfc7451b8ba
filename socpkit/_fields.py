"""A problem like a given one but for some fields, however its class holds them."""

import copy
import functools
import inspect
import numbers
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from socpkit._arguments import suggestion
from socpkit._errors import OptionError
from socpkit._registry import instantiate, lookup, resolve
from socpkit.problems._base import SETTINGS, Problem, defines

_ABSENT: Any = inspect.Parameter.empty
_DATA = (numbers.Number, str, list, tuple, np.ndarray, np.generic, types.NoneType)


def with_fields(given: Any, changes: Mapping[str, Any]) -> Problem:
    """A problem from a name, a class or an instance, which is left as it is.

    What the constructor takes goes through it, so that it is validated and whatever derives from it follows.
    """
    given = lookup("problems", given) if isinstance(given, str) else given
    is_class = isinstance(given, type) and issubclass(given, Problem)
    cls = given if is_class else type(resolve("problems", given))
    parameters = _parameters(cls)
    taken = {name: value for name, value in changes.items() if name in parameters}
    for name, value in taken.items():
        _check_kind(name, parameters[name].default if is_class else _stored(given, name), value)
    if is_class:
        problem = instantiate(cls, taken)
    elif not taken or (problem := _rebuilt(given, taken)) is None:
        problem, taken = given, {}
    for name, value in changes.items():
        if name not in taken:
            problem = _overridden(problem, name, value)
    forced = [name for name in changes.keys() - taken.keys() if name in SETTINGS and not name.endswith("_names")]
    if forced and defines(problem, "exact_solution"):  # it was worked out for the settings that the class gives
        _shadow(problem, "exact_solution", Problem.exact_solution)
    return problem


def _parameters(cls: type) -> dict[str, inspect.Parameter]:
    listed = inspect.signature(cls).parameters.values()
    return {each.name: each for each in listed if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)}


def _stored(problem: Problem, parameter: str) -> Any:
    return getattr(problem, parameter, getattr(problem, f"_{parameter}", _ABSENT))


def _check_kind(name: str, old: Any, new: Any) -> None:
    if isinstance(old, numbers.Number) and isinstance(new, str):
        raise OptionError(f"{name} is now {old!r}, so it cannot be the text {new!r}. Give a value of the same kind.")


def _same(first: Any, second: Any) -> bool:
    try:
        return first is second or np.array_equal(first, second) or bool(first == second)
    except ValueError:  # arrays that differ
        return False


def _cached(problem: Problem, name: str) -> bool:
    return isinstance(inspect.getattr_static(type(problem), name, None), functools.cached_property)


def _rebuilt(problem: Problem, changes: dict[str, Any]) -> Problem | None:
    """Call the constructor again. `None` if the instance does not tell what its other arguments were."""
    cls = type(problem)
    held = {name: _stored(problem, name) for name in _parameters(cls)}
    others = held.keys() - changes.keys()
    if len(held) < len(inspect.signature(cls).parameters) or any(held[name] is _ABSENT for name in others):
        return None
    fresh = cls(**held | changes)
    twin = None if any(value is _ABSENT for value in held.values()) else cls(**held)
    if not all(_same(_stored(twin or fresh, name), held[name]) for name in others):
        return None
    for name, value in getattr(problem, "__dict__", {}).items():  # keep what was assigned after construction
        if name.startswith("_") or name in held or _cached(problem, name):
            continue
        edited = twin is not None and isinstance(value, _DATA) and not _same(value, getattr(twin, name, _ABSENT))
        if edited or name not in vars(fresh):
            vars(fresh)[name] = value
    return fresh


def _overridden(problem: Problem, name: str, value: Any) -> Problem:
    cls = type(problem)
    _check_known(problem, name)
    _check_kind(name, getattr(problem, name, None), value)
    declared = inspect.getattr_static(cls, name, None)
    if isinstance(declared, property) and declared.fset is not None:
        changed = copy.deepcopy(problem)  # a setter may write into a list or a dict that a shallow copy would share
        declared.fset(changed, value)
    else:
        changed = copy.copy(problem)
        own = name in getattr(changed, "__dict__", ()) and not isinstance(
            declared, property | functools.cached_property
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
    cls = type(problem)
    body = {name: member, "__slots__": (), "__module__": cls.__module__}
    getattr(problem, "__dict__", {}).pop(name, None)
    object.__setattr__(problem, "__class__", types.new_class(cls.__name__, (cls,), {}, lambda n: n.update(body)))


def _check_known(problem: Problem, name: str) -> None:
    cls = type(problem)
    public = (held for held in dir(problem) if not held.startswith("_"))
    known = {*SETTINGS, *(held for held in public if not inspect.isfunction(getattr(cls, held, None)))}
    if name in known:
        return
    if name in _parameters(cls):
        raise OptionError(
            f"{cls.__name__} does not keep its constructor's arguments, so {name!r} cannot be changed. "
            f"Store each one under its own name, as in `self.{name} = {name}`."
        )
    raise OptionError(f"{cls.__name__} has no field {name!r}. {suggestion(name, sorted({*known, *_parameters(cls)}))}")
