import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import socpkit
from benchmarks._histories import HistoryBattery
from socpkit import OptionError, ProblemError, Scenarios

DAYS = np.arange(12.0 * 24).reshape(12, 24)
DATES = pd.date_range("2025-03-01", periods=12, freq="D")


def hourly(start="2025-03-01", hours=72, zone=None):
    return pd.Series(np.arange(float(hours)), pd.date_range(start, periods=hours, freq="h", tz=zone))


def idle(t, y):
    return 0.0


def test_a_frame_keeps_its_labels_and_is_copied():
    frame = pd.DataFrame(DAYS.copy(), DATES)
    days = Scenarios(frame)
    frame.iloc[0, 0] = -1
    assert np.array_equal(days.shocks[..., 0], DAYS) and not days.shocks.flags.writeable
    assert days[days.labels >= "2025-03-11"].labels.equals(DATES[10:])
    assert days[3].labels[0] == DATES[3] and len(list(days)) == 12
    assert pickle.loads(pickle.dumps(days)).labels.equals(DATES)


def test_several_quantities_may_come_as_a_dict_an_array_or_two_levels_of_columns():
    frames = {"price": pd.DataFrame(DAYS, DATES), "load": pd.DataFrame(-DAYS, DATES)}
    expected = np.stack([DAYS, -DAYS], axis=2)
    for given in (frames, expected, pd.concat(frames, axis=1)):
        assert np.array_equal(Scenarios(given).shocks, expected)


def test_a_value_that_is_seen_in_time_starts_its_state_and_moves_one_stage_up():
    both = Scenarios(np.array([[[1, 10], [2, 20], [3, 30]]]), {"level": 5}).seen_as(None, "price")
    assert both.shocks[0].tolist() == [[1, 20], [2, 30], [3, 30]]
    assert both.initial_states.tolist() == [[5, 10]]


def test_initial_states_are_matched_by_name_and_by_label():
    starts = pd.DataFrame({"price": np.arange(12.0), "level": np.linspace(0, 4, 12)}, DATES)
    days = Scenarios(pd.DataFrame(DAYS, DATES), starts.iloc[::-1])
    run = socpkit.simulate(HistoryBattery(days), idle)
    assert np.array_equal(run.states[0], starts[["level", "price"]])
    assert np.array_equal(run.states[1:, :, 1], DAYS.T) and run.labels.equals(DATES)


def with_gap():
    frame = pd.DataFrame(DAYS.copy(), DATES)
    frame.iloc[4, 7] = np.nan
    return frame


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([[[1, 2, 3], [1, 2], [4, 5, 6]]], "ragged: history 1 has 2 stages, where most have 3"),
        ([with_gap()], r"gap .* stage 7 of the history 2025-03-05, and 1 of its 12"),
        ([with_gap().astype("Float64")], "gap"),
        ([np.ma.masked_equal(DAYS, 30)], "stage 6 of the history 1"),
        ([DAYS.ravel()], "from_series"),
        ([np.zeros((0, 24))], "shape"),
        ([pd.DataFrame(DAYS, DATES).reset_index()], "column 'index' does not.*set_index"),
        ([[["a", "b"]]], "table of numbers"),
        ([pd.DataFrame(DAYS, columns=sorted(f"H{hour}" for hour in range(24)))], "sorted as text"),
        ([{"a": DAYS, "b": DAYS[1:]}], "differ in their histories"),
        ([{"a": pd.DataFrame(DAYS), "b": pd.DataFrame(DAYS, columns=range(1, 25))}], "stages: one has 0 where"),
        ([socpkit.Table([0, 1], [2, 3])], "from_series"),
        ([{"monday": [1, 2], "tuesday": [3, 4]}], "If its entries are the histories"),
        ([[pd.DataFrame(DAYS)] * 2], "pass a dict"),
        ([DAYS, [0.0, 1.0]], "a row for each of the 12 histories"),
        ([DAYS, {"price": [np.nan] * 12}], "initial_states has a gap"),
        ([pd.DataFrame(DAYS, DATES), pd.Series(1.0, DATES + pd.Timedelta(days=1))], "label their histories"),
    ],
)
def test_faulty_histories_get_an_error_that_names_the_fault(arguments, message):
    with pytest.raises(ProblemError, match=message):
        Scenarios(*arguments)


