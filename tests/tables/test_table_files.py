"""Files as people save and type them give the table of a clean one, or an error that names the place and the cure."""

import csv
import datetime as dt
import io
import random
from zoneinfo import ZoneInfo

import pytest

from socpkit import ProblemError, Table
from socpkit._tables.files import decoding

TARIFF = Table([0, 6.5, 17], [42.5, -3, 1380.75])
NAMES = {"time": "hour", "values": "price"}
CLEAN = "hour,price\n0,42.5\n6.5,-3\n17,1380.75\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return Table.from_csv(tmp_path / "a.csv", **options)

    return read


def with_times(*cells):
    return "time;price\n" + "".join(f"{cell};{row}\n" for row, cell in enumerate(cells))


def with_values(*cells):
    return "time;price\n" + "".join(f"{row};{cell}\n" for row, cell in enumerate(cells))


@pytest.mark.parametrize("names", [NAMES, {}], ids=["named", "by position"])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        "sep=;\nHour ; PRICE \n0;42,5\n6,5;-3\n17;1.380,75",
        '"hour", "price"\r"0", "42.5"\r"6.5", "-3"\r"17", "1,380.75"\r',
        "Tariff; 2026, draft\nExported,2026-04-13\n\nhour,price,\nh,EUR/MWh,\n0,42.5,\n,,\n6.5,-3,\n  \n17,1380.75,\n",
        "Columns,hour,price\n" + CLEAN,
        CLEAN + "3 rows exported\n",
        "hour,price,,\n0,42.5,,1420.25\n6.5,-3,,\n17,1380.75,,\n",
        "```csv\n" + CLEAN + "```\n",
        CLEAN + "Total,1420.25\n\nSource: our meter, read 13 April\n\x1a",
        "hour,price\n0,42.5\n# checked on the 13th\nhour,price\n6.5,-3\n17,1380.75\n",
        'hour,price,note\n0,42.5,"two\nlines, here"\n6.5,-3\n17,1380.75,5" pipe\n',
        "hour,price\nh,EUR\n0,42.5\nDaytime\nHour,Price\nh,EUR\n6.5,-3\n17,1380.75\nSource,our meter\n",
        "hour,price\n0,42.5,night rate\n6.5,-3\n17,1380.75\n",
        "hour,price\n0,42.5,\n6.5,-3,\n17,1380.75,\n",
        "# hour price\n0.0e+00 4.25e+01\n6.5e+00   -3.0e+00\n1.7e+01 1.38075e+03\n",
        "hour|price\n17|1380.75\n6.5|-3\n0|42.5\n",
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
    ],
)
def test_an_ordinary_file_gives_the_clean_table(read, content, names):
    assert read(content, **names) == TARIFF


@pytest.mark.parametrize(
    ("name", "page"), [("Preis €", "cp1252"), ("Množství", "cp1250"), ("Цена", "cp1251"), ("価格", "cp932")]
)
def test_the_names_asked_for_tell_the_code_page(read, name, page):
    assert read(CLEAN.replace("price", name).encode(page), time="hour", values=name.upper()) == TARIFF


def test_columns_go_by_name_or_number_and_a_list_gives_an_array(read):
    content = "load,day,hour,price\n5,2026-04-13,00:00,1\n6,2026-04-13,24:00,2\n"
    table = read(content, time=["day", "hour"], values=["price", 0], unit="h")
    assert (table.times.tolist(), table.values.tolist()) == ([0, 24], [[1, 5], [2, 6]])
    assert read("day,sunrise,price\n2026-04-13,06:15,1\n", time="day", values="price", unit="h").origin.hour == 0
    assert read(CLEAN, values=["price"]).values.shape == (3, 1)
    assert read("0,1,2\n1,3,4\n").values.tolist() == [[1, 2], [3, 4]]
    assert read("hour,2025,2026\n0,1,2\n").values.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,250", "1,25"], [1.25, 1.25]),
        (["1,250", "2.5"], [1250, 2.5]),
        (["1.250", "0.125"], [1.25, 0.125]),
        (["1.250", "1.000.000"], [1250, 1e6]),
        (["1.250", "1234.567"], [1.25, 1234.567]),
        (["1 250,5", "1\xa0250", "1\u202f250", ",5"], [1250.5, 1250, 1250, 0.5]),
        (["1'250.5", "12,34,567"], [1250.5, 1234567]),
        (["−3", "(3)", "3-", "+3", "３", "1,5E+02"], [-3, -3, -3, 3, 3, 150]),
        (["$5", "-$5", "($1,250.50)", "7"], [5, -5, -1250.5, 7]),
        (["5 EUR/MWh", "6,5EUR/MWh"], [5, 6.5]),
        (["12%", "0,5 %"], [0.12, 0.005]),
    ],
)
def test_a_column_settles_its_own_numbers(read, cells, expected):
    assert read(with_values(*cells)).values.tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("hour,price\n0,1.250\n", {}, 1.25),
        ("hour,price\n0,1.250\n", {"decimal": ","}, 1250),
        ("hour;price\n0;1,250\n", {"decimal": "."}, 1250),
        ("hour;price\n0;1,250\n", {"decimal": ","}, 1.25),
        ("hour;price\n0,5;1.250\n", {}, 1250),
        ('hour,price\n"0,5",1.250\n', {}, 1250),
        ("hour;price;load\n0;1,250;2,5\n", {}, 1.25),
        ('hour,price,load\n0,"1,250",2.5\n', {}, 1250),
    ],
)
def test_the_file_or_an_option_settles_the_decimal_mark(read, content, options, expected):
    assert read(content, **NAMES, **options).values.tolist() == [expected]


