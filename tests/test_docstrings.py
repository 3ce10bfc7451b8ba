"""Every public name has a docstring that agrees with its signature, and whose examples run."""

import doctest
import enum
import functools
import importlib
import inspect
import runpy
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString

import socpkit

ROOT = Path(__file__).parents[1]
MODULES = [importlib.import_module(name) for name in runpy.run_path(ROOT / "docs" / "conf.py")["PUBLIC_MODULES"]]
COMPONENTS = (socpkit.Problem, socpkit.Measure, socpkit.ConditionalExpectation, socpkit.Solver)
INPUTS = (socpkit.ExactSolution, socpkit.Jumps, socpkit.Samples, socpkit.Table)


def public_objects():
    """Map each public name to its object. An object that two modules export is listed once."""
    objects = {}
    for module in MODULES:
        for name in module.__all__:
            member = getattr(module, name)
            if not inspect.ismodule(member) and not any(member is other for other in objects.values()):
                objects[f"{module.__name__}.{name}"] = member
    return objects


PUBLIC = public_objects()
CLASSES = {name: member for name, member in PUBLIC.items() if inspect.isclass(member)}


def own_classes(cls):
    """Return the class and those of its bases that socpkit defines."""
    return [base for base in cls.__mro__ if base.__module__.startswith("socpkit")]


def public_members(cls):
    """Map the names of a class's public methods, properties, fields and class attributes to their definitions."""
    members = {}
    for base in reversed(own_classes(cls)):
        members |= dict.fromkeys(inspect.get_annotations(base))
        members |= vars(base)
    return {name: member for name, member in members.items() if not name.startswith("_")}


def code_of(member):
    """Return the function behind a method or a property, or None for plain data."""
    if isinstance(member, classmethod | staticmethod):
        return member.__func__
    if isinstance(member, property):
        return member.fget
    if isinstance(member, functools.cached_property):
        return member.func
    return member if inspect.isfunction(member) else None


def section_names(docstring, *sections):
    """Return the names that some sections of a NumPy docstring describe, in order."""
    parsed = NumpyDocString(inspect.cleandoc(docstring or ""))
    entries = [entry.name for section in sections for entry in parsed[section]]
    return [name.strip(" *\\") for entry in entries for name in entry.split(",")]


def documented_parameters(member):
    return section_names(member.__doc__, "Parameters", "Other Parameters")


def parameters(member):
    return [name for name in inspect.signature(member).parameters if name not in ("self", "cls")]


def is_built_by_users(cls):
    return cls in INPUTS or (issubclass(cls, COMPONENTS) and not inspect.isabstract(cls))


def is_documented(cls, name):
    """Say whether a member has a docstring, or an entry in the docstring of its class or of a base."""
    for base in own_classes(cls):
        function = code_of(vars(base).get(name))
        if function is not None and function.__doc__:
            return True
        described = section_names(base.__doc__, "Parameters", "Attributes")
        if name in described:
            return True
    return False


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_docstring(name):
    assert (PUBLIC[name].__doc__ or "").strip()


@pytest.mark.parametrize("name", CLASSES)
def test_every_public_member_is_documented(name):
    cls = CLASSES[name]
    if issubclass(cls, enum.Enum):
        missing = [member.name for member in cls if member.value not in cls.__doc__.lower()]
    else:
        missing = [member for member in public_members(cls) if not is_documented(cls, member)]
    assert missing == []


@pytest.mark.parametrize("name", [name for name, member in PUBLIC.items() if callable(member)])
def test_the_parameters_section_matches_the_signature(name):
    member = PUBLIC[name]
    documented = documented_parameters(member)
    # A class that only socpkit builds, such as a result, describes its attributes instead.
    if documented or not inspect.isclass(member) or is_built_by_users(member):
        assert documented == parameters(member)


@pytest.mark.parametrize("name", CLASSES)
def test_the_parameters_sections_of_the_methods_match_their_signatures(name):
    cls = CLASSES[name]
    mismatched = {}
    for method_name, member in public_members(cls).items():
        function = code_of(member)
        if function is None:
            continue
        documented = documented_parameters(function)
        # A method that implements a base's method may leave the parameters to that one's docstring.
        overrides = sum(method_name in vars(base) for base in own_classes(cls)) > 1
        if (documented or not overrides) and documented != parameters(function):
            mismatched[method_name] = {"documented": documented, "signature": parameters(function)}
    assert mismatched == {}


def examples():
    """Return a doctest for each public docstring that has examples."""
    docstrings = {module.__name__: module.__doc__ for module in MODULES}
    docstrings |= {name: member.__doc__ for name, member in PUBLIC.items()}
    for cls in CLASSES.values():
        for member in public_members(cls).values():
            function = code_of(member)
            if function is not None:
                docstrings[f"{function.__module__}.{function.__qualname__}"] = function.__doc__
    parser = doctest.DocTestParser()
    return [
        parser.get_doctest(docstring, {}, name, filename=None, lineno=0)
        for name, docstring in docstrings.items()
        if ">>>" in (docstring or "")
    ]


@pytest.mark.parametrize("example", examples(), ids=lambda example: example.name)
def test_the_examples_run(example, reader):
    example.globs = reader
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    result = runner.run(example, out=report.append, clear_globs=False)
    assert result.failed == 0, "".join(report)
