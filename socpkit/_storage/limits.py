"""Limits on how much time and memory a file may ask for, whether to load it or to use what it holds.

Compression and shared parts let a small file describe a huge object. The numbers in a real solution hardly compress,
however, so a large solution makes a large file. Each limit is therefore

    floor + per_byte * (the size of the file in bytes).

The floor is for solutions that are mostly constant, and so compress very well. The manual lists these limits.
"""

import attrs


class LimitExceeded(Exception):
    """A file asks for more than its size can justify. The message is a noun phrase, which follows "it has"."""


@attrs.frozen
class Limit:
    """An upper bound on some count, which grows with the size of the file."""

    what: str  # the things that are counted, for the message
    floor: int
    per_byte: float

    def allows(self, amount: int, file_size: int) -> bool:
        return amount <= self.floor + self.per_byte * file_size

    def check(self, amount: int, file_size: int) -> None:
        """Raise `LimitExceeded` unless a file of `file_size` bytes may ask for this amount."""
        if not self.allows(amount, file_size):
            raise LimitExceeded(f"too many {self.what} for a file of {file_size:,} bytes")


# The header's JSON compresses about twentyfold, and up to fiftyfold where its records repeat.
HEADER_BYTES = Limit("bytes in its header", floor=2**22, per_byte=100)
# Each value in the JSON takes about 70 bytes once it is parsed, however short its text is.
HEADER_ITEMS = Limit("items in its header", floor=2**19, per_byte=8)
# The floor holds a million steps of a few states that never move.
POOL_BYTES = Limit("bytes in its arrays", floor=2**28, per_byte=100)
# An array counts once for each record that names it, since each of them may check it or copy it.
NAMED_NUMBERS = Limit("uses of its arrays", floor=2**27, per_byte=100)
# Time steps take memory even if all of them share one function.
STEPS = Limit("steps", floor=2**21, per_byte=1)
# These are the names of one kind, such as states. Numbered names take two bytes each when they are compressed.
NAMES = Limit("names", floor=2**14, per_byte=1)

# The limits below are for one call of one step's function, in which a shared part counts each time that it is used.
# An operation takes about ten microseconds, and each coefficient of a spline may take twenty to compile.
OPERATIONS = Limit("operations in one function", floor=2**17, per_byte=4)
NUMBERS = Limit("numbers in one function", floor=2**24, per_byte=16)
# A call may hold this many numbers for each state that it is given.
WIDTH = Limit("centres, terms or outputs in one function", floor=2**12, per_byte=1 / 8)
# The widest function is an adjoint's, which has an output for each pair of a state and a Brownian motion.
OUTPUTS = Limit("outputs", floor=2**20, per_byte=1)