@pytest.mark.parametrize(
    "cell",
    [
        *("2026-04-13T19:30", "2026/4/13 19:30:00.000", "20260413T1930", "202604131930", "2026年4月13日 19:30"),
        *("13.04.2026 19.30", "13.04.26, 19:30 Uhr", "13/04/26 19h30", "13-04-2026 19:30", "13. 4. 2026 19:30"),
        *("4/13/2026 7:30 PM", "4/13/26 7:30\u202fp.m.", "April 13th, 2026 at 7:30pm", "Mon Apr 13 19:30:00 2026"),
        *("13-Apr-26 19:30", "Monday, 13 April 2026 19:30", "13 avr. 2026 19:30", "13 de abril de 2026 19:30"),
        *("13.04.2026 19:30 - 13.04.2026 19:45", "2026-04-13 - 19:30"),
    ],
)
def test_a_date_is_read_in_its_usual_spellings(read, cell):
    assert read(with_times(cell), unit="h").origin == dt.datetime(2026, 4, 13, 19, 30)


@pytest.mark.parametrize("end", ["17:30Z", "19:30+02:00", "19:30 +0200", "12:30-05", "19:30 CEST", "19:30 GMT+2"])
def test_an_offset_places_a_date(read, end):
    assert read(with_times(f"2026-04-13 {end}"), unit="h").origin == dt.datetime(2026, 4, 13, 17, 30, tzinfo=dt.UTC)


