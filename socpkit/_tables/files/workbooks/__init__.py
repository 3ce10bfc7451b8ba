"""Turn one sheet of an Excel workbook into a grid of text, much as saving it as CSV would.

`reading.read_grid` is the entry point, and the only user of openpyxl, which is optional. It takes these steps:

1. `archive` checks that the file is a workbook in the .xlsx format, and says what to do if it is not.
2. `tabs` chooses the sheet.
3. `cell_text` writes each number, date and clock time as text that can be read in only one way.
4. `markup` finds the merged cells and the formulas that have no result, which openpyxl does not report.
5. `merges` gives each row the cells that are merged over it.
6. `clocks` settles the clock times whose format hides whole days.
"""
