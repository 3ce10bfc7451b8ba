"""The library's problems refuse a bad field by name, before any model code meets it."""

import attrs
import numpy as np
import pytest

import socpkit
from socpkit import problems
from socpkit._cli import main
from socpkit._storage.foreign import unpickled

pytestmark = pytest.mark.usefixtures("each_engine")

FIELDS = [
    pytest.param(cls, field, id=f"{cls.__name__}.{field.name}")
    for cls in map(vars(problems).get, problems.__all__)
    if issubclass(cls, socpkit.Problem) and attrs.has(cls)
    for field in attrs.fields(cls)
    if field.name not in ("feedback", "price")  # a setting, which every solve checks, and a table
]


@pytest.mark.parametrize(("cls", "field"), FIELDS)
def test_every_field_refuses_what_is_no_number(cls, field):
    wrong = ["1", [1, 2], True, 1j, np.nan, -np.inf] + [None] * (field.default is not None)
    for value in wrong:
        with pytest.raises(socpkit.ProblemError, match=f"^{field.name} must be .* leave it at {field.default}"):
            cls(**{field.name: value})


@pytest.mark.parametrize(
    ("name", "field", "good", "bad"),
    [
        ("wang_liu_1", "dim", np.int64(1), 0),
        ("log_cost", "dim", 2, 2.0),
        ("wang_liu_1", "horizon", 2, 0),
        ("wang_liu_2", "delta", None, np.nan),
        ("wang_liu_3", "alpha", np.float32(0), np.inf),
        ("wang_liu_4", "alpha", 1, 0),
        ("double_integrator", "limit", np.inf, None),
        ("regulator", "penalty", 1, 0),
        ("mean_variance", "volatility", 1, 0),
        ("merton", "power", -1, 0),
        ("merton", "power", 0.5, 1),
        ("merton", "bequest", 0, -1),
        ("battery", "capacity", 1, 0),
    ],
)
def test_the_edges_of_a_range(name, field, good, bad):
    assert getattr(socpkit.create("problems", name, **{field: good}), field) is good
    with pytest.raises(socpkit.ProblemError, match=field):
        socpkit.create("problems", name, **{field: bad})


@pytest.mark.parametrize(
    ("name", "change"), [("wang_liu_1", "dim=2.5"), ("wang_liu_3", "alpha=None"), ("regulator", "feedback=2")]
)
def test_the_command_line_tells_it_in_one_line(name, change, capsys):
    assert main(["solve", name, "--set", change]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{change.partition('=')[0]} must be" in line


@pytest.mark.parametrize("name", ["Tariff", "CrashPortfolio", "Heat"])
def test_an_old_pickle_finds_a_problem_that_has_moved(name):
    pickled = f"(csocpkit.problems._library.wider\n{name}\nl.".encode()
    assert unpickled("old.npz", np.frombuffer(pickled, dtype=np.uint8)) == [getattr(problems, name)]