@pytest.mark.parametrize(
    ("cells", "options", "hours"),
    [
        (["0:00", "07:30", "24:00"], {}, [0, 7.5, 24]),
        (["12am", "7:30 AM", "12 pm", "1pm"], {}, [0, 7.5, 12, 13]),
        (["00:00-07:00", "07:00 – 24:00"], {}, [0, 7]),
        ([f"2026-04-13 0{hour}:00-0{hour + 1}:00" for hour in range(3)], {}, [0, 1, 2]),
        (["2026-11-01 01:00-04:00", "2026-11-01 01:00-05:00", "2026-11-01 02:00-05:00"], {}, [0, 1, 2]),
        (["7.00", "7.30", "8.00"], {"dates": "clock"}, [7, 7.5, 8]),
        (["7.00", "7.30", "8.00"], {"dates": "numbers"}, [7, 7.3, 8]),
        (["0.00", "0.25", "0.50"], {}, [0, 0.25, 0.5]),
        (["0.00", "0.10", "1.50"], {}, [0, 0.1, 1.5]),
        (["1.01", "1.02", "1.03"], {}, [1.01, 1.02, 1.03]),
        (["46125", "46126"], {"dates": "numbers"}, [46125, 46126]),
        (["04.2026", "05.2026"], {"dates": "months"}, [0, 720]),
        (["Dec-25", "Jan-26", "Feb-26"], {"dates": "months"}, [0, 744, 1488]),
        (["2026 Q1", "Q2 2026", "2026-Q3"], {}, [0, 2160, 4344]),
        (["0-7", "7 – 22", "22-24"], {}, [0, 7, 22]),
        (["6,5-24 h", "0-6,5 h"], {}, [0, 6.5]),
        (["0-24"], {}, [0]),
        (["23:00", "24:00", "25:00"], {}, [23, 24, 25]),
        (["22:00", "07:00", "00:00"], {}, [0, 7, 22]),
        (["07:00", "22:00", "00:00"], {"sort": True}, [0, 7, 22]),
        (["00:00", "18:00", "00:00", "18:00"], {"repeats": "mean"}, [0, 18]),
        (["2026-04-13 00:00-01:00", "2026-04-13 01:00-02:00"], {}, [0, 1]),
        (["2026-04-13 0-7", "2026-04-13 7-24"], {}, [0, 7]),
        (["2026-04-13T00:00-05:00"], {"origin": "2026-04-13 00:00-04:00"}, [1]),
        (["0 h", "7.5 h"], {}, [0, 7.5]),
        (["0 days 06:00:00", "1 days 00:00:00"], {}, [6, 24]),
        (["12/04/2026", "13/04/2026"], {}, [0, 24]),
        (["04/12/2026", "04/13/2026"], {}, [0, 24]),
        (["03.04.2026", "04.04.2026"], {}, [0, 24]),
        (["11/04/2026", "12/04/2026", "01/05/2026"], {}, [0, 24, 480]),
        (["03/04/2026", "04/04/2026"], {"dates": "dmy"}, [0, 24]),
        (["03/04/2026", "04/04/2026"], {"dates": "mdy"}, [0, 744]),
        (["26/04/13", "26/04/14"], {"dates": "ymd"}, [0, 24]),
        (["2026-04", "Mai 2026", "06/2026"], {}, [0, 720, 1464]),
        (["46125", "46125,0416666667"], {"dates": "excel", "origin": "2026-04-13"}, [0, 1]),
        (["1776038400", "1776042000"], {"dates": "unix", "origin": "2026-04-13T00:00Z"}, [0, 1]),
        (["2026-03-29 01:00+01:00", "2026-03-29 03:00+02:00"], {}, [0, 1]),
        (["2026-03-29 01:00", "2026-03-29 03:00", "2026-03-30"], {"zone": "Europe/Berlin"}, [0, 1, 22]),
        (["2026-10-25 02:00", "2026-10-25 03:00"], {"zone": "Europe/Berlin", "repeats": "first"}, [0, 2]),
    ],
)
def test_times_become_hours(read, cells, options, hours):
    assert read(with_times(*cells), unit="h", **options).times.tolist() == hours


