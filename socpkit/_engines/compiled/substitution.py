"""A private copy of the user's code, in which some objects are replaced by others.

NumPy has no hook for functions such as `np.array` and `np.zeros`, so tracing must give the model other functions under
those names. Rebinding the names would show the replacements to every thread, import and forked child. Instead, the
method is copied with globals of its own, and so is each function that it reaches through a global, a closure or an
attribute. Modules and the user's objects are seen through proxies. Nothing that existed before is changed, and a
thread or a process that the method starts runs the originals.

`stand_ins.py` supplies the replacements. A function's code is read only to list the globals that it names.
"""

import builtins
import enum
import functools
import numbers
import os
import sys
import threading
import types
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from socpkit._core.code import with_nested

# The code of these packages is run as it is, but for the parts that pass the user's states to `np.asarray`.
_UNCOPIED_PACKAGES = frozenset({"numpy", "scipy", "pandas", "sklearn", "socpkit", *sys.stdlib_module_names})
_COPIED_PARTS = ("numpy.polynomial.", "socpkit.problems._library.")
_PROXIED_MODULES = ("numpy", "scipy", "scipy.special")  # through which the replaced objects are reached
# A proxy would not pass for one of these.
_DATA_TYPES = (numbers.Number, str, bytes, tuple, list, dict, set, np.ndarray, np.generic, enum.Enum, BaseException)
_OPERATORS = "call getitem setitem len iter contains enter exit neg add radd sub rsub mul rmul truediv matmul rmatmul"


class Substitution:
    """The map from any object to the one that the copied code sees. `replacements` is keyed by the originals' ids."""

    def __init__(self, replacements: Mapping[int, Any]) -> None:
        self._replacements = replacements
        self._copies: dict[int, tuple[Any, Any]] = {}  # each with its original, which keeps the id in use
        self._builtins = vars(builtins) | {"__import__": self._import, "super": self._super}
        self._running_thread: tuple[int, int] | None = None

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the function's copy."""
        self._running_thread = _this_thread()
        try:
            return self.substitute(function)(*arguments)
        finally:
            self._running_thread = None

    @property
    def active(self) -> bool:
        """Whether this thread is within `run`."""
        return self._running_thread == _this_thread()

    def substitute(self, value: Any) -> Any:
        """Return what the copied code sees for a value: a replacement, a copy, a proxy or the value itself."""
        if not self.active:
            return value
        if id(value) in self._replacements:
            return self._replacements[id(value)]
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        kind = type(value)
        if kind is types.MethodType:
            return self._substitute_method(value)
        if kind is functools.partial:
            return functools.partial(
                self.substitute(value.func), *map(self.substitute, value.args), **self.substitute(value.keywords)
            )
        if kind is types.FunctionType:
            # A library's decorator may wrap the user's function.
            if hasattr(value, "__wrapped__") or _is_copied(value.__globals__.get("__name__")):
                return self._lazy_copy(value)
            return value
        if kind in (list, tuple, dict):
            return self._substitute_items(value)
        return self._remember(value, _Proxy(value, self)) if _needs_proxy(value) else value

    def _remember(self, original: Any, copy: Any) -> Any:
        self._copies[id(original)] = original, copy
        return copy

    def _substitute_method(self, method: types.MethodType) -> Any:
        function = self.substitute(method.__func__)
        return method if function is method.__func__ else types.MethodType(function, self.substitute(method.__self__))

    def _substitute_items(self, container: Any) -> Any:
        """Return a copy only if an item is replaced, so that a model may still add to a list of its own."""
        self._remember(container, container)  # it may hold itself
        items = list(container.values() if type(container) is dict else container)
        copies = [self.substitute(item) for item in items]
        if all(copy is item for copy, item in zip(copies, items, strict=True)):
            return container
        content = zip(container, copies, strict=True) if type(container) is dict else copies
        return self._remember(container, type(container)(content))

    def _lazy_copy(self, function: types.FunctionType) -> Any:
        """Return a wrapper that copies the function at its first call, so that functions may refer to each other."""
        copied = functools.cache(lambda: self._copy_function(function))

        @functools.wraps(function)
        def copy_or_original(*arguments: Any, **options: Any) -> Any:
            return (copied() if self.active else function)(*arguments, **options)

        return self._remember(function, copy_or_original)

    def _copy_function(self, function: types.FunctionType) -> types.FunctionType:
        """Return a function with the same code, whose defaults, globals and closure are substituted."""
        code = function.__code__
        private_globals = function.__globals__ | {"__builtins__": self._builtins}
        cells = tuple(types.CellType() for _ in code.co_freevars)
        copy = types.FunctionType(code, private_globals, function.__name__, None, cells)
        copy.__defaults__ = self.substitute(function.__defaults__)
        copy.__kwdefaults__ = self.substitute(function.__kwdefaults__)

        names_in_code = {name for part in with_nested(code) for name in part.co_names}
        for name in function.__globals__.keys() & names_in_code:
            private_globals[name] = self.substitute(function.__globals__[name])
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            try:
                content = original.cell_contents
            except ValueError:  # a variable that has no value yet
                continue
            cell.cell_contents = self.substitute(content)
        return copy

    def _import(self, *arguments: Any, **options: Any) -> Any:
        return self.substitute(builtins.__import__(*arguments, **options))

    def _super(self, *arguments: Any) -> Any:
        """Act as `super`, but with copied methods. With no arguments, read them from the caller as Python does."""
        if not arguments:
            caller = sys._getframe(1)
            arguments = caller.f_locals["__class__"], caller.f_locals[caller.f_code.co_varnames[0]]
        return _Proxy(super(*map(_original, arguments)), self)


