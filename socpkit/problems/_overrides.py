"""Change one attribute of a problem that its constructor does not take.

Such an attribute may be an instance attribute, a slot, a class attribute or a property, and the class may be frozen.
The first two are set on a copy. For the others the copy is moved to a new subclass of the same name, which overrides
the member. The original problem and its class are never changed. `with_fields` is the only caller.
"""

import copy
import functools
import inspect
import types
from collections.abc import Mapping
from typing import Any

from socpkit.problems._base import BaseProblem
from socpkit.problems._constructor import is_cached_property


class PinnedAttribute:
    """A descriptor that keeps an attribute at one `value`, whatever a constructor assigns to it.

    `with_fields` puts these on a subclass before it runs the constructor again. Its flag `read` then tells whether the
    constructor used the attribute.
    """

    def __init__(self, value: Any) -> None:
        self.value = value
        self.read = False

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        self.read = True
        return self.value

    def __set__(self, instance: object, value: Any) -> None:
        pass


def with_attribute(problem: BaseProblem, name: str, value: Any) -> BaseProblem:
    """Return a copy of the problem in which the attribute `name` has this value, and no cached property is stale."""
    setter = property_setter(type(problem), name)
    if setter is not None:
        changed = copy.deepcopy(problem)  # A setter may write into a list or a dict that a shallow copy would share.
        setter(changed, value)
    else:
        changed = copy.copy(problem)
        if _is_stored_on_instance(changed, name):
            object.__setattr__(changed, name, value)
        else:
            override_member(changed, name, staticmethod(value))  # So that a function does not become a method.

    for attribute in list(getattr(changed, "__dict__", ())):
        if is_cached_property(changed, attribute):
            del vars(changed)[attribute]
    return changed


def _is_stored_on_instance(problem: BaseProblem, name: str) -> bool:
    """Return whether an attribute is a slot, or an entry of the instance's dict that no descriptor stands before."""
    member = inspect.getattr_static(type(problem), name, None)
    if isinstance(member, types.MemberDescriptorType):
        return True
    if isinstance(member, property | functools.cached_property | PinnedAttribute):
        return False
    return name in getattr(problem, "__dict__", ())


def property_setter(cls: type, name: str) -> Any:
    """Return the setter of the property `name`, or None if that is no property or has none."""
    member = inspect.getattr_static(cls, name, None)
    return member.fset if isinstance(member, property) else None


def override_member(problem: BaseProblem, name: str, member: Any) -> None:
    """Move the problem, in place, to a subclass that has this member.

    There is no other way to override a property for one instance, or a class attribute of a class with slots.
    """
    getattr(problem, "__dict__", {}).pop(name, None)
    object.__setattr__(problem, "__class__", subclass_with(type(problem), {name: member}))


def subclass_with(cls: type, members: Mapping[str, Any]) -> type:
    """Return a subclass with these members, which has the same name, module and memory layout as the class."""
    body = {**members, "__slots__": (), "__module__": cls.__module__}
    return types.new_class(cls.__name__, (cls,), {}, lambda namespace: namespace.update(body))