@pytest.mark.parametrize("way", [1, -1], ids=["oldest first", "newest first"])
def test_a_zone_unfolds_the_hour_that_comes_twice(read, way):
    cells = [f"25.10.2026 {clock}" for clock in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")[::way]]
    table = read(with_times(*cells), unit="min", zone="Europe/Berlin")
    assert (table.times.tolist(), table.values.tolist()) == ([0, 30, 60, 90, 120, 150], list(range(6))[::way])


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (with_values(1, "", "n/a", 4, ""), {"gaps": "fill"}, [1, 1, 1, 4, 4]),
        (with_values(1, "", "n/a", 4, ""), {"gaps": "fill", "kind": "linear"}, [1, 2, 3, 4, 4]),
        (with_values("", "Closed", "-999.0", 4), {"gaps": 0, "missing": ["closed", -999]}, [0, 0, 0, 4]),
        (with_values(1, -999), {"gaps": "fill", "missing": -999}, [1, 1]),
        (with_times(0, 1, 1, 2), {"repeats": "first"}, [0, 1, 3]),
        (with_times(0, 1, 1, 2), {"repeats": "last"}, [0, 2, 3]),
        (with_times(0, 1, 1, 2), {"repeats": "mean"}, [0, 1.5, 3]),
        (with_times(0, 2, 1, 3), {"sort": True}, [0, 2, 1, 3]),
        ("Tariff\n0,18\n7,32\n", {"delimiter": ","}, [18, 32]),
        ("0~1\n1~2\n", {"delimiter": "~"}, [1, 2]),
    ],
)
def test_an_option_settles_a_fault(read, content, options, expected):
    assert read(content, **options).values.tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (with_values(7, "1,250"), {}, "row 3, column 'price': '1,250' is ambiguous.*decimal="),
        (with_values(7, "1.250"), {}, "row 3, column 'price'.*decimal="),
        ('hour,price\n0,"1,250"\n', {}, "row 2, column 'price'.*decimal="),
        (with_values("1.5", "1,5"), {}, "row 3.*another decimal mark than '1.5' in row 2"),
        (with_values("1.5"), {"decimal": ","}, "row 2.*does not fit decimal="),
        ("Title\n\n" + with_values(1, "", 3), {}, "row 5, column 'price'.*gaps="),
        (with_values("", 1), {"gaps": "fill"}, "row 2.*no earlier value"),
        (with_values(1, "closed"), {"gaps": "fill"}, "row 3, column 'price'.*missing=\"closed\""),
        *((with_values(1, cell), {}, "row 3.*not a number") for cell in ("5k", "1 2", "1_0", "<5", "1,2,3", "5 kW")),
        (with_values("5 kW", "1 MW"), {}, "row 3.*one unit"),
        (with_times(0, 1, 1), {}, "row 4, column 'time'.*row 3.*repeats="),
        (with_times(0, "", 2), {}, "row 3, column 'time'.*not a time"),
        (with_times("O", 1, 2), {}, "row 2, column 'time'"),
        (with_times(0, 1, "noon"), {}, "row 4, column 'time'"),
        (with_times("0 min", "5 min"), {}, "row 2.*unit="),
        (with_times("22:00", "23:00", "00:00", "01:00"), {}, "row 4, column 'time'.*past midnight.*25:00"),
        (with_times("01:00", "00:00", "23:00", "22:00"), {}, "row 3.*past midnight"),
        (with_times("00:00", "12:00", "23:00", "00:00"), {}, "row 5.*past midnight"),
        (with_times("00:00", "02:00", "01:00", "03:00"), {}, "row 4.*out of order"),
        (with_times("7.00", "7.30", "8.00"), {}, "row 3, column 'time': '7.30'.*dates=.clock.*dates=.numbers"),
        (with_times("00.00", "06.30", "22.00"), {}, 'row 3.*dates="clock"'),
        (with_times("13.04", "14.04"), {}, 'row 2.*Add the year.*dates="numbers"'),
        (with_times("04.2026", "05.2026"), {}, 'row 2.*dates="months".*dates="numbers"'),
        (with_times("Jan-26", "Feb-26"), {}, "row 2, column 'time': 'Jan-26'.*dates=.months"),
        (with_times("Winter", "Summer"), {}, "row 2, column 'time': 'Winter' is not a time"),
        (with_times("0-6", "7-22"), {}, "row 3.*'7-22' does not start at 6"),
        (with_times("0-7", "22"), {}, "row 3.*not a band"),
        (with_times("13-04"), {}, "row 2.*add the year"),
        (with_times("2026-04-13 00:00-01:00"), {}, "row 2.*span.*offset"),
        ("price\n0,18\n1,32\n", {}, "row 2, column 'price': '0,18'.*decimal comma.*delimiter="),
        (with_times("07:00", "07:61"), {}, "row 3.*not a time"),
        (with_times("07:00", "2026-04-13"), {}, "row 3.*not a clock time"),
        (with_times("03/04/2026", "04/04/2026"), {}, "row 2, column 'time'.*dates=\"dmy\".*03 April.*04 March"),
        (with_times("26/04/13", "26/04/14"), {}, 'row 2.*dates="ymd"'),
        (with_times("30/04/26", "31/04/26"), {}, "row 3.*only if its year comes first"),
        (with_times("13/04/2026", "04/14/2026"), {}, "row 3.*'13/04/2026' in row 2"),
        (with_times("2026-02-28", "2026-02-30"), {}, "row 3.*not a time"),
        (with_times("2026-04-13 07:00 CST"), {}, "row 2.*zone="),
        (with_times(46125, 46126), {}, 'row 2.*dates="excel"'),
        (with_times(1776038400000), {"dates": "excel"}, "row 2.*outside the calendar"),
        (with_times("2026-10-25 02:00", "2026-10-25 02:00"), {}, "row 3.*zone="),
        (with_times("2026-10-25 02:00"), {"zone": "Europe/Berlin"}, "row 2.*comes twice.*repeats="),
        (with_times("2026-03-29 02:30"), {"zone": "Europe/Berlin"}, "row 2.*never comes"),
        ("hour,price\n0,42\n1,1,250\n", {}, "row 3, column 'price'.*3 cells"),
        ("hour,price,note\n0,42,\n1,42,5,\n", NAMES, "row 3, column 'price'.*4 cells"),
        ("hour,price\n0,42\n1;43\n", {}, "row 3, column 'hour'"),
        ('hour,price,note\n0,1,"a\n1,2,b\n', NAMES, "row 2.*quote"),
        ("hour,prices\n0,1\n", NAMES, "no column 'price'. Did you mean 'prices'"),
        ("hour\n0\n", NAMES, "no column 'price'"),
        ("hour,price,price\n0,1,2\n", NAMES, "2 columns named 'price'.*1 or 2"),
        (",hour,price\n0,0,1\n1,6,2\n", {"values": "price"}, "row 2, column 0.*time=0"),
        ("0,1\n", NAMES, "no header"),
        *(
            (f"{time},price\n0,1\n1,2\n\n{time},{name}\n2,100\n", {}, f"row 5, column 'price': '{name}'.*second table")
            for time, name in [("hour", "load"), ("hour", "load in 2026"), ("min", "load")]
        ),
        *(
            ("date,time,price\n2026-04-13,00:00,1\n", named, r"row 2, column 'time'.*time=\[.date., .time.\]")
            for named in ({}, {"time": "date"}, {"values": "price"})
        ),
        ("hour,price\n", NAMES, "no rows"),
        ("", {}, "is empty"),
        (b"PK\x03\x04", {}, "workbook"),
    ],
)
def test_a_doubt_or_a_fault_is_refused_with_its_place_and_cure(read, content, options, words):
    with pytest.raises(ProblemError, match=words):
        read(content, unit="h", **options)


