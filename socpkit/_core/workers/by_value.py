"""A pickler that sends the user's functions, classes and modules as they are in this process.

Pickle sends their names, and a worker then imports whatever is on its disk, or keeps what it imported earlier.
cloudpickle can send a module by value, but `register_pickle_by_value` does not serve here. It changes every thread's
pickles. It also makes a receiver update the class that it already has, which keeps deleted attributes in a worker, and
overwrites the caller's own methods when a result comes back.
"""

import functools
import marshal
import pickle
import sys
import types
from typing import Any, BinaryIO, TypeVar

import attrs
import cloudpickle

from socpkit._core.workers.bytecode import reads_of
from socpkit._core.workers.origins import UserModules

_HEAP_TYPE = 1 << 9  # the flag of a class that is not built into the interpreter
_MODULE_IDENTITY = ("__name__", "__package__", "__file__")
_IMPORT_MACHINERY = ("__builtins__", "__loader__", "__spec__")
_FUNCTION_ATTRIBUTES = ("__name__", "__qualname__", "__module__", "__doc__", "__defaults__", "__kwdefaults__")


@attrs.frozen(eq=False)
class _EmptyModule:
    """Arrives as the module that holds the copies of one namespace's globals."""

    namespace: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        identity = {name: self.namespace[name] for name in _MODULE_IDENTITY if name in self.namespace}
        return _new_module, (identity,)


@attrs.frozen(eq=False)
class _PartOfModule:
    """Arrives as that module, with these attributes added."""

    module: _EmptyModule
    attributes: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _fill_module, (self.module, self.attributes)


class ByValuePickler(cloudpickle.Pickler):
    """It raises where a copy might not behave as the original does."""

    def __init__(self, file: BinaryIO) -> None:
        super().__init__(file)
        self.copied: list[Any] = []  # the classes, functions and modules that were sent by value
        self._user_modules = UserModules()
        self._empty_modules: dict[int, _EmptyModule] = {}

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        if kind is types.CodeType:  # cloudpickle may drop the file's name, which tracebacks and tracing need
            return marshal.loads, (marshal.dumps(obj),)
        if kind is functools.cached_property:  # it holds a lock before Python 3.12
            return functools.cached_property, (obj.func,), {"attrname": obj.attrname}
        if kind is TypeVar and obj.__module__ in self._user_modules:  # it would be looked up in its module
            return TypeVar, (obj.__name__,)
        if kind is types.FunctionType:
            return self._reduce_function(obj)
        if issubclass(kind, type):
            return self._reduce_class(obj)
        if issubclass(kind, types.ModuleType):
            return self._reduce_module(obj)
        if kind not in self.dispatch_table and getattr(obj, "__module__", None) in self._user_modules:
            return self._reduce_instance(obj)
        return NotImplemented

    def _reduce_class(self, cls: type) -> Any:
        if cls.__module__ not in self._user_modules:
            usual = super().reducer_override(cls)
            if usual is NotImplemented or not cls.__flags__ & _HEAP_TYPE:
                return usual
        self.copied.append(cls)
        build, arguments, *rest = cloudpickle.cloudpickle._dynamic_class_reduce(cls)
        # Without the identifier that cloudpickle tracks a class by, the receiver builds a new one.
        *definition, _identifier, extra = arguments
        return build, (*definition, None, extra), *rest

    def _reduce_function(self, function: types.FunctionType) -> Any:
        if function.__module__ not in self._user_modules and super().reducer_override(function) is NotImplemented:
            return NotImplemented
        self._check_reads(function)
        self.copied.append(function)
        namespace = function.__globals__
        used = {
            name: self._part_read(namespace[name], attributes)
            for name, attributes in reads_of(function.__code__).attributes.items()
            if name in namespace
        }
        attributes = {name: getattr(function, name) for name in _FUNCTION_ATTRIBUTES} | vars(function)
        # cloudpickle's own state has the submodules of libraries that must be imported before the function runs.
        _, slots = cloudpickle.cloudpickle._function_getstate(function)
        state = used, attributes, function.__closure__ or (), slots["_cloudpickle_submodules"]
        # The state follows the function, since it may refer back to it.
        return _new_function, (function.__code__, self._empty_module(namespace)), state, None, None, _fill_function

    def _check_reads(self, function: types.FunctionType) -> None:
        module = function.__globals__.get("__name__")
        if module in sys.modules and module not in self._user_modules:
            return
        reads = reads_of(function.__code__)
        for name in sorted(reads.imports):
            if name.startswith(".") or name in self._user_modules:
                raise pickle.PicklingError(f"{function.__qualname__} imports {name} only when it is called")
        for name in sorted(reads.dynamic):
            raise pickle.PicklingError(f"{function.__qualname__} reads the state of its process through {name}")

    def _part_read(self, value: Any, attributes: set[str] | None) -> Any:
        """Of a user's module, only what is read, since the rest may be large or may not pickle."""
        is_users = type(value) is types.ModuleType and value.__name__ in self._user_modules
        if not is_users or attributes is None or not attributes.issubset(vars(value)):
            return value
        return _PartOfModule(self._empty_module(vars(value)), {name: vars(value)[name] for name in attributes})

    def _reduce_module(self, module: types.ModuleType) -> Any:
        if module.__name__ not in self._user_modules:
            return NotImplemented
        if type(module) is not types.ModuleType:
            raise pickle.PicklingError(f"the module {module.__name__} has a class of its own")
        self.copied.append(module)
        attributes = {name: value for name, value in vars(module).items() if name not in _IMPORT_MACHINERY}
        return _fill_module, (self._empty_module(vars(module)), {}), attributes

    def _reduce_instance(self, instance: Any) -> Any:
        reduced = instance.__reduce_ex__(self.proto)
        if isinstance(reduced, str):
            raise pickle.PicklingError(f"{reduced} is pickled by its name alone, as a cached function is")
        return reduced

    def _empty_module(self, namespace: dict[str, Any]) -> _EmptyModule:
        return self._empty_modules.setdefault(id(namespace), _EmptyModule(namespace))


def _new_module(identity: dict[str, Any]) -> types.ModuleType:
    return _fill_module(types.ModuleType("copy"), identity | {"__builtins__": __builtins__})


def _fill_module(module: types.ModuleType, attributes: dict[str, Any]) -> types.ModuleType:
    vars(module).update(attributes)
    return module


def _new_function(code: types.CodeType, module: types.ModuleType) -> types.FunctionType:
    closure = tuple(types.CellType() for _ in code.co_freevars)
    return types.FunctionType(code, vars(module), closure=closure)


def _fill_function(function: types.FunctionType, state: tuple[Any, ...]) -> None:
    used, attributes, cells, _submodules = state
    function.__globals__.update(used)
    for name, value in attributes.items():
        setattr(function, name, value)
    for own, given in zip(function.__closure__ or (), cells, strict=True):
        if given != types.CellType():  # an empty cell has no contents to read
            own.cell_contents = given.cell_contents
