"""Read the time columns of a file.

A file needs more than data that are given in code. Its time may be spread over several columns, may number the periods
of each day, or may be a typical year. Its times may also be the ends of their rows without the user's knowing, so they
are checked for signs of that.
"""

from socpkit._tables.column import Column
from socpkit._tables.floats import DecimalMarkFallback
from socpkit._tables.options import Options
from socpkit._tables.timestamps.any_column import read_times
from socpkit._tables.timestamps.end_signs import check_not_ends
from socpkit._tables.timestamps.joining import concatenate_columns, join_time_columns, without_zero_decimals
from socpkit._tables.timestamps.periods import check_not_period_numbers, read_period_starts
from socpkit._tables.timestamps.record import Timestamps
from socpkit._tables.timestamps.typical_year import move_typical_year


def read_file_times(
    columns: list[Column], options: Options, fallback_mark: DecimalMarkFallback
) -> tuple[Timestamps, Column]:
    """Return the times, and the `columns` joined into one, at which later error messages point."""
    if len(columns) > 1:
        columns = [without_zero_decimals(column) for column in columns]
    if options.periods is not None:
        return read_period_starts(columns, options.periods, options), concatenate_columns(columns)

    check_not_period_numbers(columns, options)
    time_column = join_time_columns(columns, options)
    stamps = read_times(time_column, options, fallback_mark)
    stamps = move_typical_year(stamps, time_column, options)
    check_not_ends(stamps, columns, options)
    return stamps, time_column