class _Proxy:
    """A module, a class or an instance, whose attributes pass through the substitution."""

    __slots__ = ("_socpkit_original", "_socpkit_substitution")

    def __init__(self, original: Any, substitution: Substitution) -> None:
        object.__setattr__(self, "_socpkit_original", original)
        object.__setattr__(self, "_socpkit_substitution", substitution)

    def __getattribute__(self, name: str) -> Any:
        if name in _Proxy.__slots__:
            return object.__getattribute__(self, name)
        value = getattr(self._socpkit_original, name)
        return value if name in ("__class__", "__dict__") else self._socpkit_substitution.substitute(value)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._socpkit_original, name, _original(value))

    def __bool__(self) -> bool:
        return bool(self._socpkit_original)

    def __eq__(self, other: Any) -> Any:
        return self._socpkit_original == _original(other)

    def __hash__(self) -> int:
        return hash(self._socpkit_original)

    def __instancecheck__(self, instance: Any) -> bool:
        return isinstance(_original(instance), self._socpkit_original)


def _forwarded(name: str) -> Any:
    """Return the proxy's method for an operator. Python looks those up on the type, past `__getattribute__`."""

    def operator(proxy: _Proxy, *arguments: Any, **options: Any) -> Any:
        original = proxy._socpkit_original
        substitution = proxy._socpkit_substitution
        if not any(name in vars(base) for base in type(original).__mro__):
            raise TypeError(f"{type(original).__name__!r} object has no {name}")
        method = types.MethodType(getattr(type(original), name), original)
        result = substitution.substitute(method)(*arguments, **options)
        return substitution.substitute(result)

    return operator


for _name in _OPERATORS.split():
    setattr(_Proxy, f"__{_name}__", _forwarded(f"__{_name}__"))


def _this_thread() -> tuple[int, int]:
    return os.getpid(), threading.get_ident()


def _original(value: Any) -> Any:
    return value._socpkit_original if type(value) is _Proxy else value


def _is_copied(module: Any) -> bool:
    """Return whether the functions of the module with this name are copied. Code with no module is the user's."""
    name = module if isinstance(module, str) else ""
    return name.partition(".")[0] not in _UNCOPIED_PACKAGES or f"{name}.".startswith(_COPIED_PARTS)


def _needs_proxy(value: Any) -> bool:
    """Return whether the attributes of a module, a class or an instance could lead to a replaced object."""
    kind = type(value)
    if issubclass(kind, types.ModuleType):
        return value.__name__ in _PROXIED_MODULES or _is_copied(value.__name__)
    owner = value if issubclass(kind, type) else kind
    return kind is types.SimpleNamespace or (_is_copied(owner.__module__) and not issubclass(owner, _DATA_TYPES))
