"""Whatever a name holds, it is shown as text: it steers no terminal, and breaks no picture."""

import io
import json
import warnings
from xml.dom import minidom

import attrs
import matplotlib
import numpy as np
import pytest

import socpkit
from socpkit._cli import main
from socpkit._core.errors import warn
from socpkit._core.progress import progress_bar
from socpkit._core.text import one_line

CONTROLS = "\x00\x08\x1b\r\x7f\x85\x9b\u202e\u2066\u200f\u2028\ud800\uffff"
HOSTILE = f"a{CONTROLS}\nforged"
MATHEMATICS = r"$\frac$ \$"


def named(name, count=1):
    class Named(socpkit.Problem):
        horizon = 1.0
        initial_state = np.arange(count) / count
        constraint_upper = 0.5
        path_upper = 2.0
        cost_measure = socpkit.measures.CVaR(0.5)
        state_names = tuple(f"{name}{at}" for at in range(count))
        control_names = constraint_names = path_names = (name,)
        label = "plain"

        def drift(self, t, y, u):
            return u + 0 * y

        def diffusion(self, t, y, u):
            return 0.1

        def running_cost(self, t, y, u):
            return (u - 1) ** 2 + y[:, :1] ** 2

        def terminal_constraint(self, y):
            return y[:, 0]

        def path_constraint(self, t, y, u):
            return y[:, 0]

    return Named()


def assert_inert(text):
    assert not set(text) & set(CONTROLS), ascii(text)
    assert "\nforged" not in text


@pytest.fixture(scope="module")
def solution():
    solved = socpkit.solve(named(HOSTILE), steps=2, paths=200)
    return attrs.evolve(solved, message=HOSTILE, solver=HOSTILE, regressor=HOSTILE, measures=(HOSTILE,) * 3)


def test_ordinary_text_is_left_alone():
    text = "höhe Δ 水 \\alpha $5 می\u200cخواهم"
    assert one_line(text) == text


def test_the_report_of_a_loaded_solution_shows_controls_as_escapes(solution, tmp_path):
    solution.save(tmp_path / "a.npz")
    loaded = socpkit.load(tmp_path / "a.npz")
    for text in (str(loaded), repr(loaded), loaded._repr_html_(), loaded.message):
        assert_inert(text)
    assert r"a\x00\x08\x1b" in str(loaded)
    assert loaded.control_names == (HOSTILE,)


def test_every_other_report_is_inert(solution):
    problem = named(HOSTILE)
    assert_inert(str(socpkit.evaluate(problem, solution, paths=2000)))
    assert_inert(str(socpkit.sweep(problem, "label", [HOSTILE], steps=2, paths=200)))
    assert_inert(str(socpkit.study(problem, steps=[2, 4], paths=200)))


def test_errors_and_warnings_are_inert(solution):
    with pytest.raises(socpkit.OptionError) as raised:
        solution.adjoint(0.0, [0.0])  # it names the solver
    assert_inert(str(raised.value))
    with pytest.warns(socpkit.ConvergenceWarning) as caught:
        warn(HOSTILE)
    assert_inert(str(caught[0].message))


def test_a_csv_file_is_inert_but_keeps_line_feeds(solution, tmp_path):
    solution.to_csv(tmp_path / "a.csv")
    assert_inert((tmp_path / "a.csv").read_text(encoding="utf-8").replace("\n", " "))


def test_the_progress_bar_is_inert():
    with progress_bar(True, HOSTILE) as bar:
        assert_inert(bar.desc)
        bar.set_description_str(HOSTILE, refresh=False)
        assert_inert(bar.desc)


def test_the_command_shows_what_a_file_names_as_text(solution, tmp_path, capsys):
    solution.save(path := tmp_path / "a.npz")
    with np.load(path) as file:
        members = dict(file)
    header = json.loads(members["socpkit"].item()) | {"format": 2, "version": HOSTILE}
    np.savez(path, **members | {"socpkit": np.array(json.dumps(header).encode())})
    assert main(["evaluate", "wang_liu_2", str(path)]) == 2
    assert_inert(printed := capsys.readouterr().err)
    assert r"\x1b" in printed


@pytest.mark.parametrize(("name", "states"), [(HOSTILE, 1), (MATHEMATICS, 2), (HOSTILE[3:6] + "$^$", 12)], ids=ascii)
def test_a_picture_is_saved_whatever_its_names(name, states):
    problem = named(name, states)
    solved = socpkit.solve(problem, steps=2, paths=200)
    for result in (solved, socpkit.sweep(problem, "label", [name], steps=2, paths=200)):
        axes = result.plot(result._layout.new_axes(managed=False))
        with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "constrained_layout not applied")
            np.ravel(axes)[0].figure.savefig(picture := io.BytesIO(), format="svg")
        minidom.parseString(picture.getvalue())
