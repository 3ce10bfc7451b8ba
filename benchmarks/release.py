"""Today's code beside the first release, which is taken from git, on the solvers that sweep backward in time.

The paper's rows have its own settings. The policies are `policy_iteration`'s, at default settings. Each series runs in
a fresh process, so compiling is counted; imports are not.
"""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks._markdown import at_least, at_most, table, targets
from socpkit._analysis.published import TABLES

_RELEASE = "473c182"
_ROOT = Path(__file__).parents[1]
_POLICIES = ("wang_liu_4", "regulator", "mean_variance", "merton", "log_cost")
_SAME_COST = 1e-3


def _series(quick: bool) -> Iterator[tuple[str, float, dict[str, Any]]]:
    """The name of each, the lead that is wanted, and its solves."""
    for name in "13624":
        for each in TABLES[name].series:
            sizes = [{"steps": 5, "paths": 500}] if quick else [{"steps": n, "paths": each.paths} for n in each.steps]
            work = {"problem": TABLES[name].problem, "regressor": each.regressor, "sizes": sizes}
            work["paper"] = each.step_size, each.tolerance
            yield f"Table {name}, {each.regressor}", 4 if each.regressor == "grid" else 3, work
    for name in _POLICIES:
        yield name, 3, {"problem": name, "regressor": None, "sizes": [{"steps": 5 if quick else 100}], "paper": None}


def _timed(source: Path | str, work: dict[str, Any]) -> tuple[float, list[float]]:
    script = Path(__file__).with_name("_solves.py").read_text()
    done = subprocess.run(
        [sys.executable, "-c", script, json.dumps(work)], cwd=source, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout)


def run(quick: bool) -> Iterator[str]:
    archive = subprocess.run(["git", "archive", _RELEASE, "socpkit"], cwd=_ROOT, capture_output=True, check=False)
    if archive.returncode:
        yield f"Skipped: this needs a git clone that holds commit {_RELEASE}."
        return
    rows, goals = [], []
    with tempfile.TemporaryDirectory() as released, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(released, filter="data")
        for name, lead, work in _series(quick):
            (before, costs), (now, others) = _timed(released, work), _timed(_ROOT, work)
            gap = float(np.abs(np.divide(others, costs) - 1).max())
            rows.append((name, len(costs), before, now, gap))
            goals.append(at_least(f"{name}: the release's time / ours", before / now, lead))
    yield table(("series", "solves", "release (s)", "now (s)", "relative gap between the costs"), rows)
    yield targets([*goals, at_most("largest gap between the costs", max(row[-1] for row in rows), _SAME_COST)])