def battery_with(**settings):
    return type("Changed", (HistoryBattery,), settings)(Scenarios(DAYS))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (HistoryBattery(Scenarios(DAYS).seen_as("cost")), r"'cost', but .* \['level', 'price'\]"),
        (HistoryBattery(Scenarios(DAYS, np.zeros((12, 3)))), "3 column"),
        (HistoryBattery(Scenarios(DAYS, {"level": 5})), "level"),
        (HistoryBattery(Scenarios(DAYS[:, :23])), "23 stage.* horizon is 24"),
        (HistoryBattery(Scenarios(DAYS.T)), "transpose"),
        (HistoryBattery(Scenarios(DAYS[:9])), "too few histories .* 9, where it takes at least 10"),
        (HistoryBattery([Scenarios(DAYS), stats.norm()]), "whole of the setting shock"),
        (HistoryBattery(pd.DataFrame(DAYS)), "socpkit.Scenarios"),
        (battery_with(horizon=np.inf), "no end"),
        (battery_with(shock_probabilities=lambda self, t, y, u: 1.0), "Remove shock_probabilities"),
        (type("Continuous", (socpkit.problems.Regulator,), {"shock": Scenarios(DAYS)})(), "DiscreteTimeProblem"),
    ],
)
def test_a_problem_that_does_not_suit_its_histories_is_refused(problem, message):
    with pytest.raises(ProblemError, match=message):
        socpkit.solve(problem)


@pytest.mark.parametrize("use", [lambda days: days.seen_as("a", "b"), lambda days: days["2025"], lambda days: days[:0]])
def test_a_bad_pick_or_name_is_refused(use):
    with pytest.raises(OptionError):
        use(Scenarios(DAYS))


def test_a_series_a_table_and_an_array_are_cut_alike():
    series = hourly()
    shuffled = series.sample(frac=1, random_state=0)
    for given in (series, shuffled, series.to_period("h"), socpkit.Table.from_series(series, unit="d")):
        days = Scenarios.from_series(given, 24)
        assert np.array_equal(days.shocks.ravel(), series) and list(days.labels) == list(DATES[:3])
    assert np.array_equal(Scenarios.from_series(series.to_numpy(), 24).shocks.ravel(), series)


def test_days_begin_at_midnight_or_at_the_given_start():
    series = hourly("2025-03-01 05:00")
    assert Scenarios.from_series(series, 24, incomplete="drop").shocks[:, 0, 0].tolist() == [19, 43]
    gas_days = Scenarios.from_series(series, 24, start="2025-03-01 06:00", incomplete="drop")
    assert gas_days.shocks[:, 0, 0].tolist() == [1, 25] and gas_days.labels[1] == pd.Timestamp("2025-03-02 06:00")


@pytest.mark.parametrize("as_table", [False, True])
def test_a_stage_keeps_its_hour_when_the_clocks_change(as_table):
    series = hourly("2025-01-01", 8760, "Europe/Berlin")
    series[:] = series.index.hour
    given = socpkit.Table.from_series(series, unit="h", zone="Europe/Berlin") if as_table else series
    with pytest.raises(ProblemError, match=r'no value at 2025-03-30 02:00.* 2 of the 365 .*incomplete="drop"'):
        Scenarios.from_series(given, 24)
    days = Scenarios.from_series(given, 24, incomplete="drop")
    assert len(days) == 363 and (days.shocks[..., 0] == np.arange(24)).all()


