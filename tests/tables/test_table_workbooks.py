"""A workbook gives the table of its CSV, or an error that names the place and the cure."""

import csv
import datetime as dt
import io
import pickle
import random
import re
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest
from openpyxl.chart import BarChart
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from socpkit import OptionError, ProblemError, SocpError, Table
from socpkit._cli._values import FieldText
from socpkit._tables.files.workbooks import archive, reading
from socpkit.problems._field_types import convert_field_value

HEADER = ["hour", "price"]
ROWS = [HEADER, [0, 42.5], [6.5, -3], [17, 1380.75]]
TARIFF = Table([0, 6.5, 17], [42.5, -3, 1380.75])
MONDAY = dt.date(2026, 4, 13)
TUESDAY = dt.date(2026, 4, 14)
MONDAY_AS_COUNT = 46125
SHEET_PART = "xl/worksheets/sheet1.xml"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def workbook_of(rows, merges=()):
    """Return a workbook with the sheet Data. A cell that is a pair is a value and its number format."""
    workbook = openpyxl.Workbook()
    sheet = workbook.active
    sheet.title = "Data"
    for line, row in enumerate(rows, 1):
        for column, cell in enumerate(row, 1):
            if isinstance(cell, tuple):
                sheet.cell(line, column, cell[0]).number_format = cell[1]
            else:
                sheet.cell(line, column, cell)
    for cells in merges:
        sheet.merge_cells(cells)
    return workbook


def read(rows, merges=(), **options):
    workbook_of(rows, merges).save("a.xlsx")
    return Table.from_excel("a.xlsx", **options)


def with_times(*cells):
    return [["time", "price"], *([cell, row] for row, cell in enumerate(cells))]


def with_values(*cells):
    return [HEADER, *([row, cell] for row, cell in enumerate(cells))]


def zipped(parts):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as file:
        for name, content in parts.items():
            file.writestr(name, content)
    return buffer.getvalue()


def rewrite(pattern, replacement, part=SHEET_PART):
    """Change the XML of a.xlsx to what another program would have written."""
    with zipfile.ZipFile("a.xlsx") as file:
        parts = {name: file.read(name).decode() for name in file.namelist()}
    parts[part], count = re.subn(pattern, replacement, parts[part])
    assert count
    Path("a.xlsx").write_bytes(zipped(parts))


@pytest.mark.parametrize("seed", range(20))
def test_a_workbook_and_its_csv_give_the_values_that_were_written(seed):
    rng = random.Random(seed)
    start = dt.datetime(2026, 1, 1) + dt.timedelta(seconds=rng.randrange(10**8))
    seconds = [0, *sorted(rng.sample(range(1, 10**6), rng.randint(2, 20)))]
    # openpyxl writes 16 digits.
    values = [
        [float(f"{rng.uniform(-9, 9):.{rng.randint(0, 14)}f}e{rng.randint(-9, 18)}") for _ in "ab"] for _ in seconds
    ]
    stamps = [start + dt.timedelta(seconds=second) for second in seconds]
    is_split = rng.random() < 0.5
    time = ["date", "clock"] if is_split else ["stamp"]
    rows = [["Prices"], []] * rng.randint(0, 1) + [[*time, "area", "a", "b"]]
    for stamp, pair in zip(stamps, values, strict=True):
        cells = [stamp.date(), stamp.time()] if is_split else [stamp]
        rows += [[*cells, "north", *pair], [*cells, "south", 1, 2]]
    rows += [["Total", *[None] * len(time), 1, 2], ["Source: our meter"]] * rng.randint(0, 1)

    with open("a.csv", "w", newline="") as file:
        csv.writer(file).writerows(rows)
    margin = [None] * rng.randint(0, 2)
    workbook = workbook_of([[]] * rng.randint(0, 3) + [margin + row for row in rows])
    workbook.iso_dates = rng.random() < 0.3
    if rng.random() < 0.5:
        workbook.epoch = CALENDAR_MAC_1904
    workbook.save("a.xlsx")

    options = {"time": time, "unit": "s", "where": {"area": "north"}}
    table = Table.from_excel("a.xlsx", **options)
    assert (table.origin, table.times.tolist(), table.values.tolist()) == (start, seconds, values)
    assert table == Table.from_csv("a.csv", **options)


