"""Read the bytes of a file, and choose their encoding.

The file is read into memory once, and later steps go through it from the top as often as they need. The encoding is
that of a byte order mark, or else the one that the user gives, or else a guess. A wrong guess among the code pages can
garble a column's name but never change a number, because digits are the same in all of them.
"""

import codecs
import csv
import io
import os
from collections.abc import Collection
from typing import Any

import attrs

from socpkit._core.errors import ProblemError
from socpkit._tables.cells.headings import normalised_name
from socpkit._tables.tuning import TUNING

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WESTERN_CODE_PAGE = "cp1252"
_OTHER_CODE_PAGES = (
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp874", "cp932", "cp936", "cp949", "cp950", "cp850", "cp852", "cp866", "mac_roman"),
)
ZIP_SIGNATURE = b"PK\x03\x04"  # An .xlsx file begins so.
COMPOUND_SIGNATURE = b"\xd0\xcf\x11\xe0"  # An .xls file begins so, and so does an .xlsx file with a password.
WORKBOOK_SIGNATURES = (ZIP_SIGNATURE, COMPOUND_SIGNATURE)
_OTHER_SIGNATURES = (b"\x1f\x8b", b"PAR1", b"%PDF")  # gzip, Parquet and PDF


@attrs.frozen
class FileText:
    """The contents of a file, with their encoding and the name that messages give the file."""

    name: str
    data: bytes = attrs.field(repr=False)
    encoding: str

    def csv_reader(self, delimiter: str) -> Any:
        """Return a new `csv.reader` at the top of the file.

        A byte that cannot be decoded is replaced. It matters only in a cell that is used, and is reported there.
        """
        lines = io.TextIOWrapper(io.BytesIO(self.data), self.encoding, errors="replace")
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def decode(path: str, data: bytes, encoding: str | None, column_names: Collection[str]) -> FileText:
    """Return a file's text. `column_names` are expected in its header, and so can tell one code page from another."""
    if data.startswith(WORKBOOK_SIGNATURES):
        raise ProblemError(
            f"{path} is a workbook or an archive. Read a workbook with Table.from_excel, and unpack an archive."
        )
    if data.startswith(_OTHER_SIGNATURES):
        raise ProblemError(f"{path} is an archive or other binary data. Save or unpack it as CSV text.")
    if max(data.count(b"\n"), data.count(b"\r")) > TUNING.max_rows:
        raise past_limit_error(path)
    for mark, marked_encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return FileText(path, data, marked_encoding)
    if not encoding:
        encoding = _guess_encoding(data, column_names)
    return FileText(path, data, encoding)


def read_bytes(path: str, expected: str) -> bytes:
    """Return the contents of a file, or raise if it cannot be read or is too large. `expected` names its kind."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            stated_size = os.fstat(file.fileno()).st_size
            # A pipe states no size, so one byte past the limit is read to see whether there is more.
            data = file.read(TUNING.max_bytes + 1) if stated_size <= TUNING.max_bytes else b""
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise ProblemError(f"Cannot read the table {path!r}: {cause}. Give the path of {expected}.") from error

    if max(stated_size, len(data)) > TUNING.max_bytes:
        raise past_limit_error(path)
    return data


def past_limit_error(name: str) -> ProblemError:
    """Return the error for a file or a sheet that is too large."""
    return ProblemError(
        f"{name} is past the limit of {TUNING.max_rows:,} rows or {TUNING.max_bytes / 1e6:g} MB. Keep only the "
        f"span and the columns that the model needs, or read it yourself and pass arrays to Table(times, values)."
    )


def _guess_encoding(data: bytes, column_names: Collection[str]) -> str:
    """Return the likely encoding of a file that has no byte order mark."""
    head = data[: TUNING.head_bytes]
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    if max(even_zeros, odd_zeros) > TUNING.utf16_zero_share * len(head):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return _code_page_showing(column_names, head)
    return "utf-8"


def _code_page_showing(column_names: Collection[str], head: bytes) -> str:
    """Return the first encoding in which the head of a file has all the names, or else that of Western Europe."""
    if all(name.isascii() for name in column_names):
        return _WESTERN_CODE_PAGE
    # UTF-8 is tried again, since the bytes that it refused may be a stray few.
    for encoding in ("utf-8", _WESTERN_CODE_PAGE, *_OTHER_CODE_PAGES):
        text = normalised_name(head.decode(encoding, "replace"))
        if all(normalised_name(name) in text for name in column_names):
            return encoding
    return _WESTERN_CODE_PAGE
