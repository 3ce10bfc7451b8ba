"""Problems, solvers and estimators named on the command line: by the registry, or as `file.py:Class`."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from socpkit._arguments import suggestion
from socpkit._errors import OptionError
from socpkit._registry import lookup
from socpkit.problems import Problem
from socpkit.regressors import ConditionalExpectation
from socpkit.solvers import Solver

_BASES = {"problems": Problem, "regressors": ConditionalExpectation, "solvers": Solver}


def find(kind: str, text: str) -> Any:
    """The class, or the instance, that `text` names. A file that defines just one of the kind needs no `:Class`."""
    file, _, name = (text, "", "") if text.endswith(".py") else text.rpartition(":")
    if not file.endswith(".py"):
        return lookup(kind, text)
    module = _import(Path(file))
    if name and hasattr(module, name):
        return getattr(module, name)
    own = [
        held
        for held, member in vars(module).items()
        if isinstance(member, type) and issubclass(member, _BASES[kind]) and member.__module__ == module.__name__
    ]
    if not own:
        raise OptionError(f"{file} defines no {kind[:-1]}. Subclass socpkit.{_BASES[kind].__name__} there.")
    if name:
        raise OptionError(f"{file} has no {name!r}. {suggestion(name, own)}")
    if len(own) > 1:
        raise OptionError(f"{file} defines {', '.join(own)}. Name one, as in {file}:{own[-1]}.")
    return getattr(module, own[0])


def _import(path: Path) -> ModuleType:
    """Import a file under its own name, with its folder on the path, so that workers and pickles find it again."""
    if not path.is_file():
        raise OptionError(f"There is no file {path}. Give its path from the current folder.")
    path, name = path.resolve(), path.resolve().stem
    if getattr(sys.modules.get(name), "__file__", None) == str(path):
        return sys.modules[name]
    importable = name not in sys.modules and "." not in name
    name = name if importable else f"_socpkit_{name.replace('.', '_')}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)  # dataclasses look their module up
    sys.path.insert(0, str(path.parent))
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    if not importable:
        del sys.modules[name]  # joblib then sends its classes whole
    return module