@pytest.mark.parametrize("frequency", ["MS", "B", "W"])
def test_months_working_days_and_weeks_are_cut_by_their_rows(frequency):
    series = pd.Series(np.arange(60.0), pd.date_range("2020-01-01", periods=60, freq=frequency))
    cut = Scenarios.from_series(series, 12)
    assert np.array_equal(cut.shocks.ravel(), series) and list(cut.labels) == list(series.index[::12])


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (hourly().drop(pd.Timestamp("2025-03-02 07:00")), "no value at 2025-03-02 07:00"),
        (hourly().where(hourly() != 50), "no value at 2025-03-03 02:00"),
        (pd.concat([hourly(), hourly()[30:31]]), "two values at 2025-03-02 06:00"),
        (pd.concat([hourly(), hourly("2025-03-02 06:20", 1)]), "not evenly spaced"),
        (hourly().rename(str), "to_datetime"),
        (hourly().reset_index(drop=True).drop(30), "no value at row or time 30"),
        (hourly().set_axis(pd.to_timedelta(range(72), "h")).drop(pd.Timedelta(hours=5)), "no value"),
        (hourly().set_axis(pd.MultiIndex.from_product([range(3), range(24)])), "one index"),
        (pd.Series(1.0, pd.date_range("2020-01-01", periods=49, freq="MS")).drop("2021-03-01"), "value at 2021-03-01"),
        (pd.Series(1.0, pd.bdate_range("2025-01-06", periods=49)).drop("2025-01-14"), "no value at 2025-01-14"),
        (np.arange(50.0), "1 of the 3 histories"),
    ],
)
def test_a_series_with_a_gap_is_not_cut_in_silence(series, message):
    with pytest.raises(ProblemError, match=message):
        Scenarios.from_series(series, 24)


def test_a_file_whose_offsets_change_needs_its_zone(tmp_path):
    hourly("2025-03-28", 120, "Europe/Berlin").rename("price").to_csv(tmp_path / "prices.csv", index_label="time")
    table = pickle.loads(pickle.dumps(socpkit.Table.from_csv(tmp_path / "prices.csv", unit="h")))
    with pytest.raises(ProblemError, match="names no time zone"):
        Scenarios.from_series(table, 24)


def test_a_start_is_read_on_the_series_own_clock_and_calendar():
    days = Scenarios.from_series(hourly(zone="Europe/Berlin"), 24, start="2025-03-01 05:00+00:00", incomplete="drop")
    assert days.shocks[0, 0, 0] == 6
    months = pd.Series(np.arange(33.0), pd.date_range("2000-01-01", periods=33, freq="MS"))
    assert Scenarios.from_series(months, 12, start="2000-10-01").shocks[:, 0, 0].tolist() == [9, 21]


@pytest.mark.parametrize(("frequency", "stages", "days_off"), [("W", 52, 4), ("D", 365, 0)])
def test_years_of_weeks_or_days_keep_their_season(frequency, stages, days_off):
    dates = pd.date_range("1960-01-10", "2020-01-09", freq=frequency)
    years = Scenarios.from_series(pd.Series(dates.day_of_year, dates), stages, incomplete="drop")
    assert len(years) >= 59 and np.abs(years.shocks[:, 0, 0] - 10).max() <= days_off


def test_dropping_most_of_a_series_gives_a_warning_that_names_its_step():
    quarters = pd.Series(1.0, pd.date_range("2025-03-04", periods=192, freq="15min"))
    with pytest.warns(UserWarning, match=r"12 of the 20 .* 24 stages of 15 minute"):
        Scenarios.from_series(pd.concat([hourly(), quarters]), 24, incomplete="drop")


def test_named_columns_cannot_be_swapped():
    ordered, swapped = (Scenarios(dict.fromkeys(names, DAYS)) for names in (["price", "load"], ["load", "price"]))
    with pytest.raises(OptionError, match="would make 'load' the state 'price'"):
        swapped.seen_as("price", None)
    with pytest.raises(ProblemError, match="Put them in that order"):
        socpkit.backtest(HistoryBattery(ordered), idle, swapped)
