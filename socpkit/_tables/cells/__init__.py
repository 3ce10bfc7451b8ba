"""What the text of a single cell can mean.

These modules are the vocabulary of all the stages of reading a table. They raise no errors and see no options. Where a
cell has several meanings, as 1,250 and 03/04/2026 do, they return all of them, and a later stage chooses one from the
whole column.

- `numerals` parses a number.
- `datetimes` parses a date or a clock time.
- `kinds` tells whether a cell looks like a time at all, which is how rows of data are told from titles and notes.
- `headings` tells what the name of a column says about its contents.
- `typed` marks the cells of a workbook that were not saved as text.
"""
