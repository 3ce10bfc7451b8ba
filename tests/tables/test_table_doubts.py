"""A file that could be misread is read rightly, or refused with a cure that works."""

import datetime as dt
import itertools
import random
import re
from zoneinfo import ZoneInfo

import pytest

from socpkit import ProblemError, Table

DAY = range(1, 25)
END = {"label": "end"}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.csv").write_text(content, encoding="utf-8")
        return Table.from_csv(tmp_path / "a.csv", **{"unit": "h"} | options)

    return read


def rows(*cells, heading="time"):
    return f"{heading};price\n" + "".join(f"{cell};{row}\n" for row, cell in enumerate(cells))


def numbered(*numbers, heading="day;n"):
    return rows(*(f"2026-04-13;{number}" for number in numbers), heading=heading)


def daily(clock):
    return rows(*(f"2026-01-{day} {clock}" for day in (13, 14, 15)))


@pytest.mark.parametrize(
    ("content", "options", "place", "cure", "times"),
    [
        *(
            (rows("03:00", "04:00", heading=name), {}, "row 2.*'03:00'", cure, times)
            for name in (
                "Hour Ending",
                "HE",
                "IntervalEnd",
                "period_end",
                "INTERVALENDTIME_GMT",
                "Datum bis",
                "valid_to_utc",
            )
            for cure, times in [(END, [2, 3]), ({"label": "start"}, [3, 4])]
        ),
        ("Hour Ending;price\nhh:mm;EUR\n01:00;1\n02:00;2\n", {}, "row 3.*'01:00'", END, [0, 1]),
        (
            rows("2026-04-13 01:00;EST", "2026-04-13 02:00;EST", heading="end;zone"),
            {"time": [0, 1]},
            "row 2",
            END,
            [0, 1],
        ),
        (rows("22.00", "6.00"), {"origin": "2026-04-13 22:00"}, "row 2.*'22.00'", {"dates": "clock"}, [0, 8]),
        (numbered(0, 1), {}, "row 3", {"time": ["day", "n"]}, [0, 1]),
        (rows(7, 22, 24, heading="until"), {}, "row 2.*'7'", END, [0, 7, 22]),
        (rows(*DAY, heading="Stunde"), {"unit": None}, "row 25.*'24'", END, range(24)),
        (rows(*(f"{hour}:00" for hour in DAY)), {}, "row 25.*'24:00'", END, range(24)),
        (rows("2026-04-13 23:00", "2026-04-13 24:00"), {"origin": "2026-04-13"}, "row 3.*24:00", END, [22, 23]),
        (numbered(*DAY), {"time": [0, 1], "origin": "2026-04-13"}, "row 2.*'1'", END, range(24)),
        (numbered(*DAY), {"time": [0, 1], "origin": "2026-04-13"}, "row 2.*'1'", {"periods": "1h"}, range(24)),
        (numbered(*range(1, 49)), {"time": [0, 1]}, "row 2.*'1'", {"periods": "30min"}, [n / 2 for n in range(48)]),
        (
            rows("2026-04-13 00:30", "2026-04-13 01:00", "2026-04-13 01:30", "2026-04-14 00:00"),
            {},
            "row 5.*'2026-04-14 00:00'",
            END,
            [0, 0.5, 1, 1.5],
        ),
        (rows(202311, 202312), {}, "row 2.*'202311'", {"dates": "months"}, [0, 720]),
        (rows(202311, 202312), {"unit": None}, "row 2.*'202311'", {"dates": "numbers"}, [202311, 202312]),
        (rows(20231105, 20231107), {"unit": None}, "row 2.*'20231105'", {"unit": "d"}, [0, 2]),
        (rows(2024011523, 2024011600), {}, "row 2.*'2024011523'", {"dates": "ymd"}, [0, 1]),
        (rows(31012024, "01022024"), {}, "row 2.*'31012024'", {"dates": "dmy"}, [0, 24]),
        (rows(1705276800000, 1705280400000), {}, "row 2.*'1705276800000'", {"dates": "unix"}, [0, 1]),
        *(
            (rows(*cells), {}, f"row 3.*'{cells[1]}'", {"dates": "clock"}, [0, 6.5, 22])
            for cells in [("0.00", "6.30", "22.00"), ("0,00", "6,30", "22,00"), (0, "6.30", 22), ("0000", "0630", 2200)]
        ),
        (rows("0.00", "6.30"), {}, "row 3.*'6.30'", {"dates": "numbers"}, [0, 6.3]),
        ("0,18\n1,32\n2,05\n", {}, "row 1.*'0,18'", {"delimiter": ","}, [0, 1, 2]),
        ("11,5\n12,25\n13,0\n15,5\n", {}, "row 1.*'11,5'", {"delimiter": ","}, [11, 12, 13, 15]),
        ("0,7,22\n0.18,0.32,0.18\n", {}, "row 1.*'0'", {"time": 0}, [0, 0.18]),
        ("hour,0,7,22\nprice,0.18,0.32,0.18\n", {}, "row 1.*'hour'", {"time": "hour"}, [0, 7, 22]),
        ("0;7;1\n7;22;2\n22;24;1\n", {}, "row 1.*'7'", {"values": 2}, [0, 7, 22]),
        ("from,to,price\n0,6,1\n7,21,2\n", {}, "row 2.*'6'", {"values": "price"}, [0, 7]),
        (rows("23:00", "00:00"), {}, "row 3.*'00:00'", {"origin": "2026-01-01 23:00"}, [0, 1]),
        (rows("18:00", "07:00"), {}, "row 3.*'07:00'", {"sort": True}, [7, 18]),
        (rows("22:00-06:00", "06:00-22:00"), {}, "row 3", {"origin": "2026-01-01 22:00"}, [0, 8]),
        (rows("01:00", "00:00", "23:00", "22:00"), {}, "row 3", {"origin": "2026-01-01 22:00"}, [0, 1, 2, 3]),
        (daily("07:00-08:00"), {"origin": "2026-01-13"}, "row 2.*07:00-08:00", {"label": "start"}, [7, 31, 55]),
        (daily("22:00-06:00"), {"origin": "2026-01-13"}, "row 2.*22:00-06:00", {"label": "start"}, [22, 46, 70]),
        (rows("2026-04-13 07:00", "2026-04-13 22:00"), END, "row 2", {"origin": "2026-04-13 06:00"}, [0, 1]),
        (
            rows("2026-03-29;46", "2026-03-30;1", heading="day;n"),
            {"time": [0, 1], "periods": "30min"},
            "row 2.*'46'",
            {"zone": "Europe/London"},
            [0, 0.5],
        ),
        ("Y;M;D;price\n26;4;13;1\n26;4;14;2\n", {"time": [0, 1, 2]}, "row 2.*'26 4 13'", {"dates": "ymd"}, [0, 24]),
    ],
)
def test_a_doubt_is_refused_and_the_cure_that_it_names_works(read, content, options, place, cure, times):
    with pytest.raises(ProblemError, match=place) as refusal:
        read(content, **options)
    for option, value in cure.items():
        assert f"{option}={value!r}".replace("'", '"') in str(refusal.value)
    assert read(content, **options | cure).times.tolist() == list(times)


