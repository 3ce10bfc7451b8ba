"""A pickler that sends the user's functions, classes and modules as they are in this process.

Ordinary pickle sends only their names. A worker then imports whatever is on its disk, or keeps what it imported
earlier, and so may silently run another version of the model. This pickler writes their code and their data instead.
Objects of installed libraries still go by name.

For each of the user's modules that is involved, the worker gets a new, empty module, which is not put in `sys.modules`.
Each copied function adds to it the globals that the function reads, so functions that share their globals here share
them there too. Nothing on the worker is changed, and nothing is left over for its next call.

cloudpickle does most of the work, but its own `register_pickle_by_value` does not serve. That setting changes the
pickles of every thread. It also makes a receiver update the class that it already has, which keeps deleted attributes
alive in a worker, and overwrites the caller's methods when a result comes back.

The methods `_reduce_*` return what `__reduce__` would: a function that builds the object, its arguments, and perhaps a
state to set afterwards. They return `NotImplemented` to let pickle proceed as usual.
"""

import functools
import marshal
import pickle
import sys
import types
from typing import Any, BinaryIO, NamedTuple, TypeVar

import attrs
import cloudpickle

from socpkit._core.workers.bytecode import find_external_reads
from socpkit._core.workers.user_modules import UserModules

_HEAP_TYPE_FLAG = 1 << 9  # Py_TPFLAGS_HEAPTYPE, which marks a class that is not built into the interpreter
_MODULE_IDENTITY = ("__name__", "__package__", "__file__")
_IMPORT_MACHINERY = ("__builtins__", "__loader__", "__spec__")
_FUNCTION_ATTRIBUTES = ("__name__", "__qualname__", "__module__", "__doc__", "__defaults__", "__kwdefaults__")


@attrs.frozen(eq=False)
class _EmptyModule:
    """A placeholder that is unpickled as a new module, to hold the copies of the globals in `namespace`."""

    namespace: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        identity = {name: self.namespace[name] for name in _MODULE_IDENTITY if name in self.namespace}
        return _new_module, (identity,)


@attrs.frozen(eq=False)
class _PartialModule:
    """A placeholder that is unpickled as the same module as `module`, with `attributes` added to it."""

    module: _EmptyModule
    attributes: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _fill_module, (self.module, self.attributes)


class _FunctionState(NamedTuple):
    """All of a function but its code. It is set after the function is built, since it may refer to the function."""

    globals_read: dict[str, Any]
    attributes: dict[str, Any]
    closure: tuple[types.CellType, ...] | None
    # For `scipy.linalg.solve`, the global `scipy` is not enough. Unpickling this list imports `scipy.linalg` too.
    library_submodules: list[types.ModuleType]


