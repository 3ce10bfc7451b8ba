"""The text of a file, whatever its encoding and line ends."""

import codecs
import io
import os
from collections.abc import Collection

import attrs

from socpkit._core.errors import ProblemError
from socpkit._tables.cells.headings import normalised_name

MOST_ROWS = 5_000_000  # nine years of minutes, which take about a gigabyte to read
MOST_BYTES = 250_000_000  # room for a year of minutes in fifty columns
_HEAD_BYTES = 100_000  # holds any title and header

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp874", "cp932", "cp936", "cp949", "cp950", "cp850", "cp852", "cp866", "mac_roman"),
)
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"%PDF")  # zip or xlsx, xls, gzip, Parquet, PDF


@attrs.frozen
class Text:
    name: str
    data: bytes = attrs.field(repr=False)
    encoding: str

    def lines(self) -> io.TextIOWrapper:
        """From the top. A byte that cannot be decoded is a fault only in a cell that is read, and is reported there."""
        return io.TextIOWrapper(io.BytesIO(self.data), self.encoding, errors="replace")


def read_text(path: str, encoding: str | None, names: Collection[str]) -> Text:
    """`names` are expected in the header, and so tell one code page from another."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = file.read(MOST_BYTES + 1) if size <= MOST_BYTES else b""  # a pipe has no size until it is read
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ProblemError(f"Cannot read the table {path!r}: {cause}. Give the path of a CSV file.") from error
    if max(size, len(data)) > MOST_BYTES or max(data.count(b"\n"), data.count(b"\r")) > MOST_ROWS:
        raise ProblemError(
            f"{path} is past the limit of {MOST_ROWS:,} rows or {MOST_BYTES / 1e6:g} MB. Keep only the span and the "
            f"columns that the model needs, or read it yourself and pass arrays to Table(times, values)."
        )
    if data.startswith(_NOT_TEXT):
        raise ProblemError(f"{path} is a workbook, an archive or other binary data. Save or unpack it as CSV text.")
    marked = next((known for mark, known in _MARKS.items() if data.startswith(mark)), None)
    return Text(path, data, marked or encoding or _unmarked_encoding(data, names))


def _unmarked_encoding(data: bytes, names: Collection[str]) -> str:
    head = data[:_HEAD_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8:  # in UTF-16 each digit has a zero byte, and a table is mostly digits
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode()
    except UnicodeDecodeError:
        # Digits are alike in all code pages, so a wrong choice can hide a column but never change a number.
        for page in ("utf-8", *_CODE_PAGES) if not all(name.isascii() for name in names) else ():
            text = normalised_name(head.decode(page, "replace"))
            if all(normalised_name(name) in text for name in names):
                return page
        return _CODE_PAGES[0]
    return "utf-8"