@pytest.mark.parametrize(
    ("content", "options", "times", "values"),
    [
        ("from,to,price\n0,7,1\n7,22,2\n22,24,3\n", {}, [0, 7, 22], [1, 2, 3]),
        ("von;bis;Preis\n07:00;24:00;2\n00:00;07:00;1\n", {"sort": True}, [0, 7], [1, 2]),
        ("hour,next,load\n0,1,5\n1,2,6\n2,3,7\n", {}, [0, 1, 2], [[1, 5], [2, 6], [3, 7]]),
        ("from,to,price\n-,-,$\n0,7,1\n7,24,2\n", {}, [0, 7], [1, 2]),
        ("Y,M,D,price\n2026.0,4.0,13.0,1\n2026.0,4.0,14.0,2\n", {"time": [0, 1, 2]}, [0, 24], [1, 2]),
        (numbered("HE01", "HE02"), {"time": [0, 1], "periods": "1h"}, [0, 1], [0, 1]),
        ("t,depth,load\n0,1.50,1\n0,15,2\n", {"where": {"depth": 1.5}}, [0], [1]),
        ("hour,price,spare\n0,1,\n", {"gaps": 0}, [0], [[1, 0]]),
        ("time,00:00,07:00\nprice,1,2\nload,3,4\n", {"values": "load"}, [0, 7], [3, 4]),
        ("2026-04-13,2026-04-14,2026-04-15\n5,6,7\n", {}, [0, 24, 48], [5, 6, 7]),
        ("0,18\n7,32\n17,40\n22,18\n", {}, [0, 7, 17, 22], [18, 32, 40, 18]),
        ("20260413,18\n20260414,32\n", {}, [0, 24], [18, 32]),
        (rows("0.00", "6.50", "22.25"), {}, [0, 6.5, 22.25], [0, 1, 2]),
        (rows(*DAY, heading="month"), {"unit": None}, DAY, range(24)),
        (rows(*DAY, heading="hour"), {"kind": "linear"}, DAY, range(24)),
        *(
            (rows(0, 7, heading=name), {}, [0, 7], [0, 1])
            for name in ("Weekend", "calendar", "TimeToExpiry", "start-end")
        ),
        (rows("0-7", "7-24", heading="Hour ending"), END, [0, 7], [0, 1]),
        (rows("07:00", "22:00", "00:00"), END, [0, 7, 22], [0, 1, 2]),
        (rows("18:00", "06:00"), END | {"origin": "2026-04-13 06:00"}, [0, 12], [0, 1]),
        (rows("2026-03-30", "2026-03-31"), END | {"zone": "Europe/Berlin"}, [0, 23], [0, 1]),
        (rows("2026-02-01", "2026-03-01"), END | {"origin": "2026-01-01"}, [0, 744], [0, 1]),
        (daily("08:00-20:00"), {"origin": "2026-01-13"}, [8, 32, 56], [0, 1, 2]),
        (daily("00:00-05:00"), {"zone": "America/New_York", "origin": "2026-01-13 00:00Z"}, [5, 29, 53], [0, 1, 2]),
        (numbered("7;5", "7;30", heading="day;hour;minute"), {"time": [0, 1, 2], "unit": "min"}, [0, 25], [0, 1]),
        ("t,area,price\n0,N,1\n0,S,2\n1,E,3\n", {"where": {"area": ["s", "E"]}}, [0, 1], [2, 3]),
    ],
)
def test_a_file_that_shows_its_meaning_is_read(read, content, options, times, values):
    table = read(content, **options)
    assert table.times.tolist() == list(times)
    assert table.values.tolist() == list(values)


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("t,area,price\n0,N,1\n0,S,2\n", {}, 'row 3.*where={"area": "N"}'),
        ("t,area,price\n0,N,1\n0,S,2\n", {"where": {"area": "W"}}, "no row has 'W'.*'N', 'S'"),
        ("t,area,price\n0,N,1\n", {"where": {"areas": "N"}}, "no column 'areas'"),
        ("t,area,price\n0,N,1\n1;N;2\n2,N,3\n", {"where": {"area": "N"}}, "row 3"),
        ("from,to,price\n0,7,\n7,24,\n", {}, "row 2, column 'price'.*gap"),
        ("area,t,price\nN,0,1\n", {}, "row 2, column 'area'.*time="),
        (numbered(0, 1), {"values": "price"}, r'row 3.*time=\["day", "n"\]'),
        (numbered(0, 1), {"time": [0, 1], "periods": "1h"}, "row 2.*'0' is not the number of a period"),
        (numbered(24, 25), {"time": [0, 1], "periods": "1h"}, "row 3.*'25' is past the last of the 24.*zone="),
        (numbered(48, 49), {"time": [0, 1], "periods": "30min", "zone": "Europe/London"}, "row 3.*'49' is past"),
        (numbered("1;1", "1;2", heading="day;hour;interval"), {"time": [0, 1, 2]}, "row 2.*may not count minutes"),
        (rows(202311, 202313), {"dates": "months"}, "row 3.*not a time"),
        (rows(202311, 2023), {"dates": "months"}, "row 3.*'2023'"),
        (rows("1996-03-15", "1996-03-16", "1983-04-15"), {}, "row 4.*typical year"),
        (rows("2026-04-13 00:05", heading="SETTLEMENTDATE"), {}, 'row 2.*label="end"'),
        ("t,price\n-1,\n1,2\n", {"gaps": "fill"}, "row 2.*no earlier value"),
    ],
)
def test_a_fault_is_refused_with_its_place(read, content, options, words):
    with pytest.raises(ProblemError, match=words):
        read(content, **options)


