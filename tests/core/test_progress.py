"""Long work shows how far it has got, and only when it is wanted."""

import pytest
from tqdm import std

import socpkit
from benchmarks._decisions import HydroThermal


@pytest.fixture(autouse=True)
def slow_clock(monkeypatch):
    """Let a second pass between any two readings of the bar's clock, so that every change is drawn."""
    seconds = iter(range(10**9))
    monkeypatch.setattr(std, "time", lambda: float(next(seconds)))


def test_one_iteration_of_dynamic_programming_shows_its_stages(capsys):
    solution = socpkit.solve(HydroThermal(), progress=True)
    assert "dynamic_programming, backward stage 2/3" in capsys.readouterr().err
    socpkit.lower_bound(HydroThermal(), solution, paths=64, progress=True)
    assert "lower_bound, " in capsys.readouterr().err


@pytest.mark.parametrize("progress", [True, False, None])
def test_an_evaluation_shows_its_blocks_on_request(progress, capsys):
    socpkit.evaluate("wang_liu_3", lambda t, y: 0.0, steps=4, paths=20_000, progress=progress)
    shown = capsys.readouterr().err
    assert "evaluate, block of paths 2/3" in shown if progress else shown == ""
