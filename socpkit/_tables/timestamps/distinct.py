"""The distinct texts of a column, so that each is parsed only once.

A year of minutes has half a million rows, but only 365 dates and 1440 clock times. The readers of dates parse those,
and then spread the results over the rows by indexing with `index_of_row`.
"""

from typing import Self

import attrs
import numpy as np

from socpkit._core.types import Array


@attrs.frozen(eq=False)
class DistinctTexts:
    """The distinct `texts` in order of appearance, and `index_of_row` `(rows,)`, which says which one each row has."""

    texts: list[str]
    index_of_row: Array

    @classmethod
    def of(cls, text_of_row: list[str]) -> Self:
        index_of_text = {text: index for index, text in enumerate(dict.fromkeys(text_of_row))}
        return cls(list(index_of_text), np.array([index_of_text[text] for text in text_of_row]))

    def first_row(self, index: int) -> int:
        """Return the first row that has `texts[index]`, which is where an error about that text points."""
        return int(np.argmax(self.index_of_row == index))
