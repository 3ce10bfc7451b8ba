"""Stage 3: read the time columns, and return what they say as `Timestamps`.

The result, defined in `record`, is still in the terms of the data: numbers, durations, clock times or dates, as a clock
on the wall shows them. The origin and the unit of the model's time are applied in the next stage.

`any_column.read_times` reads one column, from a file or from code. It hands the work to:

- `text_dates` for dates and clock times in text, with `date_order` to choose between 3 April and 4 March;
- `lookalikes` for text that could as well be a plain number or another date, such as 7.30 or 7-22;
- `numeric_dates` for numbers that may be dates, such as 20260413 or Unix time.

`file_columns.read_file_times` reads the time columns of a file. Around `read_times` it adds:

- `joining`, which makes one column of several, such as a date and a clock time;
- `periods`, for a date and the number of a period within that day;
- `typical_year`, for weather files whose months come from different years;
- `end_signs`, which refuses times that seem to mark the ends of their rows.

`zones` finds the offset from UTC of each row, for this stage and the next.
"""
