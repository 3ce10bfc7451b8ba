import csv
from xml.etree import ElementTree

import numpy as np
import pytest

import socpkit
from socpkit.solvers import QuasiNewton

SMALL = {"steps": 2, "paths": 20}
NAMES = ("<b>at most</b>", "R&D", '"exactly"', "between")


class Four(socpkit.Problem):
    """Four separate states, each of which costs u² / 2 to move by u. So a multiplier is minus the move."""

    horizon = 1.0
    initial_state = np.zeros(4)
    control_dim = 4
    constraint_lower = (-np.inf, 2, 3, -1)
    constraint_upper = (-1, np.inf, 3, 4)
    constraint_names = NAMES
    control_names = ("=1+1", "a,b", "<i>", "two\nlines")

    def drift(self, t, y, u):
        return u

    def diffusion(self, t, y, u):
        return 0.1

    def running_cost(self, t, y, u):
        return (u**2).sum(axis=1) / 2

    def terminal_constraint(self, y):
        return y


@pytest.fixture(scope="module")
def solution():
    return socpkit.solve(Four, **SMALL)


def page(result):
    return ElementTree.fromstring(result._repr_html_().replace("<br>", "\n"))


def test_a_solution_reports_status_cost_and_each_constraint(solution):
    header, *rows = ([cell.text for cell in row] for row in page(solution).iter("tr"))
    assert header == ["constraint", "value", "bound", "slack", "multiplier"]
    names, values, bounds, slacks, multipliers = zip(*rows, strict=True)
    assert (names, bounds, slacks) == (NAMES, ("<= -1", ">= 2", "= 3", "[-1, 4]"), ("0", "0", "0", "1"))
    assert np.array([values, multipliers], float) == pytest.approx(np.array([[-1, 2, 3, 0], [1, -2, -3, 0]]), abs=1e-5)

    lines = str(solution).splitlines()
    assert lines[0].startswith("status  converged")
    assert lines[2] == "cost    7"
    assert [line.split() for line in lines[4:]] == [" ".join(row).split() for row in (header, *rows)]


def test_a_failure_reports_its_remedy():
    with pytest.warns(socpkit.ConvergenceWarning):
        solution = socpkit.solve("rayleigh", QuasiNewton(max_iterations=1), steps=20)
    assert "Raise max_iterations" in str(solution)
    assert "multiplier" not in str(solution)


def test_a_broken_bound_has_negative_slack():
    class Weak(Four):
        control_lower = -0.75

    with pytest.raises(socpkit.InfeasibleError) as caught:
        socpkit.solve(Weak, **SMALL)
    report = page(caught.value.solution)
    assert "infeasible" in report[0].text
    assert float(report.findall("table/tr")[1][3].text) <= -0.25


@pytest.mark.parametrize(
    "make",
    [
        lambda solution: solution,
        lambda solution: socpkit.evaluate(Four, solution, paths=20),
        lambda solution: socpkit.assess(Four, solution, seeds=1, fresh_paths=20),
        lambda solution: socpkit.study(Four, steps=[1, 2], paths=20),
        lambda solution: socpkit.sweep(Four, "horizon", [1, 2], **SMALL),
    ],
    ids=["solution", "evaluation", "assessment", "study", "sweep"],
)
def test_names_stay_text_in_html(make, solution):
    result = make(solution)
    report = page(result)
    assert {element.tag for element in report.iter()} == {"div", "p", "table", "tr", "th", "td"}
    for name in NAMES[:3]:
        assert name in "".join(report.itertext())
        assert name in str(result)


def test_names_stay_text_in_csv(solution, tmp_path):
    solution.to_csv(tmp_path / "s.csv")
    with open(tmp_path / "s.csv", newline="", encoding="utf-8") as file:
        assert next(csv.reader(file))[2:] == ["'=1+1", "a,b", "<i>", "two\nlines"]
