"""Problems, solvers and estimators named on the command line: by the registry, or as `file.py:Class`."""

import codecs
import os
import sys
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from socpkit._cli._files import accessing
from socpkit._core.arguments import suggestion
from socpkit._core.errors import OptionError
from socpkit._core.registry import available, lookup
from socpkit.problems import Problem
from socpkit.regressors import ConditionalExpectation
from socpkit.solvers import Solver

_BASES = {"problems": Problem, "regressors": ConditionalExpectation, "solvers": Solver}


def find(kind: str, text: str) -> Any:
    """The class, or the instance, that `text` names. A file that defines just one of the kind needs no `:Class`."""
    file, _, name = (text, "", "") if _is_python(text) else text.rpartition(":")
    if not _is_python(file):
        if file and text not in available(kind):
            raise OptionError(f"{text} names no Python file. Write it as model.py:{name}.")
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


def _is_python(name: str) -> bool:
    return name.lower().endswith(".py")


def _compiled(path: Path) -> CodeType:
    """From the source each time: cached bytecode misses an edit that a script makes within a second."""
    with accessing(path):
        source = path.read_bytes()
    try:
        return compile(source, path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        if source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or "utf-8" in str(error).lower():
            raise OptionError(f"{path} is not UTF-8 text, so Python cannot read it. Save it as UTF-8.") from None
        raise


def _import(path: Path) -> ModuleType:
    """Import a file under its own name, with its folder on the path, so that workers and pickles find it again."""
    if not os.path.isfile(path):
        raise OptionError(f"There is no file {path}. Give its path from the current folder.")
    path, name = path.resolve(), path.resolve().stem
    if getattr(sys.modules.get(name), "__file__", None) == str(path):
        return sys.modules[name]
    importable = name not in sys.modules and "." not in name and path.suffix == ".py"
    name = name if importable else f"_socpkit_{name.replace('.', '_')}"
    code = _compiled(path)
    module = sys.modules[name] = ModuleType(name)  # dataclasses look their module up
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))
    try:
        exec(code, vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    if not importable:
        del sys.modules[name]  # joblib then sends its classes whole
    return module
