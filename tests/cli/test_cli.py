import io
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats
from tqdm import std as tqdm_module

import socpkit
from socpkit._cli import main

# To move the mean from 1 down to b in time T, hold u = (b - 1) / T. The cost is w (1 - b)² / 2T, and the multiplier
# w (1 - b) / T. Every scheme gets these exactly, on any number of steps.
BRAKE = """
import dataclasses
import socpkit

@dataclasses.dataclass(frozen=True)
class Brake(socpkit.Problem):
    weight: float = 1.0

    horizon = 1.0
    initial_state = 1.0
    constraint_upper = 0.25
    constraint_names = ["arrêt"]

    def drift(self, t, y, u): return u
    def diffusion(self, t, y, u): return 0.3
    def running_cost(self, t, y, u): return self.weight * u**2 / 2
    def terminal_constraint(self, y): return y
"""
OTHERS = """
import signal
import numpy as np
import socpkit
from brake import Brake

class Chatty(Brake):
    def drift(self, t, y, u):
        print("chatter")
        return u

class Faulty(Brake):
    def drift(self, t, y, u): return {}["my own key"]

class Misshapen(Brake):
    def drift(self, t, y, u): return y[:, 0] + u

class Floored(Brake):
    "The mean may not fall below 0.5, at a cost of 1/8 - 1/2 and with the multiplier -1/2."
    constraint_upper, path_lower, path_names = 9.0, 0.5, ["level"]

    def terminal_cost(self, y): return y - 1
    def path_constraint(self, t, y, u): return y

class Wary(Floored):
    path_lower, path_measure = 0.0, socpkit.measures.Quantile(0.1)

class Needy(Brake):
    def __init__(self, size): super().__init__(size)

class Halving(socpkit.Solver):
    "Halves the distance to u = -0.75, and presses Ctrl-C after so many iterations."

    def __init__(self, interrupt=None): self.interrupt = interrupt

    def run(self, task):
        control = task.initial
        for done in range(100):
            if done == self.interrupt:
                signal.raise_signal(signal.SIGINT)
            control = (control - 0.75) / 2
            gap = abs(control + 0.75).max()
            task.report(control, [0.75], residual=gap, converged=gap < 1e-3)

class Mean(socpkit.Regression):
    def fit(self, states, targets):
        return lambda y: np.tile(targets.mean(axis=0), (len(y), 1))
"""
SMALL = "--steps 4 --paths 40"
PNG = b"\x89PNG"


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("brake.py").write_text(BRAKE, encoding="utf-8")
    Path("others.py").write_text(OTHERS, encoding="utf-8")
    yield
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.fixture
def run(capfd):
    return lambda line: Result(main(line.split()), *capfd.readouterr())


@pytest.fixture
def document(run):
    def parsed(line, status=0):
        result = run(f"{line} --json")
        assert result.status == status, result.err
        return json.loads(result.out, parse_constant=pytest.fail)

    return parsed


def process(line, **environment):
    command = [sys.executable, "-m", "socpkit", *line.split()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", env=os.environ | environment)
    return Result(done.returncode, done.stdout, done.stderr)


def test_list_names_the_measures(document):
    assert {"mean", "variance", "cvar", "quantile", "probability", "entropic"} <= document("list")["measures"].keys()


def test_a_path_constraint_reaches_every_output(run, document):
    found = document(f"solve others.py:Floored {SMALL} --assess --out s.npz")
    assert found["path_names"] == ["level"] and found["assessment"]["path_holds"] == [True]
    assert np.ravel(found["path_multiplier"]) == pytest.approx([0, 0, 0, 0, -0.5], abs=1e-4)
    assert found["assessment"]["step_error"]["path_multiplier"] == pytest.approx([0], abs=1e-4)
    fresh = document("evaluate others.py:Floored s.npz --paths 40")
    assert np.ravel(fresh["path_constraint"]) == pytest.approx(np.linspace(1, 0.5, 5), abs=1e-4)
    assert "level binds at t = 1." in run(f"solve others.py:Floored {SMALL} --out s.csv --plot s.svg").out
    assert np.loadtxt("s.csv", delimiter=",", skiprows=1)[:, 2] == pytest.approx(-0.5, abs=1e-4)
    assert "level &gt;= 0.5" in Path("s.svg").read_text(encoding="utf-8")
    swept = document(f"sweep others.py:Floored path_lower 0.25,0.75,2 {SMALL}")
    assert swept["path_multipliers"] == [pytest.approx([-0.25], abs=1e-4), pytest.approx([-0.75], abs=1e-4), [None]]


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("variance", "Variance()"),
        ("cvar(0.5)", "CVaR(tail=0.5)"),
        ("[Entropic(aversion=-2)]", "Entropic(aversion=-2)"),
        ("mean-(2*variance)/4", "Mean() - 0.5 * Variance()"),
    ],
)
def test_a_measure_is_set_with_its_options(text, written, run):
    result = run(f"solve others.py:Floored --steps 1 --paths 1000 --set constraint_measure={text}")
    assert f"risk    arrêt: {written}\n" in result.out


