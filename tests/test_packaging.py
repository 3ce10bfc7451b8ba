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
    assert not loaded & {"sklearn", "matplotlib", "dask", "distributed"}


def test_every_package_that_we_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = {
        re.split(r"[^\w-]", line)[0] for line in project["dependencies"] + project["optional-dependencies"]["plot"]
    }
    text = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "socpkit").rglob("*.py"))
    imported = set(re.findall(r"^ *(?:from (?=\S+ import )|import )(\w+)", text, re.MULTILINE))
    imported.add("tzdata")  # which zoneinfo loads, where the system has no time zones
    assert imported - sys.stdlib_module_names - {"socpkit"} == {name.replace("scikit-", "sk") for name in declared}
