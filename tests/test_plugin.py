import ast
import importlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import socpkit
from socpkit.testing import check_problem, check_regressor, check_solver

EXAMPLE = Path(__file__).parents[1] / "examples" / "plugin"
NAMES = {"problems": "thermostat", "regressors": "bumps", "solvers": "adjoint_descent"}
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir", "--disable-pip-version-check"]


def python(site, *arguments):
    environment = {**os.environ, "PYTHONPATH": str(site)}
    result = subprocess.run(
        [sys.executable, *arguments], cwd=site.parent, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugin")
    source = shutil.copytree(EXAMPLE, folder / "source", ignore=shutil.ignore_patterns("build", "*.egg-info"))
    python(folder / "site", "-m", "pip", "install", *OFFLINE, "--target", "site", source)
    return folder / "site"


def test_the_command_line_lists_all_three(site):
    listed = python(site, "-m", "socpkit", "list")
    for name in NAMES.values():
        assert "socpkit-example" in next(line for line in listed.splitlines() if name in line.split())


def test_the_command_line_solves_with_all_three(site):
    command = "-m socpkit solve thermostat --solver adjoint_descent --regressor bumps --steps 20 --paths 500 --json"
    result = json.loads(python(site, *command.split()))
    assert result["converged"]

    assert result["cost"] == pytest.approx(2 * np.tanh(1) + np.log(np.cosh(1)) / 8, rel=0.01)


@pytest.mark.parametrize(
    ("kind", "check"), [("problems", check_problem), ("regressors", check_regressor), ("solvers", check_solver)]
)
def test_each_component_keeps_its_contract(kind, check, site, monkeypatch):
    monkeypatch.syspath_prepend(site)
    assert check(NAMES[kind]) is None


def test_the_example_uses_public_names_only():
    nodes = [node for file in EXAMPLE.glob("socpkit_example/*.py") for node in ast.walk(ast.parse(file.read_text()))]
    used = [(node.module, alias.name) for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names]
    attributes = [(ast.unparse(node.value), node.attr) for node in nodes if isinstance(node, ast.Attribute)]
    ours = [(module, name) for module, name in used + attributes if module.split(".")[0] == socpkit.__name__]
    assert ours
    assert all("._" not in module and name in importlib.import_module(module).__all__ for module, name in ours)
    assert not [name for owner, name in attributes if name.startswith("_") and owner != "self"]
