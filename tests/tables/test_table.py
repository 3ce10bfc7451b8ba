"""A table as a function of time, made in code or from pandas."""

import copy
import dataclasses
import datetime as dt
import pickle
import subprocess
import sys
from pathlib import Path
from zoneinfo import ZoneInfo

import attrs
import numpy as np
import pandas as pd
import pytest

from socpkit import OptionError, ProblemError, Table
from socpkit._tables.table import record_table_calls

BERLIN = ZoneInfo("Europe/Berlin")
DAY = dt.datetime(2026, 4, 13)


@pytest.mark.parametrize(
    ("kind", "expected"), [("step", [10, 10, 10, 20, 20, 60, 60]), ("linear", [10, 10, 15, 20, 30, 60, 60])]
)
@pytest.mark.parametrize("scale", [1.0, np.array([1.0, -2.0])])
def test_rows_hold_or_are_joined_and_the_ends_hold_outward(kind, expected, scale):
    table = Table([0, 1, 5], np.multiply.outer([10, 20, 60], scale), kind)
    times, expected = [-1.0, 0.0, 0.5, 1.0, 2.0, 5.0, np.inf], np.multiply.outer(expected, scale)
    assert np.array_equal([table(t) for t in times], expected)
    assert np.array_equal(table(times), expected)
    assert np.array_equal(table(np.array(times)[:, None]), expected[:, None])


@pytest.mark.parametrize("kind", ["step", "linear"])
@pytest.mark.parametrize("t", [0.5, 1, np.float64(0.5), np.float32(0.5), np.int64(1), np.array(0.5)])
def test_one_time_gives_a_python_float(kind, t):
    assert type(Table([0, 2], [3, 3], kind)(t)) is float
    assert Table([0], [3], kind)(t) == 3


def test_nothing_that_goes_in_or_comes_out_can_change_a_table():
    values = np.array([[1.0, 2.0], [3.0, 4.0]])
    table = Table([0, 1], values)
    values[:] = table(0.0)[:] = table([0.0])[:] = table(np.array(0.0))[:] = 9
    assert table.values.tolist() == [[1, 2], [3, 4]]
    for array in (table.times, table.values):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 9
    with pytest.raises(AttributeError):
        table.kind = "linear"


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy, lambda table: pickle.loads(pickle.dumps(table))])
def test_a_copy_is_equal_and_as_safe(copied):
    table = Table(["2026-04-13", "2026-04-14"], [1, 2], "linear", unit="h", zone="Europe/Berlin")
    twin = copied(table)
    assert (twin, hash(twin), twin(12.0), twin.values.flags.writeable) == (table, hash(table), 1.5, False)
    assert repr(twin) == "Table(linear, values (2,), t from 0 to 24 h since 2026-04-13 00:00:00+02:00)"
    assert twin != Table([0, 24], [1, 2], "linear")


@pytest.mark.parametrize("decorate", [dataclasses.dataclass(frozen=True), attrs.frozen])
def test_a_table_can_be_the_default_of_a_field(decorate):
    table = Table([0], [1])

    @decorate
    class Holder:
        price: Table = table

    assert {Holder(): 1}[Holder()] == Holder().price(0.0)


def test_the_tables_that_are_called_are_recorded():
    first, second, idle = (Table([0], [1]) for _ in range(3))
    with record_table_calls() as read:
        first(0.0), second([0.0])
    idle(0.0)
    assert list(read) == [id(first), id(second)]


@pytest.mark.parametrize(
    ("times", "origin"),
    [
        ([DAY, DAY + dt.timedelta(1)], DAY),
        ([dt.date(2026, 4, 13), dt.date(2026, 4, 14)], DAY),
        (["13 April 2026", "14 April 2026"], DAY),
        ([np.datetime64("2026-04-13"), DAY + dt.timedelta(1)], DAY),
        (np.array(["2026-04-13", "2026-04-14"], "M8[D]"), DAY),
        (np.array(["2026-04-13", "2026-04-14"], "M8[ns]"), DAY),
        ([20260413, 20260414], DAY),
        (pd.date_range(DAY, periods=2), DAY),
        (list(pd.date_range(DAY, periods=2)), DAY),
        (pd.Series(pd.date_range(DAY, periods=2, tz="UTC"), index=[7, 3]), DAY.replace(tzinfo=dt.UTC)),
        (pd.period_range(DAY, periods=2, freq="D"), DAY),
        (list(pd.period_range(DAY, periods=2, freq="D")), DAY),
        ([dt.timedelta(0), dt.timedelta(1)], None),
        (np.array([0, 1], "m8[D]"), None),
        (pd.to_timedelta([0, 1], unit="D"), None),
        (["00:00", "24:00"], None),
        (pd.Series([0, 24], index=[7, 3], dtype="Int64"), None),
    ],
)
def test_every_kind_of_time_becomes_model_time(times, origin):
    for table in (Table(times, [1, 2], unit="hours"), Table.from_series(pd.Series([1, 2], times), unit="h")):
        assert (table.times.tolist(), table.origin, table.unit) == ([0, 24], origin, "h")


@pytest.mark.parametrize("origin", ["2026-04-12", "12 Apr 2026", dt.date(2026, 4, 12), np.datetime64("2026-04-12")])
def test_the_origin_is_the_date_of_time_zero(origin):
    table = Table([DAY], [1], unit="d", origin=origin)
    assert (table.times.tolist(), table.origin) == ([1], dt.datetime(2026, 4, 12))