@pytest.mark.parametrize("names", [{"time": "hour", "values": "price"}, {}], ids=["named", "by position"])
@pytest.mark.parametrize(
    ("rows", "merges"),
    [
        ([[], [], *([None, None, *row] for row in ROWS)], []),
        ([["Tariff"], [2026], *ROWS, ["Total", "=SUM(B4:B6)"], ["Source: our meter"]], ["A1:B1", "A2:B2"]),
        ([HEADER, ["h", "EUR/MWh"], [0, 42.5, None, "see 1,5"], [6.5, -3, True], [17, 1380.75, None, "=B5"]], []),
        ([HEADER, [0, 42.5], [], [6.5, -3], [17, 1380.75]], ["A2:A3", "B2:B3"]),
        ([["hour_x000D_\n", " price"], ["0", "42,5"], ["6,5", -3], [17, 1380.75]], []),
    ],
    ids=["margins", "titles and totals", "units and remarks", "a tall row", "text"],
)
def test_the_table_is_found_in_its_sheet(rows, merges, names):
    assert read(rows, merges, **names) == TARIFF


def test_times_may_run_along_a_row():
    table = read([["time", dt.time(0), dt.time(7), dt.time(9)], ["price", 1.234, 2.345]], ["C2:D2"], unit="h")
    assert table == Table([0, 7, 9], [1.234, 2.345, 2.345], unit="h")


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ([1.234, 2.345], {}, [1.234, 2.345]),
        ([1.234, "1,5", "1.234"], {}, [1.234, 1.5, 1234]),
        ([1.234, "1,250"], {"decimal": ","}, [1.234, 1.25]),
        (
            [(0.123456789012345, "0.00"), (0.125, "0%"), (-1234.5, "#,##0.00 €")],
            {},
            [0.123456789012345, 0.125, -1234.5],
        ),
        ([1.5e-300, -2.5e20], {}, [1.5e-300, -2.5e20]),
        ([1, "#N/A", None, "#DIV/0!", -99.5], {"gaps": 0, "missing": ["#DIV/0!", -99.5]}, [1, 0, 0, 0, 0]),
    ],
)
def test_a_typed_number_is_read_in_full_whatever_the_text_around_it(cells, options, expected):
    assert read(with_values(*cells), **options).values.tolist() == expected


def test_typed_times_ignore_the_decimal_mark_of_text():
    assert read([HEADER, [0, "1,5"], [1.234, "2,5"]]) == Table([0, 1.234], [1.5, 2.5])


def test_typed_cells_can_choose_rows():
    rows = [["hour", "peak", "share", "price"], [0, True, 0.5, 1], [0, False, 0.5, 2], [0, True, 0.25, 3]]
    assert read(rows, where={"peak": True, "share": 0.25}) == Table([0], [3])


@pytest.mark.parametrize(
    ("counts", "number_format", "options", "hours"),
    [
        ([MONDAY_AS_COUNT - 1e-8, MONDAY_AS_COUNT + 0.04166665], "m/d/yy h:mm", {"origin": MONDAY}, [0, 1]),
        ([0, 0.04166665, 0.999999999, 25 / 24], "[$-x-systime]h:mm AM/PM", {}, [0, 1, 24, 25]),
        ([0.5, 1], "hh:mm", {"label": "end"}, [0, 12]),
        ([0, 1, 1.5, 100], "[h]:mm:ss", {}, [0, 24, 36, 2400]),
        ([0, 0.25 / 86400], "mm:ss.00", {}, [0, 0.25 / 3600]),
        ([MONDAY_AS_COUNT + 0.25, MONDAY_AS_COUNT + 1.25], "h:mm", {}, [6, 30]),
        ([MONDAY_AS_COUNT, MONDAY_AS_COUNT + 0.5], "General", {"dates": "excel"}, [0, 12]),
        ([0, 7.3, 22.15], "0.00", {"dates": "clock"}, [0, 7.5, 22.25]),
        ([0, 730, 2215], "0000", {"dates": "clock"}, [0, 7.5, 22.25]),
    ],
)
def test_a_time_is_read_as_its_format_shows_it(counts, number_format, options, hours):
    table = read(with_times(*((count, number_format) for count in counts)), unit="h", **options)
    assert table.times.tolist() == pytest.approx(hours, rel=1e-12)


@pytest.mark.parametrize("midnight", [MONDAY, TUESDAY], ids=["24:00", "00:00"])
def test_beside_a_date_a_clock_time_drops_the_days_that_it_hides(midnight):
    days = [(MONDAY, 0), (MONDAY, 0.75), (midnight, 1), (TUESDAY, 1.25)]
    rows = [["date", "clock", "price"], *([date, (count, "hh:mm"), 1] for date, count in days)]
    assert read(rows, time=[0, 1], unit="h").times.tolist() == [0, 18, 24, 30]


def test_a_date_may_be_text_among_typed_dates():
    table = read(with_times(dt.date(2026, 4, 12), "13.04.2026", TUESDAY), unit="d")
    assert table.times.tolist() == [0, 1, 2]


def test_a_merged_date_holds_for_all_its_periods():
    rows = [["date", "period", "price"], *([None, hour % 24 + 1, hour] for hour in range(47))]
    rows[1][0] = dt.date(2026, 3, 28)
    rows[25][0] = dt.date(2026, 3, 29)
    table = read(rows, ["A2:A25", "A26:A48"], time=[0, 1], unit="h", periods="1h", zone="Europe/Berlin")
    assert table.times.tolist() == table.values.tolist() == list(range(47))


