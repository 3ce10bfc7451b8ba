"""The example plug-in installs as a package, and each of its components works through public names alone."""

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
from scipy import optimize, stats

import socpkit
from socpkit.testing import check_measure, check_problem, check_regressor, check_solver

EXAMPLE = Path(__file__).parents[1] / "examples" / "plugin"
NAMES = {"problems": "thermostat", "regressors": "bumps", "solvers": "adjoint_descent", "measures": "expectile"}
HEDGE = """
import socpkit

class Hedge(socpkit.Problem):
    horizon, initial_state = 1.0, 0.0

    def drift(self, t, y, u): return u**2 / 2
    def diffusion(self, t, y, u): return 2 - u
    def terminal_cost(self, y): return y
"""
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir", "--disable-pip-version-check"]


def python(site, *arguments):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(site), str(EXAMPLE.parents[1])])}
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


def test_the_command_line_lists_all_four(site):
    listed = python(site, "-m", "socpkit", "list")
    for name in NAMES.values():
        assert "socpkit-example" in next(line for line in listed.splitlines() if name in line.split())


def test_the_command_line_solves_with_all_three(site):
    command = "-m socpkit solve thermostat --solver adjoint_descent --regressor bumps --steps 20 --paths 500 --json"
    result = json.loads(python(site, *command.split()))
    assert result["converged"]

    # Riccati's recursion for Euler's steps.
    curvature = 0.0
    constant = 0.0
    dt = 1 / 20
    for _ in range(20):
        constant += curvature * 0.5**2 * dt / 2
        curvature = dt + curvature / (1 + dt * curvature)
    assert result["cost"] == pytest.approx(2 * curvature + constant, rel=0.01)


def test_the_command_line_solves_under_the_measure(site):
    """In one step the outcome is normal, and its expectile is its mean plus so many deviations."""
    Path(site.parent, "hedge.py").write_text(HEDGE)
    command = "-m socpkit solve hedge.py --set cost_measure=expectile(level=0.8) --steps 1 --paths 4000 --json"
    result = json.loads(python(site, *command.split()))
    deviations = optimize.brentq(lambda e: 0.6 * (stats.norm.pdf(e) - e * stats.norm.sf(e)) - 0.2 * e, 0, 3)
    assert result["control"][0][0] == pytest.approx(deviations, abs=0.02)


def test_the_measure_is_scipys_expectile(site, monkeypatch):
    monkeypatch.syspath_prepend(site)
    values = np.random.default_rng(0).lognormal(size=500)
    for level in (0.01, 0.5, 0.9):
        assert socpkit.create("measures", "expectile", level=level)(values) == pytest.approx(
            stats.expectile(values, level)
        )
    with pytest.raises(socpkit.OptionError, match="between 0 and 1"):
        socpkit.create("measures", "expectile", level=90)


@pytest.mark.parametrize(
    ("kind", "check"),
    [
        ("problems", check_problem),
        ("regressors", check_regressor),
        ("solvers", check_solver),
        ("measures", check_measure),
    ],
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
