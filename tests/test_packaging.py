import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import socpkit

ROOT = Path(__file__).parents[1]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir", "--disable-pip-version-check"]


def run(*command, cwd, **environment):
    # Under a git hook, the GIT_ variables would point git back at the checkout.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    result = subprocess.run(command, cwd=cwd, env=inherited | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def pip(action, *arguments, cwd):
    run(sys.executable, "-m", "pip", action, *OFFLINE, *arguments, cwd=cwd)


def wheel(source):
    pip("wheel", ".", cwd=source)
    (built,) = source.glob("*.whl")
    return built


def git_url(source):
    if shutil.which("git") is None:
        pytest.skip("needs git")
    author = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], [*author, "commit", "-m", "Copy"]):
        run("git", *arguments, cwd=source, GIT_CONFIG_GLOBAL=os.devnull)
    return f"git+{source.as_uri()}"


def package_files(folder):
    return {file.relative_to(folder) for pattern in ("*.py", "py.typed") for file in folder.rglob(pattern)}


@pytest.mark.parametrize("origin", [wheel, pytest.param(git_url, marks=pytest.mark.slow)])
def test_an_installation_outside_the_checkout_solves(origin, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "socpkit", source / "socpkit", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    pip("install", "--no-compile", "--target", site, origin(source), cwd=tmp_path)
    # An editable installation would quietly supply any module that this one lacks.
    assert package_files(site / "socpkit") == package_files(source / "socpkit")
    assert (site / "socpkit" / "py.typed").exists()

    command = shutil.which("socpkit", path=site / "bin")
    printed = run(
        command, "solve", "wang_liu_2", "--json", cwd=tmp_path, PYTHONPATH=str(site), PYTHONDONTWRITEBYTECODE=""
    )
    assert (site / "socpkit" / "__pycache__").exists(), "the command ran another copy of socpkit"
    exact = socpkit.create("problems", "wang_liu_2").exact_solution()
    assert json.loads(printed)["multiplier"] == pytest.approx(exact.multiplier, rel=0.02)


def test_importing_loads_no_heavy_or_optional_package(tmp_path):
    loaded = set(run(sys.executable, "-c", "import socpkit, sys; print(*sys.modules)", cwd=tmp_path).split())
    assert "socpkit" in loaded
    assert not loaded & {"sklearn", "matplotlib", "pandas", "openpyxl", "dask", "distributed"}


WITHOUT_EXTRAS = """
import sys
sys.modules.update(pandas=None, matplotlib=None, openpyxl=None)  # so that importing them fails
import numpy as np
import socpkit

class Sale(socpkit.DiscreteTimeProblem):
    horizon, state_names, control_space = 3, ("price",), socpkit.Choice([0, 1])
    shock = socpkit.Scenarios.from_series(np.random.default_rng(0).random(600), 3).seen_as("price")
    transition = lambda self, t, y, u, shock: shock
    stage_cost = lambda self, t, y, u, shock: -u * y
    ends = lambda self, t, y, u, shock: u == 1

solution = socpkit.solve(Sale())
result = socpkit.backtest(Sale(), solution, Sale.shock)
print(solution.cost, solution.cost_error)
for needs_extra in (solution.to_frame, solution.plot_policy, result.to_frame, result.plot):
    try:
        needs_extra()
    except ImportError as error:
        print(error)
"""


def test_it_solves_and_back_tests_without_the_optional_packages(tmp_path):
    figures, *errors = run(sys.executable, "-c", WITHOUT_EXTRAS, cwd=tmp_path).splitlines()
    cost, cost_error = map(float, figures.split())
    assert abs(cost + 89 / 128) < 3 * cost_error  # the best of three uniform offers, by backward induction
    assert [re.search(r"\[(\w+)\]", error)[1] for error in errors] == ["pandas", "plot", "pandas", "plot"]


def test_every_package_that_we_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [line for name in ("plot", "pandas", "excel") for line in project["optional-dependencies"][name]]
    declared = {re.split(r"[^\w-]", line)[0] for line in project["dependencies"] + extras}
    text = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "socpkit").rglob("*.py"))
    imported = set(re.findall(r"^ *(?:from (?=\S+ import )|import )(\w+)", text, re.MULTILINE))
    imported.add("tzdata")  # which zoneinfo loads, where the system has no time zones
    assert imported - sys.stdlib_module_names - {"socpkit"} == {name.replace("scikit-", "sk") for name in declared}