def test_measures_are_swept(document):
    """The floor binds at the end, where the state has the deviation 0.3."""
    found = document("sweep others.py:Wary path_measure quantile(0.1),quantile(0.2),none --steps 1 --paths 4000")
    assert found["values"] == ["Quantile(level=0.1)", "Quantile(level=0.2)", None]
    assert np.ravel(found["path_multipliers"]) == pytest.approx(0.3 * stats.norm.ppf([0.1, 0.2, 0.5]), abs=0.01)


@pytest.mark.parametrize(
    ("problem", "text", "cause"),
    [
        ("Floored", "cvar", r'tail.*Write --set "path_measure=CVaR\(...\)"'),
        ("Wary", "cvar", r"tail.*as in \"cvar\(tail=0.1\)"),
        ("Floored", "cvar(5)", "tail must be a share"),
        ("Floored", "cvar(level=0.1)", "no option 'level'"),
        ("Wary", "cvr(0.1)", "Did you mean 'cvar'"),
        ("Wary", "0.1", "cannot read '0.1' as a measure"),
        ("Wary", "mean*mean", "as a measure"),
        ("Wary", "cvar(1/0", "as a measure"),
    ],
)
def test_a_mistyped_measure_is_named(problem, text, cause, run):
    result = run(f"solve others.py:{problem} --set path_measure={text}")
    assert result.status == 2 and re.search(cause, result.err), result.err


def test_list_names_every_component(run, document):
    listing, text = document("list"), run("list").out
    assert {"wang_liu_1", "wang_liu_4"} < listing["problems"].keys()
    assert {"hypercube", "voronoi", "grid"} < listing["regressors"].keys()
    assert all(f"  {name} " in text for names in listing.values() for name in names)
    assert document("list solvers").keys() == {"solvers"}


@pytest.mark.parametrize("command", ["", "list", "solve", "evaluate", "study", "sweep", "paper"])
def test_the_manual_has_every_flag(command, capfd):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    flags = set(re.findall(r"--[a-z-]+[a-z]", capfd.readouterr().out))
    manual = (Path(__file__).parents[2] / "docs" / "reference" / "command-line.md").read_text(encoding="utf-8")
    assert "--help" in flags
    assert flags <= set(re.findall(r"--[a-z-]+[a-z]", manual))


def test_version(capfd):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capfd.readouterr().out == f"socpkit {socpkit.__version__}\n"


def test_solve_by_name(document):
    found = document("solve wang_liu_2 --steps 20 --paths 400")
    remaining = 1 - (np.arange(20) + 0.5) / 20
    assert np.ravel(found["control"]) == pytest.approx(remaining / (1 + 0.01 * remaining), abs=1e-3)
    assert found["multiplier"] == pytest.approx([0.2], abs=2e-3)


@pytest.mark.parametrize("name", ["brake.py:Brake", "brake.py", "./brake.py"])
def test_solve_from_a_file(name, run):
    status, out, err = run(f"solve {name} {SMALL}")
    assert (status, err) == (0, "")
    assert "converged" in out
    assert out.splitlines()[-1].split() == ["arrêt", "0.25", "<=", "0.25", "0", "0.75"]


