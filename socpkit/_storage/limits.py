"""How much a file may ask for. Each limit is a floor, which any file may use, plus a multiple of the file's size.

The numbers in a solution hardly compress, so one that is large makes a large file. The floors are for those that are
mostly constant.
"""

import attrs


class LimitExceeded(Exception):
    """A file asks for more than its size can justify."""


@attrs.frozen
class Limit:
    what: str
    floor: int
    per_byte: float

    def allows(self, amount: int, file_size: int) -> bool:
        return amount <= self.floor + self.per_byte * file_size

    def check(self, amount: int, file_size: int) -> None:
        if not self.allows(amount, file_size):
            raise LimitExceeded(f"too many {self.what} for a file of {file_size:,} bytes")


# Records compress about twentyfold, and up to fiftyfold where they repeat.
HEADER_BYTES = Limit("bytes in its header", 2**22, 100)
# Each takes about 70 bytes once it is parsed, however short its text is.
HEADER_ITEMS = Limit("items in its header", 2**19, 8)
# The floor holds a million steps of a few states that never move.
POOL_BYTES = Limit("bytes in its arrays", 2**28, 100)
# An array counts once for each record that names it, since each of them may check it or copy it.
NAMED_NUMBERS = Limit("uses of its arrays", 2**27, 100)
STEPS = Limit("steps", 2**21, 1)
# Numbered names take two bytes each when they are compressed.
NAMES = Limit("names", 2**14, 1)

# The limits below are for one call of one step's function, in which a shared part counts each time that it is used.
# An operation takes about ten microseconds, and each coefficient of a spline may take twenty to compile.
OPERATIONS = Limit("operations in one function", 2**17, 4)
NUMBERS = Limit("numbers in one function", 2**24, 16)
# A call may hold so many numbers for each state that it is given.
WIDTH = Limit("centres, terms or outputs in one function", 2**12, 1 / 8)
# The outputs of an adjoint's function, which has one for each pair of a state and a Brownian motion.
OUTPUTS = Limit("outputs", 2**20, 1)
