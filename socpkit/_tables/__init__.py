"""Data over time: the `Table` class, and the way from a file to one.

A `Table` is a function of t that is made from rows of data, such as a tariff. It is small, and lives in `table`. The
rest of this package reads the rows, from files as people save and download them. One rule governs all of it: **what is
ambiguous or faulty is refused**, with an error that names the row, the cell and the option that settles it. A wrong
guess would give a table that looks sound and a solution that is wrong.

From a file to a table
----------------------
`pipeline` runs five stages. Take this file, read with `unit="h"`::

    Winter tariff
    Time;Price
    13.04.2026 07:00;0,32
    13.04.2026 00:00;0,18
    Total;0,50

1. `files` finds the table. It chooses the encoding and the delimiter, locates the header, drops the title and the
   total, and returns columns of text. A workbook's cells are first written as text, and then go the same way.
2. `floats` reads each column of values. The cell 0,32 shows that the comma is the decimal mark: [0.32, 0.18].
3. `timestamps` reads the time columns. The 13 shows that the day comes first. The result is in microseconds.
4. `model_time` applies the time zone, the origin and the unit. The origin is by default the earliest row: [7, 0].
5. `tidying` sorts the rows, merges repeated times and fills gaps: the times [0, 7] have the values [0.18, 0.32].

Stages 2 and 3 do not depend on each other. Arrays and pandas objects are columns already, so they skip stage 1.

What the stages share
---------------------
- `options` checks the user's options, which every stage is given.
- `column` holds cells with their places in the file, and makes the error messages.
- `cells` parses one number, date or heading, with all the meanings that it may have.
- `units` has the units of time, and `tuning` has the limits and thresholds.

Using a table
-------------
- `instant` is a time at which a table gives its mean over a step of the grid.
- `replacement` makes the table that takes another's place, when a sweep or the command line sets a problem's field.
"""