def test_json_keys_are_the_attributes_of_the_solution(document):
    found, saved = document(f"solve brake.py {SMALL} --out s.npz"), socpkit.load("s.npz")
    promised = "times control cost constraint multiplier converged status message iterations history"
    assert found.keys() >= set(promised.split())
    assert [entry["cost"] for entry in found.pop("history")] == [entry.cost for entry in saved.history]
    assert found.pop("residuals") == saved.residuals
    for key, value in found.items():
        assert np.array_equal(value, getattr(saved, key)), key


def test_json_is_alone_on_standard_output(run):
    _, out, err = run(f"solve others.py:Chatty {SMALL} --json")
    assert json.loads(out)["converged"]
    assert "chatter" in err


def test_sampling_flags_reach_the_solver(document):
    line = "solve brake.py --steps 3 --paths 1e2 --scheme euler --noise plain --seed"
    first, again, other = (document(f"{line} {seed}") for seed in (7, 7, 8))
    assert [first[key] for key in ("steps", "paths", "seed", "scheme", "noise")] == [3, 100, 7, "euler", "plain"]
    assert first["cost"] == again["cost"] != other["cost"]


def test_method_flags_reach_the_solver(document):
    found = document(f"solve brake.py {SMALL} --regressor grid --regressor-option interpolation=linear")
    assert (found["solver"], found["regressor"]) == ("gradient_projection", "grid")
    assert found["multiplier"] == pytest.approx([0.75], abs=5e-3)


def test_a_step_size_may_be_a_schedule(document):
    # With the constraint slack, the gradient is u, so step i multiplies the control by 1 - 0.5 / i.
    document(f"solve brake.py {SMALL} --out s.npz")
    method = "--solver gradient_projection --solver-option step_size=0.5/i --solver-option max_iterations=4"
    found = document(f"solve brake.py --paths 40 --set constraint_upper=9 --initial s.npz {method}", status=1)
    ratios = np.exp(np.diff(np.log([entry["cost"] for entry in found["history"]])) / 2)
    assert list(ratios) in (pytest.approx(1 - 0.5 / np.arange(first, first + 3)) for first in (1, 2))


@pytest.mark.parametrize(
    ("changes", "cost"),
    [
        ("weight=2", 0.75**2),
        ("constraint_upper=-1e0", 2.0),
        ("horizon=2 --set initial_state=[2.25]", 1.0),
        ("constraint_lower=3 --set constraint_upper=None", 2.0),
        ("constraint_lower=-inf --set feedback=false", 0.75**2 / 2),
    ],
)
def test_set_changes_fields_and_settings(changes, cost, document):
    assert document(f"solve brake.py {SMALL} --set {changes}")["cost"] == pytest.approx(cost, rel=1e-5)


def test_a_policy_is_saved_and_evaluated(document):
    # On one step the best control is a schedule, of cost 9 / 1.01 + 16.
    found = document("solve regulator --steps 1 --paths 200 --out p.npz")
    assert found["feedback"] and found["control"] is None
    fresh = document("evaluate regulator p.npz --paths 4000")
    assert fresh["cost"] == pytest.approx(9 / 1.01 + 16, abs=5 * fresh["cost_error"])
    assert fresh["cost_error"] < 0.5


def test_evaluate_runs_a_solution_on_a_changed_problem(run, document):
    run(f"solve brake.py {SMALL} --out s.npz")
    fresh = document("evaluate brake.py s.npz --set initial_state=2 --steps 8 --paths 2500 --noise plain --seed 3")
    assert (fresh["steps"], fresh["paths"]) == (8, 2500)
    assert fresh["constraint_error"] == pytest.approx([0.3 / 50], rel=0.25)
    assert fresh["constraint"] == pytest.approx([1.25], abs=5 * 0.3 / 50)


@pytest.mark.parametrize("name", ["s.csv", "S.CSV"])
def test_out_writes_csv(name, run):
    assert run(f"solve brake.py {SMALL} --out {name}").status == 0
    assert np.loadtxt(name, delimiter=",", skiprows=1)[-1] == pytest.approx([0.75, 1, -0.75])


def test_a_foreign_estimator_needs_the_flag_at_both_ends(run):
    solve = f"solve brake.py {SMALL} --regressor others.py:Mean --out s.npz"
    for line in (solve, "evaluate brake.py s.npz --paths 40"):
        refused = run(line)
        assert (refused.status, refused.out) == (2, "")
        assert "--allow-pickle" in refused.err
        assert run(f"{line} --allow-pickle").status == 0


