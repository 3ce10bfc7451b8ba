"""Find the problem, solver or estimator that the command line names.

A name is either in the registry, or has the form `file.py:Class`. The file is then run as a module. Where possible it
goes into `sys.modules` under its own name, with its folder on the path, so that workers and pickles can find it again.
"""

import codecs
import os
import sys
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from socpkit._cli._files import os_errors_as_storage_errors
from socpkit._core.arguments import suggestion
from socpkit._core.errors import OptionError
from socpkit._core.registry import available, lookup
from socpkit.problems._base import BaseProblem
from socpkit.regressors import ConditionalExpectation
from socpkit.solvers import Solver

_BASES = {"problems": BaseProblem, "regressors": ConditionalExpectation, "solvers": Solver}


def find_component(kind: str, text: str) -> Any:
    """Return the class or the instance that `text` names. `kind` is "problems", "solvers" or "regressors"."""
    if _is_python(text):
        return _find_in_file(kind, text, "")
    file, _, name = text.rpartition(":")
    if _is_python(file):
        return _find_in_file(kind, file, name)
    if file and text not in available(kind):
        raise OptionError(f"{text} names no Python file. Write it as model.py:{name}.")
    return lookup(kind, text)


def _find_in_file(kind: str, file: str, name: str) -> Any:
    """Return what a file has under that name. With an empty name, it must define just one class of the kind."""
    module = _import_file(Path(file))
    if name and hasattr(module, name):
        return getattr(module, name)

    base = _BASES[kind]
    candidates = [
        member_name
        for member_name, member in vars(module).items()
        if isinstance(member, type) and issubclass(member, base) and member.__module__ == module.__name__
    ]
    if not candidates:
        base_name = "Problem or socpkit.DiscreteTimeProblem" if base is BaseProblem else base.__name__
        raise OptionError(f"{file} defines no {kind.removesuffix('s')}. Subclass socpkit.{base_name} there.")
    if name:
        raise OptionError(f"{file} has no {name!r}. {suggestion(name, candidates)}")
    if len(candidates) > 1:
        raise OptionError(f"{file} defines {', '.join(candidates)}. Name one, as in {file}:{candidates[-1]}.")
    return getattr(module, candidates[0])


def _is_python(name: str) -> bool:
    return name.lower().endswith(".py")


def _compile_file(path: Path) -> CodeType:
    """Compile a file from its source. Cached bytecode would miss an edit that a script makes within a second."""
    with os_errors_as_storage_errors(path):
        source = path.read_bytes()
    try:
        return compile(source, path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        if source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or "utf-8" in str(error).lower():
            raise OptionError(f"{path} is not UTF-8 text, so Python cannot read it. Save it as UTF-8.") from None
        raise


def _import_file(path: Path) -> ModuleType:
    """Run a file as a module, unless that has been done, and return the module."""
    if not os.path.isfile(path):
        raise OptionError(f"There is no file {path}. Give its path from the current folder.")
    path = path.resolve()
    name = path.stem
    if getattr(sys.modules.get(name), "__file__", None) == str(path):
        return sys.modules[name]

    importable = name not in sys.modules and "." not in name and path.suffix == ".py"
    if not importable:  # Its name is taken, or is not one that `import` could find.
        name = f"_socpkit_{name.replace('.', '_')}"
    code = _compile_file(path)
    module = ModuleType(name)
    sys.modules[name] = module  # Dataclasses look their module up while it runs.
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))
    try:
        exec(code, vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    if not importable:
        del sys.modules[name]  # Workers are then sent its classes by value, and need not import them.
    return module