def test_clock_times_count_from_midnight_or_from_the_origin():
    assert Table([dt.time(6), dt.time(7, 30)], [1, 2], unit="h").times.tolist() == [6, 7.5]
    assert Table(["06:00", "07:30"], [1, 2], unit="h", origin="2026-04-13 06:00").times.tolist() == [0, 1.5]


@pytest.mark.parametrize("convert", [lambda index: index, lambda index: list(index.to_pydatetime())])
def test_time_runs_evenly_across_a_change_of_the_clocks(convert):
    index = convert(pd.date_range("2026-10-25", periods=5, freq="h", tz=BERLIN))
    assert Table(index, range(5), unit="h").times.tolist() == [0, 1, 2, 3, 4]
    assert Table(index, range(5), unit="h", origin="2026-10-25 01:00").times.tolist() == [-1, 0, 1, 2, 3]


def test_origins_are_equal_for_one_instant_even_in_a_repeated_hour():
    local = dt.datetime(2026, 10, 25, 2, 30, tzinfo=BERLIN, fold=1)
    dates = (local, local.astimezone(dt.UTC), local.replace(fold=0), local.replace(tzinfo=None))
    first, *others = (Table([date], [1], unit="h").origin for date in dates)
    assert [first == other for other in others] == [True, False, False]


def test_a_frame_gives_columns_and_its_gaps_can_be_filled():
    frame = pd.DataFrame({"a": [1.0, np.nan, 4.0], "b": pd.array([2, None, 8], "Int64")}, index=[0, 1, 3])
    assert Table.from_series(frame, gaps="fill").values.tolist() == [[1, 2], [1, 2], [4, 8]]
    assert Table.from_series(frame, gaps="fill", kind="linear")(1.0).tolist() == [2, 4]
    with pytest.raises(ProblemError, match=r"row 1, column 'a'.*gaps="):
        Table.from_series(frame)


@pytest.mark.parametrize(
    ("times", "values", "words"),
    [
        ([], [], "at least one row"),
        (0, 1, "list or an array"),
        ([0, 1], [1], r"not \(2,\) and \(1,\)"),
        ([[0, 1]], [1], "one time for each row"),
        ([0, 1], [[1], [1, 2]], "unequal length"),
        ([0, np.nan], [1, 2], "row 1.*not a time"),
        ([DAY, None], [1, 2], "row 1.*not a time"),
        ([DAY, pd.NaT], [1, 2], "row 1.*not a time"),
        (pd.DatetimeIndex([DAY, None], tz="UTC"), [1, 2], "row 1.*not a time"),
        ([DAY, 1.0], [1, 2], "row 1.*not a date"),
        ([DAY, DAY.replace(tzinfo=dt.UTC)], [1, 2], "row 0.*zone="),
        ([0, 1, 1], [1, 2, 3], "row 2.*repeats="),
        ([0, 2, 1, 3], [1, 2, 3, 4], "row 2.*sort=True"),
        ([0, 1], [1, None], "row 1.*gaps="),
        ([0, 1], np.ma.array([1, 2], mask=[0, 1]), "row 1.*gaps="),
        ([0, 1], [1, np.inf], "row 1.*not finite"),
        ([0, 1], [1, "x"], "row 1.*not a number"),
        ([0], [1j], "not a number"),
        ([0], np.array([DAY], "M8[ns]"), "not a number"),
    ],
)
def test_bad_rows_are_refused(times, values, words):
    with pytest.raises(ProblemError, match=words):
        Table(times, values, unit="h")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Table([DAY], [1]), 'unit="h"'),
        (lambda: Table([0], [1], "cubic"), "step, linear"),
        (lambda: Table([0], [1], unit="m"), "Unknown unit"),
        (lambda: Table([0], [1], unit="ms"), "Unknown unit"),
        (lambda: Table([0], [1], zone="Berlin"), "Europe/Berlin"),
        (lambda: Table([0], [1], gaps="skip"), "gaps must"),
        (lambda: Table([DAY], [1], unit="h", origin="03/04/2026"), "unambiguous"),
        (lambda: Table([DAY], [1], unit="h", origin=5), "origin must"),
        (lambda: Table([DAY], [1], unit="h", origin="2026-04-13T00:00Z"), "zone="),
        (lambda: Table(["2026-04-13T00:00Z"], [1], unit="h", origin=DAY), "zone="),
        (lambda: Table([0], [1])(DAY), "model's time"),
        (lambda: Table.from_series([1, 2]), "pandas Series"),
        (lambda: Table.from_csv(3), "path must"),
        (lambda: Table.from_csv("a.csv", units="h"), "Did you mean 'unit'"),
        (lambda: Table.from_csv("a.csv", values=[]), "values must"),
        (lambda: Table.from_csv("a.csv", label="right"), "start, end"),
        *((lambda bad=bad: Table.from_csv("a.csv", periods=bad), "periods must") for bad in (30, "7min", "0h", "2d")),
        *((lambda bad=bad: Table.from_csv("a.csv", where=bad), "where must") for bad in ("DK2", {"a": []}, {-1: 2})),
        (lambda: Table.from_csv("a.csv", decimal="comma"), "decimal must"),
        (lambda: Table.from_csv("a.csv", delimiter="||"), "delimiter must"),
        (lambda: Table.from_csv("a.csv", encoding="windows"), "Unknown encoding"),
    ],
)
def test_bad_arguments_are_refused(call, words):
    with pytest.raises(OptionError, match=words):
        call()


def test_a_table_needs_no_pandas():
    code = "import socpkit, sys; socpkit.Table(['07:30'], [1], unit='h'); assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