@pytest.mark.parametrize(
    ("line", "file", "start"),
    [
        (f"solve brake.py {SMALL}", "p.png", PNG),
        ("study wang_liu_2 --steps 2 4 --paths 40", "p.PDF", b"%PDF"),
        (f"sweep brake.py weight 1 2 {SMALL}", "p.svg", b"<?xml"),
    ],
)
def test_plot_saves_a_picture(line, file, start, run):
    assert run(f"{line} --plot {file}").status == 0
    assert Path(file).read_bytes().startswith(start)


def test_plot_without_matplotlib_says_so_before_solving(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    status, _, err = run("solve others.py:Faulty --plot p.png")
    assert status == 2
    assert 'pip install ".[plot]"' in err


def test_assess(document):
    found = document("solve wang_liu_3 --steps 4 --paths 100 --scheme euler --assess")["assessment"]
    assert found["add_steps"]
    assert found["holds"] == [False]


def test_study(document):
    found = document("study wang_liu_1 --set dim=2 --steps 4,8 16 --paths 100")
    assert found["steps"] == [4, 8, 16]
    assert found["control"]["orders"] == pytest.approx([2, 2], abs=0.2)


def test_study_drops_an_exact_solution_that_a_changed_setting_has_spoilt(document):
    forced = document("study wang_liu_3 --set constraint_upper=1 --steps 4 8 --paths 100")["control"]
    proper = document("study wang_liu_3 --set delta=1 --steps 4 8 --paths 100")["control"]
    assert (forced["reference"], proper["reference"]) == ("extrapolated", "exact")
    assert forced["error"] == pytest.approx(proper["error"], rel=0.1)


@pytest.mark.parametrize("values", ["-1e0 0 0.5", "-1,0,.5"])
def test_sweep(values, document):
    found = document(f"sweep brake.py constraint_upper {values} --set control_lower=-1.5 {SMALL}")
    assert found["statuses"] == ["infeasible", "converged", "converged"]
    assert found["costs"] == [None, pytest.approx(0.5), pytest.approx(0.125)]


def test_workers_find_a_model_from_a_file():
    status, out, err = process(f"sweep brake.py weight 1 2 3 4 {SMALL} --jobs 2 --json")
    assert status == 0, err
    assert json.loads(out)["costs"] == pytest.approx(np.arange(1, 5) * 0.75**2 / 2)


@pytest.mark.slow
def test_paper_prints_ours_beside_the_published_figures(run, document):
    line = "paper 2 --rows 2 --paths 40"
    _, series = document(line)["tables"][0]["series"]
    assert (series["steps"], series["paths"]) == ([8, 12], 40)
    assert series["published"]["control"] == [2.56788e-2, 1.73326e-2]
    *setting, ours, _, published, rate = run(line).out.splitlines()[-1].split()[:7]
    assert setting == ["voronoi", "40", "12"]
    assert (ours, published, rate) == (f"{series['ours']['control'][1]:.3e}", "1.733e-02", "0.97")


def test_paper_gives_the_order_of_each_component_of_example_1(run):
    status, out, _ = run("paper example1 --rows 2 --paths 40")
    rows = re.findall(r"^(control|multiplier) [1-5]  ", out, re.MULTILINE)
    assert (status, rows) == (0, ["control"] * 5 + ["multiplier"] * 5)


@pytest.fixture
def keyboard():
    """A shell's background job inherits a deaf ear for Ctrl-C."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("keyboard")
@pytest.mark.parametrize(("flag", "file"), [("--out s.npz", "s.npz"), ("", None), ("--out s.csv", None)])
def test_ctrl_c_saves_the_last_iterate_and_initial_resumes(flag, file, run, document):
    Path("socpkit-interrupted-1.npz").write_text("an earlier run")
    file, line = file or "socpkit-interrupted-2.npz", "solve brake.py --paths 40 --solver others.py:Halving"
    status, _, err = run(f"{line} --steps 4 --solver-option interrupt=3 {flag}")
    assert status == 130
    assert err.endswith(f"--initial {file}\n")
    saved = socpkit.load(file)
    assert not saved.converged
    assert saved.control == pytest.approx(-0.75 * 7 / 8)
    assert Path("socpkit-interrupted-1.npz").read_text() == "an earlier run"

    resumed = document(f"{line} --initial {file}")
    assert (resumed["steps"], resumed["iterations"]) == (4, 10 - 3)  # 0.75 / 2¹⁰ is the first gap below 1e-3


@pytest.mark.usefixtures("keyboard")
def test_ctrl_c_before_any_iterate_writes_nothing(run):
    status, _, err = run(f"solve brake.py {SMALL} --solver others.py:Halving --solver-option interrupt=0 --out s.npz")
    assert status == 130
    assert "nothing to save" in err
    assert not list(Path().glob("*.npz"))


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.parametrize(
    ("line", "label"),
    [(f"solve brake.py {SMALL}", "quasi_newton"), ("study brake.py --steps 2 4 --paths 40", "study")],
)
def test_long_work_shows_a_bar_only_on_a_terminal(line, label, terminal, monkeypatch):
    screen, clock = io.StringIO(), iter(range(0, 10**6, 5))
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(tqdm_module, "time", lambda: next(clock))  # so that all work is long
    assert main(line.split()) == 0
    assert f"\r{label}" in screen.getvalue() if terminal else screen.getvalue() == ""


@pytest.mark.parametrize(
    ("line", "clue"),
    [
        ("", "COMMAND"),
        ("slove brake.py", "solve"),
        ("list solver", "Did you mean 'solvers'"),
        ("solve", "PROBLEM"),
        ("solve wang_lui_2", "Did you mean 'wang_liu_2'"),
        ("solve missing.py:Brake", "no file missing.py"),
        ("solve brake:Brake", "model.py:Brake"),
        ("solve brake.py:Break", "Did you mean 'Brake'"),
        ("solve others.py", "Name one"),
        ("solve others.py:Mean", "socpkit.Problem"),
        ("solve others.py:Misshapen", "drift"),
        ("solve others.py:Needy", "--set"),
        ("solve brake.py --step 4", "--step"),
        ("solve brake.py --steps 2.5", "whole number"),
        ("solve brake.py --paths 0", "paths"),
        ("solve brake.py --paths 1e15", "memory"),
        ("solve brake.py --seed -1", "seed"),
        ("solve brake.py --jobs 0", "--jobs"),
        ("solve brake.py --scheme eular", "Did you mean 'euler'"),
        ("solve brake.py --noise sobel", "Did you mean 'sobol'"),
        ("solve brake.py --set weight", "NAME=VALUE"),
        ("solve brake.py --set wieght=2", "Did you mean 'weight'"),
        ("solve brake.py --set weight=heavy", "heavy"),
        ("solve brake.py --set weight=0,5", "decimals with a point"),
        ("solve brake.py --set weight=2*3", "cannot read"),
        ("solve brake.py --set horizon=0", "horizon"),
        ("solve brake.py --solver newton", "Did you mean 'quasi_newton'"),
        ("solve brake.py --solver quasi_newton --regressor grid", "--solver gradient_projection"),
        ("solve brake.py --solver-option tolerence=1", "Did you mean 'tolerance'"),
        ("solve brake.py --regressor brake.py", "defines no regressor"),
        ("solve brake.py --regressor-option cells=3", "needs --regressor"),
        ("solve brake.py --regressor grid --regressor-option interpolation=liner", "Did you mean 'linear'"),
        ("solve brake.py --initial missing.npz", "missing.npz"),
        ("solve brake.py --initial brake.py", "that --out wrote"),
        ("solve others.py:Faulty --out s.txt", ".npz"),
        ("solve others.py:Faulty --out nowhere/s.npz", "no folder nowhere"),
        ("solve others.py:Faulty --plot p.doc", ".png"),
        ("solve regulator --out s.csv", "feedback policy"),
        ("evaluate brake.py missing.npz", "missing.npz"),
        ("study brake.py --steps 10", "two different step counts"),
        ("sweep brake.py wieght 1 2", "Did you mean 'weight'"),
        ("sweep brake.py weight 0,5 1,5", "decimals with a point"),
        ("sweep brake.py weight 1 2 --set weight=3", "both swept"),
        ("paper 7", "example1"),
        ("paper 1 --rows 1", "--rows"),
    ],
)
def test_a_mistake_gets_one_line(line, clue, run):
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("socpkit: error: ")
    assert clue in err


@pytest.mark.parametrize(
    ("line", "clue"),
    [
        (f"solve brake.py {SMALL} --set control_lower=-0.5", "'arrêt'"),
        (f"solve wang_liu_3 {SMALL} --solver-option max_iterations=1", "--initial FILE"),
        (f"sweep brake.py control_lower -0.5 -0.1 {SMALL}", "no value of control_lower is feasible"),
    ],
)
def test_a_failed_solve_gets_one_line_and_status_1(line, clue, run):
    status, _, err = run(line)
    assert (status, err.count("\n")) == (1, 1)
    assert clue in err


def test_an_exception_in_the_model_keeps_its_traceback():
    status, _, err = process("solve others.py:Faulty")
    assert status == 1
    assert re.search(r'others\.py", line \d+, in drift\n.*my own key', err)
    assert "KeyError: 'my own key'" in err


def test_a_syntax_error_names_its_line():
    Path("typo.py").write_text("import socpkit\nclass Stock(socpkit.Problem)\n")
    with pytest.raises(SyntaxError) as caught:
        main(["solve", "typo.py"])
    assert (Path(caught.value.filename).name, caught.value.lineno) == ("typo.py", 2)


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("notepad.py", BRAKE.replace("\n", "\r\n").encode("utf-8-sig")),
        ("declared.py", f"# coding: cp1252{BRAKE}".encode("cp1252")),
        ("MODEL.PY", BRAKE.encode()),
        ("model.v2.py", BRAKE.encode()),
        ("json.py", BRAKE.encode()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_model_is_read_however_it_was_saved(name, source, document):
    Path(name).write_bytes(source)
    found = document(f"solve {name}:Brake {SMALL}")
    assert (found["constraint_names"], found["cost"]) == (["arrêt"], pytest.approx(0.75**2 / 2))
    assert sys.modules["json"] is json


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_model_that_python_cannot_decode_is_refused(encoding, run):
    Path("saved.py").write_text(BRAKE, encoding=encoding)
    status, _, err = run("solve saved.py")
    assert status == 2
    assert "saved.py is not UTF-8" in err


def test_a_name_that_the_terminal_cannot_show_is_escaped(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert main(f"solve brake.py {SMALL}".split()) == 0
    assert rb"arr\xeat" in sys.stdout.buffer.getvalue()


FIELDS = """
import numpy as np
from brake import Brake

class Fields(Brake):
    weights, name, file, size = np.ones(2), "plain", None, 1.0

    def __init__(self):
        self.factor = 1.0
        self.product = self.factor * self.size

    def running_cost(self, t, y, u):
        return (2 * self.weights)[0] * self.product * len(self.name) * len(self.file or ".") * u**2 / 10
"""


@pytest.mark.parametrize(
    ("change", "factor"),
    [
        ("weights=[3,1]", 3),
        ("name=my/data.csv", 11 / 5),
        ("name=007", 3 / 5),
        ("name=1,5", 3 / 5),
        ("name=true", 4 / 5),
        ("name='a'", 1 / 5),
        ("file=a.csv", 5),
        ("size=2 --set factor=3", 6),
    ],
)
def test_set_gives_the_model_that_was_meant(change, factor, document):
    Path("fields.py").write_text(FIELDS)
    assert document(f"solve fields.py {SMALL} --set {change}")["cost"] == pytest.approx(factor * 0.75**2)


@pytest.mark.parametrize(
    ("swept", "factors"),
    [("name a.csv,bb.csv", [1, 6 / 5]), ("weights [2,1],[3,1]", [2, 3]), ("size 1 2 --set factor=3", [3, 6])],
)
def test_sweep_gives_the_models_that_were_meant(swept, factors, document):
    Path("fields.py").write_text(FIELDS)
    assert document(f"sweep fields.py {swept} {SMALL}")["costs"] == pytest.approx([0.75**2 * each for each in factors])