@pytest.mark.parametrize("limit", ["max_rows", "max_bytes"])
def test_a_file_past_the_limit_is_refused(read, monkeypatch, limit):
    monkeypatch.setattr(decoding, "TUNING", decoding.TUNING._replace(**{limit: 3}))
    with pytest.raises(ProblemError, match="past the limit"):
        read(CLEAN)


def test_a_file_that_cannot_be_opened_is_named(tmp_path):
    for path in (tmp_path / "gone.csv", tmp_path):
        with pytest.raises(ProblemError, match=f"Cannot read the table.*{path.name}"):
            Table.from_csv(path)


def saved_somehow(rng, dates, values):
    spelling = rng.choice(["%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%y %H:%M", "%d %b %Y %X"])
    marks = str.maketrans(dict(zip(",.", rng.choice([("", "."), ("", ","), ",.", ".,", "\xa0,", "'."]), strict=True)))
    case, pad, order = rng.choice([str, str.upper, str.lower]), rng.choice(["", " "]), rng.sample(range(3), 3)
    rows = [
        [date.strftime(spelling + "%z"), *(f"{value:,.2f}".translate(marks) for value in row)]
        for date, row in zip(dates, values, strict=True)
    ]
    rows = [[case("Zeit"), case("Größe") + pad, pad + case("Preis €")], *rows[:: rng.choice([1, -1])]]
    rows = [[row[at] for at in order] for row in rows]
    rows.insert(rng.randrange(len(rows) + 1), rng.choice([[], ["", "", ""]]))
    form = {"delimiter": rng.choice(",;\t"), "lineterminator": rng.choice(["\n", "\r\n", "\r"])}
    writer = csv.writer(file := io.StringIO(), quoting=rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]), **form)
    writer.writerows(rng.choice([[], [["2026 prices; draft, 2"], []]]) + rows)
    return file.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def test_random_tables_in_random_forms_read_back_equal(read):
    rng = random.Random(0)
    for _ in range(150):
        start = dt.datetime(2026, rng.choice([3, 10]), rng.randrange(24, 29), tzinfo=dt.UTC)
        minutes = [0, *sorted(rng.sample(range(15, 8 * 1440, 15), rng.randrange(12)))]  # the first day is past the 12th
        zone = ZoneInfo(rng.choice(["Europe/Berlin", "America/New_York", "Asia/Kolkata"]))
        dates = [(start + dt.timedelta(minutes=minute)).astimezone(zone) for minute in minutes]
        values = [[round(rng.gauss(0, 10 ** rng.randrange(7)), 2) for _ in range(2)] for _ in minutes]
        content = saved_somehow(rng, dates, values)
        table = read(content, time="Zeit", values=["Größe", "Preis €"], unit="min", origin=start)
        assert (table.times.tolist(), table.values.tolist()) == (minutes, values), content