def saved(rng, table):
    """A cell that is a float gets the file's decimal mark."""
    delimiter, mark = rng.choice([",.", ";,", ";.", "\t,", "\t.", "|."])
    cells = [
        [f"{cell:.2f}".replace(".", mark) if isinstance(cell, float) else str(cell) for cell in row] for row in table
    ]
    return "".join(delimiter.join(row) + "\n" for row in cells)


def market_times(style, start, step, zone):
    """The cells for a row that starts at that instant, in one of the ways that markets write them."""
    local = start.astimezone(zone)
    midnight = local.replace(hour=0, minute=0, fold=0)
    clock_end = dt.timedelta(hours=local.hour, minutes=local.minute) + step
    hours, minutes = divmod(clock_end // dt.timedelta(minutes=1), 60)
    end = (start + step).astimezone(zone)
    return {
        "start": [f"{local:%d.%m.%Y}", f"{local:%H:%M}"],
        "span": [f"{local:%Y%m%d}", f"{local:%H:%M}-{hours:02}:{minutes:02}"],
        "end by the new clock": [f"{end:%Y-%m-%d}", f"{end:%H:%M}"],
        "end by the old clock": [f"{local:%d %b %Y}", f"{hours:02}:{minutes:02}"],
        "period": [f"{local:%Y-%m-%d}", (start - midnight) // step + 1],
    }[style]


def test_random_market_files_are_read_rightly_and_without_their_options_never_wrongly(read):
    rng = random.Random(1)
    changes = {
        "Europe/London": ("03-30", "10-26"),
        "America/Chicago": ("03-09", "11-02"),
        "Australia/Sydney": ("04-06",),
    }
    headings = {"end by the new clock": ["Interval End"], "end by the old clock": ["HE", "time"], "period": ["SP", "n"]}
    for _ in range(80):
        zone = ZoneInfo(rng.choice(list(changes)))
        day = dt.datetime.fromisoformat("2024-" + rng.choice([*changes[zone.key], "06-14"])).replace(tzinfo=zone)
        first, stop = (midnight.astimezone(dt.UTC) for midnight in (day, day + dt.timedelta(days=3)))
        minutes = rng.choice([15, 30, 60])
        step = dt.timedelta(minutes=minutes)
        style = rng.choice(["start", "span", *headings])
        values = [round(rng.uniform(-50, 500), 2) for _ in range((stop - first) // step)]
        areas = rng.choice([["S"], ["N", "S"]])
        body = [
            [*market_times(style, first + row * step, step, zone), area, value if area == "S" else 0.5]
            for row, value in enumerate(values)
            for area in areas
        ]
        header = ["day", rng.choice(headings.get(style, ["time"])), "area", "price"]
        content = saved(rng, [header, *body[:: rng.choice([1, -1])]])
        needed = {"zone": zone, "where": {"area": "S"}}
        if style in headings:
            needed |= {"periods": f"{minutes}min"} if style == "period" else END
        for left_out in (None, "where", "periods" if style == "period" else "label"):
            options = {name: value for name, value in needed.items() if name != left_out}
            try:
                table = read(content, time=[0, 1], unit="min", **options)
            except ProblemError as refusal:
                assert f"{left_out}=" in str(refusal) or "repeats=" in str(refusal), content
                assert left_out is not None, content
            else:
                assert table.origin == first, content
                assert table.times.tolist() == [row * minutes for row in range(len(values))], content
                assert table.values.tolist() == values, content


def misleading_files(rng):
    """Each is a table of cells, the true hours of its rows or None if it has no times, and the true values."""
    count = rng.randrange(2, 7)
    prices = [round(rng.uniform(1, 90), 2) for _ in range(count)]
    hours = [0, *sorted(rng.sample(range(1, 24), count - 1))]

    def under(heading, cells):
        return [[heading, "price"], *zip(cells, prices, strict=True)]

    minutes = [0, 30, *(rng.choice([0, 15, 30, 45]) for _ in hours[2:])]
    clocks = list(zip(hours, minutes, strict=True))
    yield under("time", [f"{hour}.{minute:02}" for hour, minute in clocks]), [h + m / 60 for h, m in clocks], prices
    start = dt.datetime(rng.randrange(1990, 2030), rng.randrange(1, 13), rng.randrange(1, 29))
    yield under("t", [f"{start + dt.timedelta(hours=hour):%Y%m%d%H}" for hour in hours]), hours, prices
    days = [start + dt.timedelta(days=hour) for hour in hours]
    yield under("t", [f"{day:%Y%m%d}" for day in days]), [24 * hour for hour in hours], prices
    months = [dt.datetime(start.year, month, 1) for month in range(1, count + 1)]
    yield under("t", [f"{month:%Y%m}" for month in months]), [24 * (month - months[0]).days for month in months], prices
    span = rng.randrange(23)
    cells = [f"{day:%Y-%m-%d} {span:02}:00-{span + 1:02}:00" for day in days]
    yield under("t", cells), [24 * hour for hour in hours], prices
    night = [rng.randrange(18, 24), *range(count - 1)]
    yield under("t", [f"{hour}:00" for hour in night]), [night[0], *range(24, 23 + count)], prices
    bands = [[*edges, price] for edges, price in zip(itertools.pairwise([*hours, 24]), prices, strict=True)]
    yield [rng.choice([["from", "to", "price"], ["Start", "End", "price"]]), *bands], hours, prices
    yield [["hour", *hours], ["price", *prices]], hours, prices
    if count > 2:
        yield [hours, prices], hours, prices
    yield [[f"{price:.2f}".replace(".", ",")] for price in sorted(prices)], None, prices


def test_random_misleading_files_are_read_rightly_or_refused_with_an_option(read):
    rng = random.Random(2)
    for _ in range(30):
        for cells, hours, prices in misleading_files(rng):
            content = saved(rng, cells)
            try:
                table = read(content)
            except ProblemError as refusal:
                assert re.search(r"row \d+.*[a-z]=", str(refusal)), content
            else:
                assert table.times.tolist() == hours, content
                assert table.values.tolist() == prices, content
                assert table.origin is None or table.origin.tzinfo is None, content


def test_a_thousand_does_not_pick_the_rows_that_hold_one(read):
    with pytest.raises(ProblemError, match="no row has '1,000'"):
        read("t;size;price\n0;1;5\n1;1;6\n", where={"size": "1,000"})


def test_a_few_bare_pairs_that_rise_from_zero_are_read_with_a_warning(read):
    with pytest.warns(UserWarning, match="decimal comma.*read as a time and a value"):
        assert read("0,18\n7,32\n22,18\n").times.tolist() == [0, 7, 22]


@pytest.mark.parametrize("sort", [False, True])
def test_an_end_at_midnight_under_the_same_date_closes_that_date(tmp_path, sort):
    rows = [f"13.04.2026;{(hour + 1) % 24:02d}:00;{hour},5" for hour in range(24)]
    (file := tmp_path / "prices.csv").write_text("\n".join(["Datum;bis;Preis", *rows]))
    table = Table.from_csv(file, time=["Datum", "bis"], unit="h", label="end", sort=sort)
    assert (table.origin.day, table.origin.hour) == (13, 0)
    assert [table(hour + 0.5) for hour in range(24)] == [hour + 0.5 for hour in range(24)]
