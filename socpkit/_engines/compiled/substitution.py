"""A private copy of the user's code, in which some objects are replaced by others.

NumPy has no hook for functions such as `np.array` and `np.zeros`, so tracing must give the model other functions under
those names. Rebinding the names would show the replacements to every thread, import and forked child. Instead, the
method is copied with globals of its own, and so is each function that it reaches through a global, a closure or an
attribute. Modules and the user's objects are seen through proxies. Nothing that existed before is changed, and a
thread or a process that the method starts runs the originals.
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
_HOLDERS = ("numpy", "scipy", "scipy.special")  # the modules through which the replaced objects are reached
# A proxy would not pass for one of these.
_DATA = (numbers.Number, str, bytes, tuple, list, dict, set, np.ndarray, np.generic, enum.Enum, BaseException)
_FORWARDED = "call getitem setitem len iter contains enter exit neg add radd sub rsub mul rmul truediv matmul rmatmul"


class Substitution:
    """Maps any object to the one that the copied code sees in its place. `replacements` go by the originals' ids."""

    def __init__(self, replacements: Mapping[int, Any]) -> None:
        self._replacements = replacements
        self._copies: dict[int, tuple[Any, Any]] = {}  # each with its original, which keeps the id in use
        self._builtins = vars(builtins) | {"__import__": self._import, "super": self._super}
        self._runner: tuple[int, int] | None = None

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the function's copy."""
        self._runner = _this_thread()
        try:
            return self(function)(*arguments)
        finally:
            self._runner = None

    @property
    def active(self) -> bool:
        """Whether this thread is within `run`."""
        return self._runner == _this_thread()

    def __call__(self, value: Any) -> Any:
        if not self.active:
            return value
        if id(value) in self._replacements:
            return self._replacements[id(value)]
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        kind = type(value)
        if kind is types.MethodType:
            return self._method(value)
        if kind is functools.partial:
            return functools.partial(self(value.func), *map(self, value.args), **self(value.keywords))
        if kind is types.FunctionType:
            is_decorator = hasattr(value, "__wrapped__")
            return self._function(value) if is_decorator or _is_copied(value.__globals__.get("__name__")) else value
        if kind in (list, tuple, dict):
            return self._container(value)
        return self._remembered(value, _Proxy(value, self)) if _needs_proxy(value) else value

    def _remembered(self, original: Any, copy: Any) -> Any:
        self._copies[id(original)] = original, copy
        return copy

    def _method(self, method: types.MethodType) -> Any:
        function = self(method.__func__)
        return method if function is method.__func__ else types.MethodType(function, self(method.__self__))

    def _container(self, container: Any) -> Any:
        """Itself, unless an item is replaced. The model may then still add to a list of its own."""
        self._remembered(container, container)  # it may hold itself
        items = list(container.values() if type(container) is dict else container)
        copies = [self(item) for item in items]
        if all(copy is item for copy, item in zip(copies, items, strict=True)):
            return container
        content = zip(container, copies, strict=True) if type(container) is dict else copies
        return self._remembered(container, type(container)(content))

    def _function(self, function: types.FunctionType) -> Any:
        """It is copied when it is first called, so functions may refer to each other."""
        copied = functools.cache(lambda: self._copy(function))

        @functools.wraps(function)
        def either(*arguments: Any, **options: Any) -> Any:
            return (copied() if self.active else function)(*arguments, **options)

        return self._remembered(function, either)

    def _copy(self, function: types.FunctionType) -> types.FunctionType:
        code = function.__code__
        own_globals = function.__globals__ | {"__builtins__": self._builtins}
        cells = tuple(types.CellType() for _ in code.co_freevars)
        copy = types.FunctionType(code, own_globals, function.__name__, None, cells)
        copy.__defaults__ = self(function.__defaults__)
        copy.__kwdefaults__ = self(function.__kwdefaults__)
        for name in function.__globals__.keys() & {name for part in with_nested(code) for name in part.co_names}:
            own_globals[name] = self(function.__globals__[name])
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            try:
                content = original.cell_contents
            except ValueError:  # a variable that has no value yet
                continue
            cell.cell_contents = self(content)
        return copy

    def _import(self, *arguments: Any, **options: Any) -> Any:
        return self(builtins.__import__(*arguments, **options))

    def _super(self, *arguments: Any) -> Any:
        """`super`, whose methods are copied too. With no arguments, it reads them from its caller as Python does."""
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
        return value if name in ("__class__", "__dict__") else self._socpkit_substitution(value)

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
    """Python looks an operator up on the type, so a proxy needs a method for each."""

    def operator(proxy: _Proxy, *arguments: Any, **options: Any) -> Any:
        original, substitution = proxy._socpkit_original, proxy._socpkit_substitution
        if not any(name in vars(base) for base in type(original).__mro__):
            raise TypeError(f"{type(original).__name__!r} object has no {name}")
        method = types.MethodType(getattr(type(original), name), original)
        return substitution(substitution(method)(*arguments, **options))

    return operator


for _name in _FORWARDED.split():
    setattr(_Proxy, f"__{_name}__", _forwarded(f"__{_name}__"))


def _this_thread() -> tuple[int, int]:
    return os.getpid(), threading.get_ident()


def _original(value: Any) -> Any:
    return value._socpkit_original if type(value) is _Proxy else value


def _is_copied(module: Any) -> bool:
    name = module if isinstance(module, str) else ""
    return name.partition(".")[0] not in _UNCOPIED_PACKAGES or f"{name}.".startswith(_COPIED_PARTS)


def _needs_proxy(value: Any) -> bool:
    kind = type(value)
    if issubclass(kind, types.ModuleType):
        return value.__name__ in _HOLDERS or _is_copied(value.__name__)
    owner = value if issubclass(kind, type) else kind
    return kind is types.SimpleNamespace or (_is_copied(owner.__module__) and not issubclass(owner, _DATA))
