"""Stage 1: find the table in a file, and return its columns as text.

A saved or downloaded file is rarely just a header and rows. It may have any encoding and delimiter, titles above the
header, totals and notes below the data, and columns that are not wanted. `contents` takes the first of these
steps, and `sheet.read_sheet` the others:

1. `decoding` reads the bytes and chooses the encoding. For a workbook, `workbooks` turns a sheet into a `grid` of text.
2. `transposed` swaps rows and columns if the times run along a row.
3. `header` finds the delimiter and the header. `layout` records them, with the positions of the wanted columns.
   `single_column` guards against one mistake that this search could make.
4. `data_rows` walks down the rest of the file, and passes over comments, totals and repeated headers.
5. `selection` keeps the rows that `where` asks for, and chooses the columns of values if the user named none.
   `formulas` and `swapped_dates` refuse two faults that only a workbook can have.

In these modules a *row* is a list of cells, a *position* is a column's number from 0, and a *line* is a row's number in
the file, from 1.
"""
