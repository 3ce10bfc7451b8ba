"""A field that holds a table can be set to a file or a constant."""

import dataclasses
import json
import pickle
from pathlib import Path

import pytest
from oracles import Steered

import socpkit
from socpkit import OptionError, ProblemError, Table
from socpkit._cli import main
from socpkit._cli._values import FieldText
from socpkit._tables.options import Options
from socpkit.problems._field_types import convert_field_value

FLAT = Table([0], [1])
SMALL = ["--steps", "4", "--paths", "8", "--engine", "numpy", "--json"]


@dataclasses.dataclass(frozen=True)
class Buyer(Steered):
    """The least cost is the integral of the price."""

    price: Table = FLAT

    horizon = 2.0

    def running_cost(self, t, y, u):
        return (u - 1) ** 2 + self.price(t)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("hour,cost\n0,3\n")
    Path("2 b.csv").write_text("hour;cost\n0;1,250\n")
    Path("old.csv").write_text("load,price,day\n9,1,2026-04-13\n9,,2026-04-14\n")
    Path("new.csv").write_text("DAY;Price;load\n13.05.2026;1,5;7\n14.05.2026;;7\n15.05.2026;3,5;7\n")


def test_a_file_is_read_as_the_old_one_was():
    old = Table.from_csv("old.csv", time="day", values="price", unit="h", kind="linear", gaps="fill")
    expected = Table(["2026-05-13", "2026-05-14", "2026-05-15"], [1.5, 2.5, 3.5], "linear", unit="h")
    for new in ("new.csv", Path("new.csv"), FieldText("new.csv"), FieldText("'new.csv'")):
        assert convert_field_value("price", old, new) == expected
    assert convert_field_value("price", convert_field_value("price", old, 5), "new.csv") == expected


def test_a_table_made_in_code_takes_a_file_of_its_own_shape():
    assert convert_field_value("price", Table([0], [[1]], "linear"), "a.csv") == Table([0], [[3]], "linear")
    with pytest.raises(ProblemError, match=r"2 columns of values, but price has 1.*values="):
        convert_field_value("price", FLAT, "new.csv:unit=d:gaps=0")


def test_options_follow_the_name_and_hold_for_that_file_alone():
    typed = FieldText("new.csv:time=0:values=load,price:unit=d:gaps=0:origin=2026-05-12T12:00:delimiter=;:sort=true")
    table = convert_field_value("price", Table([0], [[1, 2]]), typed)
    assert (table.times.tolist(), table.values.tolist()) == ([0.5, 1.5, 2.5], [[7, 1.5], [7, 0], [7, 3.5]])
    with pytest.raises(ProblemError, match="ambiguous"):
        convert_field_value("price", convert_field_value("price", FLAT, "2 b.csv:decimal=,"), "2 b.csv")


def test_labels_periods_and_conditions_can_be_typed():
    Path("c.csv").write_text("day,n,area,type,cost\n2026-04-13,1,N,a,1\n2026-04-13,1,S,a,2\n2026-04-13,2,S,a,3\n")
    typed = "c.csv:time=day,n:unit=h:where=area=S,type=a,b"
    assert convert_field_value("price", FLAT, FieldText(typed + ":periods=30min")).times.tolist() == [0, 0.5]
    assert convert_field_value("price", FLAT, FieldText(typed + ":label=end")).values.tolist() == [2, 3]
    with pytest.raises(ProblemError, match=r"price=c\.csv:where=area=N$"):
        convert_field_value("price", FLAT, FieldText("c.csv:time=day,n:unit=h:periods=1h"))
    old = Table.from_csv("c.csv", time=["day", "n"], unit="h", periods="1h", where={"area": "S"})
    assert convert_field_value("price", old, "c.csv") == old


def test_a_table_pickled_without_the_newer_options_still_takes_a_file(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Options, "__getstate__", lambda _: {"time": "hour", "values": "cost", "kind": "step"})
        saved = pickle.dumps(FLAT)
    assert convert_field_value("price", pickle.loads(saved), "a.csv") == Table([0], [3])


def test_numbers_give_a_constant_table():
    assert convert_field_value("price", FLAT, FieldText("2.5")) == Table([0], [2.5])
    assert convert_field_value("price", Table([0], [[1, 2]]), 4) == Table([0], [[4, 4]])
    assert convert_field_value("price", Table([0], [[1, 2]]), FieldText("[4,5]")) == Table([0], [[4, 5]])
    assert convert_field_value("price", FLAT, FieldText("None")) is None


@pytest.mark.parametrize(
    ("typed", "words"),
    [("0,5", "ambiguous"), ("[1,2]", "a table"), ("nan", "finite"), ("true", "a table"), ("a.csv:gap=0", "'gaps'")],
)
def test_other_values_are_refused(typed, words):
    with pytest.raises(OptionError, match=words):
        convert_field_value("price", FLAT, FieldText(typed))


def test_a_sweep_goes_over_files():
    result = socpkit.sweep(Buyer(), "price", ["a.csv", Path("a.csv"), 5], steps=4, paths=8, engine="numpy")
    assert result.costs == pytest.approx([6, 6, 10])


def test_the_command_line_points_a_table_at_a_file(capsys):
    assert main(["solve", f"{__file__}:Buyer", "--set", "price=2 b.csv:decimal=,", *SMALL]) == 0
    assert json.loads(capsys.readouterr().out)["cost"] == pytest.approx(2.5)
    assert main(["sweep", f"{__file__}:Buyer", "price", "5,a.csv", *SMALL]) == 0
    assert json.loads(capsys.readouterr().out)["costs"] == pytest.approx([10, 6])


@pytest.mark.parametrize(("file", "words"), [("2 b.csv", "price=2 b.csv:decimal=."), ("gone.csv", "Cannot read")])
def test_the_command_line_tells_the_cure(capsys, file, words):
    assert main(["solve", f"{__file__}:Buyer", "--set", f"price={file}"]) == 2
    assert words in capsys.readouterr().err
