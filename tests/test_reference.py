"""The reference page names all that is public."""

import enum
import inspect
import re
from pathlib import Path

import pytest

import socpkit
import socpkit.testing

PAGE = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
MODULES = (socpkit, socpkit.measures, socpkit.problems, socpkit.regressors, socpkit.solvers, socpkit.testing)
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
CLASSES = {name: member for name, member in PUBLIC.items() if inspect.isclass(member)}
SPANS = re.findall(r"`([^`\n]+)`", PAGE)
WORDS = set(re.findall(r"\w+", " ".join(SPANS)))
COMPONENTS = (socpkit.Problem, socpkit.Measure, socpkit.ConditionalExpectation, socpkit.Solver)


def is_called_by_users(member):
    if inspect.isclass(member):
        return member is socpkit.ExactSolution or (issubclass(member, COMPONENTS) and not inspect.isabstract(member))
    return inspect.isfunction(member)


def written(name, function):
    """The signature as the page spells it: with defaults, and without types or `self`."""
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters if each.name != "self"])
    return name + re.sub(r"e-0(\d)", r"e-\1", str(bare).replace("'", '"'))


def test_every_public_name_is_there():
    assert PUBLIC.keys() - WORDS == set()


@pytest.mark.parametrize("name", [name for name, member in PUBLIC.items() if is_called_by_users(member)])
def test_arguments_and_defaults_are_as_in_the_code(name):
    assert written(name, PUBLIC[name]) in SPANS


@pytest.mark.parametrize("name", [name for name, cls in CLASSES.items() if not is_called_by_users(cls)])
def test_attributes_and_methods_are_there(name):
    for held, member in vars(CLASSES[name]).items():
        if not held.startswith("_"):
            assert held in WORDS or (isinstance(member, enum.Enum) and member.value in WORDS)
            assert not inspect.isfunction(member) or written(held, member) in SPANS