class ByValuePickler(cloudpickle.Pickler):
    """A pickler that copies the user's code, and raises `PicklingError` where a copy might behave differently.

    Attributes
    ----------
    copied : list
        The classes, functions and modules that have been written by value.
    """

    def __init__(self, file: BinaryIO) -> None:
        super().__init__(file)
        self.copied: list[Any] = []
        self._user_modules = UserModules()
        self._empty_modules: dict[int, _EmptyModule] = {}  # by the id of the namespace

    def reducer_override(self, obj: Any) -> Any:
        """Return how to rebuild `obj`. Pickle calls this for everything but the simplest built-in values."""
        cls = type(obj)
        if cls is types.CodeType:  # cloudpickle may drop the file's name, which tracebacks and tracing need.
            return marshal.loads, (marshal.dumps(obj),)
        if cls is functools.cached_property:  # Before Python 3.12 it holds a lock, which does not pickle.
            return functools.cached_property, (obj.func,), {"attrname": obj.attrname}
        if cls is TypeVar and obj.__module__ in self._user_modules:  # The worker would import its module to find it.
            return TypeVar, (obj.__name__,)
        if cls is types.FunctionType:
            return self._reduce_function(obj)
        if issubclass(cls, type):
            return self._reduce_class(obj)
        if issubclass(cls, types.ModuleType):
            return self._reduce_module(obj)
        if cls not in self.dispatch_table and getattr(obj, "__module__", None) in self._user_modules:
            return self._reduce_instance(obj)
        return NotImplemented

    def _reduce_class(self, cls: type) -> Any:
        """Copy a class if it is the user's, or if it cannot be imported by name."""
        if cls.__module__ not in self._user_modules:
            default_reduction = super().reducer_override(cls)
            is_importable = default_reduction is NotImplemented
            is_built_in = not cls.__flags__ & _HEAP_TYPE_FLAG
            if is_importable or is_built_in:
                return default_reduction

        self.copied.append(cls)
        build, arguments, *state_and_setter = cloudpickle.cloudpickle._dynamic_class_reduce(cls)
        # cloudpickle gives each class a tracking id, by which a receiver reuses an earlier copy. With `None` for that
        # id, the receiver builds a new class.
        *definition, _tracking_id, extra = arguments
        return build, (*definition, None, extra), *state_and_setter

    def _reduce_function(self, function: types.FunctionType) -> Any:
        """Copy a function, with the globals that it reads, if it is the user's or cannot be imported by name."""
        is_from_library = function.__module__ not in self._user_modules
        if is_from_library and super().reducer_override(function) is NotImplemented:
            return NotImplemented

        self._check_copy_is_faithful(function)
        self.copied.append(function)
        globals_read = self._globals_read_by(function)
        attributes = {name: getattr(function, name) for name in _FUNCTION_ATTRIBUTES} | vars(function)
        _, cloudpickle_state = cloudpickle.cloudpickle._function_getstate(function)
        submodules = cloudpickle_state["_cloudpickle_submodules"]
        state = _FunctionState(globals_read, attributes, function.__closure__, submodules)
        arguments = (function.__code__, self._empty_module_for(function.__globals__))
        # The two `None`s are for the items of a list and of a dict, which a function does not have.
        return _new_function, arguments, state, None, None, _fill_function

    def _check_copy_is_faithful(self, function: types.FunctionType) -> None:
        """Raise if a user's function would read the worker's own modules or environment when it runs."""
        module_name = function.__globals__.get("__name__")
        is_from_library = module_name in sys.modules and module_name not in self._user_modules
        if is_from_library:
            return
        reads = find_external_reads(function.__code__)
        for name in sorted(reads.imports):
            if name.startswith(".") or name in self._user_modules:
                raise pickle.PicklingError(f"{function.__qualname__} imports {name} only when it is called")
        if reads.dynamic_lookups:
            lookup = min(reads.dynamic_lookups)
            raise pickle.PicklingError(f"{function.__qualname__} reads the state of its process through {lookup}")

    def _globals_read_by(self, function: types.FunctionType) -> dict[str, Any]:
        """Return what to send for each global that a function reads. Built-ins are left out."""
        namespace = function.__globals__
        global_attributes = find_external_reads(function.__code__).global_attributes
        return {
            name: self._needed_part(namespace[name], attributes)
            for name, attributes in global_attributes.items()
            if name in namespace
        }

    def _needed_part(self, value: Any, attributes_read: set[str] | None) -> Any:
        """Return a global's value, but cut a user's module down to the attributes that are read from it.

        The rest of the module may be large, or may not pickle. `None` means that the value is needed as a whole.
        """
        is_user_module = type(value) is types.ModuleType and value.__name__ in self._user_modules
        if not is_user_module or attributes_read is None:
            return value
        namespace = vars(value)
        if not attributes_read.issubset(namespace):  # The module's `__getattr__` may supply the others.
            return value
        return _PartialModule(self._empty_module_for(namespace), {name: namespace[name] for name in attributes_read})

    def _reduce_module(self, module: types.ModuleType) -> Any:
        """Copy the whole of a module if it is the user's."""
        if module.__name__ not in self._user_modules:
            return NotImplemented
        if type(module) is not types.ModuleType:
            raise pickle.PicklingError(f"the module {module.__name__} has a class of its own")
        self.copied.append(module)
        # The attributes are the state, and not an argument, since they may refer back to the module.
        state = {name: value for name, value in vars(module).items() if name not in _IMPORT_MACHINERY}
        return _fill_module, (self._empty_module_for(vars(module)), {}), state

    def _reduce_instance(self, instance: Any) -> Any:
        """Reduce one of the user's objects as pickle would, but refuse one that asks to be sent by name."""
        reduction = instance.__reduce_ex__(self.proto)
        if isinstance(reduction, str):
            raise pickle.PicklingError(f"{reduction} is pickled by its name alone, as a cached function is")
        return reduction

    def _empty_module_for(self, namespace: dict[str, Any]) -> _EmptyModule:
        """Return the one placeholder for a namespace. Pickle writes it once, so the worker builds one module."""
        return self._empty_modules.setdefault(id(namespace), _EmptyModule(namespace))


# The functions below run on the worker, as it unpickles.


def _new_module(identity: dict[str, Any]) -> types.ModuleType:
    return _fill_module(types.ModuleType("copy"), identity | {"__builtins__": __builtins__})


def _fill_module(module: types.ModuleType, attributes: dict[str, Any]) -> types.ModuleType:
    vars(module).update(attributes)
    return module


def _new_function(code: types.CodeType, module: types.ModuleType) -> types.FunctionType:
    """Return a function whose globals are those of `module`, and whose closure is still empty."""
    closure = tuple(types.CellType() for _ in code.co_freevars)
    return types.FunctionType(code, vars(module), closure=closure)


def _fill_function(function: types.FunctionType, state: _FunctionState) -> None:
    """Give a new function its globals, its attributes and the contents of its closure."""
    function.__globals__.update(state.globals_read)
    for name, value in state.attributes.items():
        setattr(function, name, value)
    if function.__closure__ is None or state.closure is None:
        return
    empty_cell = types.CellType()
    for cell, copied_cell in zip(function.__closure__, state.closure, strict=True):
        if copied_cell != empty_cell:  # Reading the contents of an empty cell would raise.
            cell.cell_contents = copied_cell.cell_contents