def test_a_count_of_days_is_refused_where_the_workbook_counts_from_1904():
    workbook = workbook_of(with_times(MONDAY_AS_COUNT))
    workbook.epoch = CALENDAR_MAC_1904
    workbook.save("a.xlsx")
    with pytest.raises(ProblemError, match=r"from 1904.*format of a date"):
        Table.from_excel("a.xlsx", unit="h", dates="excel")


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        ([[], ["Title\nof two lines"], *with_values(1, "#REF!")], {}, "row 5, column 'price': '#REF!' is not a number"),
        (with_values(1, True), {}, "row 3, column 'price': 'TRUE' is not a number"),
        (with_values(1, (1e9, "yyyy-mm-dd")), {}, "row 3, column 'price': '#VALUE!' is not a number"),
        (with_values(2.5, "1,250"), {}, "row 3, column 'price': '1,250' is ambiguous.*decimal="),
        (with_times((7.3, "0.00"), (8, "0.00"), (8.3, "0.00")), {}, "row 2, column 'time': '7.30' is ambiguous"),
        ([["Title"], *([None, *row] for row in ROWS)], {}, "row 3, column 0: .*name their column with time="),
        (with_times(dt.date(2026, 1, 4), "13/04/2026"), {"unit": "d"}, "row 3, column 'time': .*may have swapped"),
        (with_values(1, "=B2*2"), {"gaps": "fill"}, "row 3, column 'price': .*not saved.*recalculate"),
        ([*ROWS, ["=A4+1", "=B4"]], {}, "row 5, column 'hour': .*not saved"),
        ([[*HEADER, "on"], [0, 1, "a"], [1, 2, "=C2"]], {"where": {"on": "a"}}, "row 3, column 'on': .*not saved"),
    ],
)
def test_a_faulty_cell_is_named_with_its_file_sheet_row_and_column(rows, options, words):
    with pytest.raises(ProblemError, match=rf"^a\.xlsx, sheet 'Data', {words}"):
        read(rows, **options)


def test_a_formula_gives_its_saved_result():
    workbook_of(with_values("=1+1", "=1-1", '=""')).save("a.xlsx")
    rewrite(r"(1\+1</f>)<v ?(/>|></v>)", r"\1<v>2</v>")
    rewrite(r"(1-1</f>)<v ?(/>|></v>)", r"\1<v>0</v>")
    rewrite('r="B4"', 'r="B4" t="str"')
    assert Table.from_excel("a.xlsx", gaps=7).values.tolist() == [2, 0, 7]


def test_zeros_that_await_recalculation_are_not_results():
    workbook_of(with_values(1, "=B2*2")).save("a.xlsx")
    rewrite("<v ?(/>|></v>)", "<v>0</v>")
    with pytest.raises(ProblemError, match=r"row 3.*not saved"):
        Table.from_excel("a.xlsx")
    rewrite('fullCalcOnLoad="1"', "", "xl/workbook.xml")
    assert Table.from_excel("a.xlsx").values.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        ('dimension ref="[^"]*"', 'dimension ref="A1:B2"'),
        ('dimension ref="[^"]*"', 'dimension ref="A1:XFD1048576"'),
        (r' r="\w+"', ""),
        ("</worksheet>", '<extLst><ext uri="unknown"/></extLst></worksheet>'),
    ],
    ids=["too small", "too large", "no references", "an extension"],
)
def test_a_sheet_is_read_whole_and_quietly_whatever_it_declares(pattern, replacement):
    workbook_of([*ROWS, ["Total", "=SUM(B2:B4)"]]).save("a.xlsx")
    rewrite(pattern, replacement)
    assert Table.from_excel("a.xlsx") == TARIFF


@pytest.fixture
def several_sheets():
    workbook = workbook_of(ROWS)
    workbook.create_sheet("Summer prices").append([0, 5])
    workbook.create_sheet("Blank")
    workbook.create_chartsheet("Plot", 0).add_chart(BarChart())
    hidden = workbook.create_sheet("Lists", 0)
    hidden.append([0, 9])
    hidden.sheet_state = "hidden"
    workbook.active = 2
    workbook.save("a.xlsx")


def test_numbers_count_the_visible_sheets_of_cells(several_sheets):
    assert Table.from_excel("a.xlsx") == TARIFF
    assert Table.from_excel("a.xlsx", 1) == Table.from_excel("a.xlsx", "summer  PRICES") == Table([0], [5])
    assert Table.from_excel("a.xlsx", "Lists") == Table([0], [9])


