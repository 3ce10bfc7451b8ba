"""The limits and thresholds with which tables are read.

Most of them separate a form that is read without a question from one that is refused as ambiguous. Facts about
formats, such as the names of the months or the epoch of a spreadsheet, stay in the modules that use them.
"""

from typing import NamedTuple

from socpkit._tables.units import DAY, HOUR


class TableReadingTuning(NamedTuple):
    """The tuned constants of reading a table. Lengths of time are in microseconds.

    Attributes
    ----------
    max_rows : int
        The most lines in a file. This is nine years of minutes, which take about a gigabyte to read.
    max_bytes : int
        The largest file. It has room for a year of minutes in fifty columns.
    head_bytes : int
        How much of a file is searched for signs of its encoding. It holds any title and header.
    utf16_zero_share : float
        The share of those bytes that must be zeros, all at even or all at odd places, to show UTF-16. Each digit has
        one zero byte in UTF-16, so a table of digits alone has a share of one half.
    head_rows : int
        How many rows are searched for the header. It is far more than any title or list of export details.
    min_rising_pairs : int
        Rows such as "0,18" with no header are read as a time and a value if the times rise from 0. With fewer rows
        than this that may be chance, so there is a warning.
    min_chained_rows : int
        A column whose values equal the next row's time may hold the ends of the rows. With fewer rows than this, it
        is taken for chance.
    max_listed_values : int
        How many of a column's values an error message lists.
    longest_step_back : int
        A longer step back between clock times, as from 18:00 to 07:00, is more likely a night than a row out of order.
    min_schedule_hours : int
        Times such as 1.10 and 2.40 that stay below this hour are more likely a fine grid of decimals than clock times.
    min_date_number : int
        A column with a smaller number holds no dates such as 20260413. Model time starts near 0.
    likely_excel_days : tuple of float
        Numbers in this range may be a spreadsheet's count of days, from 1982 to the 2090s.
    likely_unix_seconds : tuple of float
        Numbers in this range may be Unix time, over the same years.
    max_unix_seconds : float
        A larger Unix time counts fractions of a second. As seconds it is past the year 5000, and as milliseconds it
        is in 1973.
    change_of_year : int
        A longer step between two rows of a typical year of weather shows that the year has changed.
    step_decimals : int
        Steps between times are rounded to this many decimals before they are compared, to remove rounding errors.
    """

    max_rows: int = 5_000_000
    max_bytes: int = 250_000_000
    head_bytes: int = 100_000
    utf16_zero_share: float = 1 / 8
    head_rows: int = 500
    min_rising_pairs: int = 4
    min_chained_rows: int = 3
    max_listed_values: int = 10
    longest_step_back: int = 6 * HOUR
    min_schedule_hours: int = 3
    min_date_number: int = 1000
    likely_excel_days: tuple[float, float] = (30_000, 70_000)
    likely_unix_seconds: tuple[float, float] = (4e8, 4e9)
    max_unix_seconds: float = 1e11
    change_of_year: int = 300 * DAY
    step_decimals: int = 9


TUNING = TableReadingTuning()
