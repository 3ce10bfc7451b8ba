"""Make a problem that is like a given one but for some fields, as a sweep or the option `--set` needs.

A *field* is a parameter of the problem's constructor, a setting such as `horizon`, or any other public attribute that
is not a method. The danger in changing one is that something derived from its old value stays behind. So
`with_fields` proceeds in four stages:

1. It refuses a field from which the body of the class computed another, since that code cannot be run again.
2. It passes the fields that the constructor takes to the constructor.
3. If the constructor reads any of the other fields, it runs the constructor again with those held at their new values.
4. It sets the remaining fields on a copy.

Each new value is first converted to the type of the old one.
"""

import inspect
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from socpkit._core.arguments import suggestion
from socpkit._core.errors import OptionError
from socpkit._core.registry import instantiate, lookup, resolve
from socpkit.problems._base import SETTINGS, BaseProblem, defines
from socpkit.problems._constructor import (
    copy_later_edits,
    example_argument,
    named_parameters,
    recover_arguments,
    stored_argument,
)
from socpkit.problems._discrete_time import DiscreteTimeProblem
from socpkit.problems._field_types import convert_field_value
from socpkit.problems._introspection import class_body_assignments, constructor_reads
from socpkit.problems._overrides import (
    PinnedAttribute,
    override_member,
    property_setter,
    subclass_with,
    with_attribute,
)
from socpkit.problems._spelling import LATER_SETTINGS


class _Construction(NamedTuple):
    """A problem, the arguments of its constructor (None if unknown), and the names of the changes that it has had."""

    problem: BaseProblem
    arguments: dict[str, Any] | None
    applied: Collection[str]


def with_fields(given: Any, changes: Mapping[str, Any]) -> BaseProblem:
    """Return a problem with the `changes` made to its fields, or raise an `OptionError` if that cannot be done safely.

    `given` is a registered name, a class or an instance. An instance is left as it is.
    """
    if isinstance(given, str):
        given = lookup("problems", given)
    is_class = isinstance(given, type) and issubclass(given, BaseProblem)
    cls = given if is_class else type(resolve("problems", given))
    _refuse_stale_class_attributes(cls, changes.keys())

    construction = _construct_from_class(cls, changes) if is_class else _construct_from_instance(cls, given, changes)
    attributes = {
        name: convert_field_value(name, _current_value(construction.problem, name), value)
        for name, value in changes.items()
        if name not in construction.applied
    }

    construction = _construct_with_attributes(construction.problem, construction.arguments, attributes)
    problem = construction.problem
    for name, value in attributes.items():
        if name not in construction.applied:
            problem = with_attribute(problem, name, value)

    # An exact solution allows for the constructor's arguments, but not for settings that were forced on the problem.
    forced_a_setting = any(name in _settings_of(problem) and not name.endswith("_names") for name in attributes)
    if forced_a_setting and defines(problem, "exact_solution"):
        override_member(problem, "exact_solution", BaseProblem.exact_solution)
    return problem


def _settings_of(problem: BaseProblem) -> tuple[str, ...]:
    own = ("shock",) if isinstance(problem, DiscreteTimeProblem) else ()
    return (*SETTINGS, *LATER_SETTINGS, *own)


def _refuse_stale_class_attributes(cls: type, changed: Collection[str]) -> None:
    """Raise an `OptionError` if the body of the class, or of a base, computed an attribute from a changed one."""
    for base in cls.__mro__[:-1]:
        changed_in_base = {name for name in changed if name in vars(base)}
        if not changed_in_base:
            continue
        for assignment in class_body_assignments(base):
            causes = sorted(assignment.sources & changed_in_base)
            stale = sorted(name for name in assignment.targets if name not in changed and _definer(cls, name) is base)
            if causes and stale:
                raise OptionError(
                    f"{base.__name__} works out {stale[0]!r} from {causes[0]!r} once, in the body of the class, so it "
                    f"would not follow a change. Make {stale[0]} a @property, or set it in __init__."
                )


def _definer(cls: type, name: str) -> type | None:
    """Return the class from which `cls` gets the attribute `name`."""
    return next((base for base in cls.__mro__ if name in vars(base)), None)


def _construct_from_class(cls: type, changes: Mapping[str, Any]) -> _Construction:
    """Construct a problem from those of the changes that its constructor takes."""
    parameters = named_parameters(cls)
    arguments = {
        name: convert_field_value(name, example_argument(cls, parameters[name]), value)
        for name, value in changes.items()
        if name in parameters
    }
    return _Construction(instantiate(cls, arguments), arguments, applied=arguments.keys())


def _construct_from_instance(cls: type, original: BaseProblem, changes: Mapping[str, Any]) -> _Construction:
    """Construct the problem again, with those of the changes that its constructor takes, if its arguments are known."""
    parameters = named_parameters(cls)
    new_arguments = {
        name: convert_field_value(name, stored_argument(original, name), value)
        for name, value in changes.items()
        if name in parameters
    }
    old_arguments = recover_arguments(original, new_arguments)
    if old_arguments is None or not new_arguments:
        return _Construction(original, old_arguments, applied=())

    arguments = old_arguments | new_arguments
    rebuilt = cls(**arguments)
    copy_later_edits(original, old_arguments, rebuilt)
    return _Construction(rebuilt, arguments, applied=new_arguments.keys())


def _construct_with_attributes(
    problem: BaseProblem, arguments: dict[str, Any] | None, attributes: Mapping[str, Any]
) -> _Construction:
    """Construct the problem again with the attributes held at their new values, if the constructor reads any of them.

    A property with a setter is left out, since its setter is trusted to update whatever depends on it.
    """
    cls = type(problem)
    pins = {name: PinnedAttribute(value) for name, value in attributes.items() if property_setter(cls, name) is None}

    if arguments is None:
        for name in pins:
            if constructor_reads(cls, name):
                raise OptionError(
                    f"{cls.__name__}'s constructor uses {name!r}, but does not keep its arguments, so it cannot be "
                    f"run again. Store each one under its own name, as in `self.size = size`."
                )
    elif pins and cls.__init__ is not object.__init__:
        rebuilt = subclass_with(cls, pins)(**arguments)
        if any(pin.read for pin in pins.values()):
            copy_later_edits(problem, arguments, rebuilt)
            return _Construction(rebuilt, arguments, applied=pins.keys())
    return _Construction(problem, arguments, applied=())


def _current_value(problem: BaseProblem, name: str) -> Any:
    """Return the value of a field, which is None for an unset setting. Raise an `OptionError` for any other name."""
    cls = type(problem)
    fields = set(_settings_of(problem))
    for attribute in dir(problem):
        if not attribute.startswith("_") and not inspect.isfunction(getattr(cls, attribute, None)):
            fields.add(attribute)
    if name in fields:
        return getattr(problem, name, None)

    parameters = named_parameters(cls)
    if name in parameters:
        raise OptionError(
            f"{cls.__name__} does not keep its constructor's arguments, so {name!r} cannot be changed. "
            f"Store each one under its own name, as in `self.{name} = {name}`."
        )
    raise OptionError(f"{cls.__name__} has no field {name!r}. {suggestion(name, sorted({*fields, *parameters}))}")