@pytest.mark.parametrize(
    ("sheet", "words"), [("Winter", "no sheet 'Winter'"), (3, "no sheet 3"), ("Plot", "a chart"), ("Blank", "empty")]
)
def test_a_wrong_sheet_is_refused_with_those_there_are(several_sheets, sheet, words):
    with pytest.raises(ProblemError, match=rf"{words}.*'Data' \(number 0\), 'Summer prices'.*'Lists' \(hidden\)"):
        Table.from_excel("a.xlsx", sheet)


def test_a_cover_sheet_is_refused_with_the_sheets_behind_it():
    workbook = workbook_of(ROWS)
    workbook.create_sheet("Read me", 0).append(["Exported by the meter"])
    workbook.save("a.xlsx")
    with pytest.raises(ProblemError, match=r"sheet 'Read me'.*another sheet.*'Data' \(number 1\)"):
        Table.from_excel("a.xlsx")


def test_a_lost_sheet_is_not_replaced_by_the_next(several_sheets):
    rewrite(r"worksheets/sheet2\.xml", "worksheets/lost.xml", "xl/_rels/workbook.xml.rels")
    with pytest.raises(ProblemError, match="damaged"):
        Table.from_excel("a.xlsx")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (b"hour,price\n0,1\n", r"not a workbook.*Table\.from_csv"),
        (b"\xd0\xcf\x11\xe0", r"old \.xls format.*\.xlsx"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "password.*save a copy"),
        (zipped({"content.xml": ""}), r"\.ods.*\.xlsx"),
        (zipped({"xl/workbook.bin": ""}), r"\.xlsb.*\.xlsx"),
        (zipped({"a.csv": ""}), "archive.*Unpack"),
        (zipped({"[Content_Types].xml": "<"}), r"damaged.*\.xlsx"),
        (b"PK\x03\x04 cut short", r"damaged.*\.xlsx"),
    ],
    ids=["empty", "csv", "xls", "password", "ods", "xlsb", "zip", "bad xml", "cut short"],
)
def test_another_kind_of_file_is_refused_with_the_cure(content, words):
    Path("a.xlsx").write_bytes(content)
    with pytest.raises(ProblemError, match=rf"^a\.xlsx .*{words}"):
        Table.from_excel("a.xlsx")


@pytest.mark.parametrize(("module", "limit"), [(reading, "max_rows"), (reading, "max_bytes"), (archive, "max_bytes")])
def test_a_sheet_past_the_limit_is_refused(monkeypatch, module, limit):
    monkeypatch.setattr(module, "TUNING", module.TUNING._replace(**{limit: 3}))
    with pytest.raises(ProblemError, match="past the limit"):
        read(ROWS)


@pytest.mark.parametrize("options", [{"sheet": None}, {"sheet": -1}, {"delimiter": ";"}, {"encoding": "utf-8"}])
def test_an_option_that_fits_no_workbook_is_refused(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        Table.from_excel("a.xlsx", **options)


def test_from_csv_points_to_from_excel():
    workbook_of(ROWS).save("a.xlsx")
    with pytest.raises(ProblemError, match=r"Table\.from_excel"):
        Table.from_csv("a.xlsx")
    with pytest.raises(OptionError, match=r"Table\.from_excel"):
        Table.from_csv("a.csv", sheet=1)


def test_without_openpyxl_the_error_names_the_extra(monkeypatch):
    workbook_of(ROWS).save("a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[excel\]"') as caught:
        Table.from_excel("a.xlsx")
    assert isinstance(caught.value, SocpError)


def test_a_workbook_needs_no_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert read(ROWS) == TARIFF


def test_a_field_takes_either_kind_of_file_in_place_of_the_other(several_sheets):
    Path("text.xls").write_text("0;3\n")
    from_text = Table.from_csv("text.xls", delimiter=";")
    assert convert_field_value("price", from_text, FieldText("a.xlsx")) == TARIFF
    for typed in ("a.xlsx:sheet=1", "a.xlsx:sheet=Summer prices"):
        assert convert_field_value("price", from_text, FieldText(typed)) == Table([0], [5])
    with pytest.raises(ProblemError, match=r"price=a\.xlsx:sheet=\.\.\.$"):
        convert_field_value("price", from_text, FieldText("a.xlsx:sheet=Winter"))

    from_sheet = pickle.loads(pickle.dumps(Table.from_excel("a.xlsx", "Lists")))
    assert convert_field_value("price", from_sheet, Path("a.xlsx")) == Table([0], [9])
    assert convert_field_value("price", from_sheet, "text.xls") == from_text


def test_digits_on_the_command_line_name_a_sheet_where_sheets_have_such_names():
    workbook = workbook_of(ROWS)
    workbook.active.title = "1"
    workbook.create_sheet("2").append([0, 5])
    workbook.save("a.xlsx")
    assert convert_field_value("price", TARIFF, FieldText("a.xlsx:sheet=1")) == TARIFF
