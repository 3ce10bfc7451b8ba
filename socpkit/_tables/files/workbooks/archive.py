"""Check that a file is a workbook that can be read, before any of it is unpacked.

An .xlsx file is a zip archive of XML parts. The older .xls format, and an .xlsx file with a password, are both in
another container, the compound file.
"""

import io
import zipfile

from socpkit._core.errors import ProblemError
from socpkit._tables.files.decoding import COMPOUND_SIGNATURE, ZIP_SIGNATURE, past_limit_error
from socpkit._tables.tuning import TUNING

SAVE_AS_XLSX = "Open it in a spreadsheet program, and save it as an Excel workbook (.xlsx)."

_ENCRYPTED_PART = "EncryptedPackage".encode("utf-16-le")
# A part by which each of the other zipped formats is known.
_OTHER_FORMATS = {
    "content.xml": "an OpenDocument file (.ods)",
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "Index/Document.iwa": "a Numbers document",
}


def open_archive(path: str, data: bytes) -> zipfile.ZipFile:
    """Return the archive in `data`. Raise if it is some other kind of file, or would unpack to too much."""
    if not data:
        raise ProblemError(f"{path} is empty. Save it again, with a row for each time.")
    if data.startswith(COMPOUND_SIGNATURE):
        if _ENCRYPTED_PART in data:
            raise ProblemError(f"{path} is protected by a password. Open it, and save a copy that has none.")
        raise ProblemError(f"{path} is in the old .xls format, which is not read. {SAVE_AS_XLSX}")
    if not data.startswith(ZIP_SIGNATURE):
        raise ProblemError(
            f"{path} is not a workbook. If it is CSV text, use Table.from_csv. Otherwise: {SAVE_AS_XLSX}"
        )

    archive = zipfile.ZipFile(io.BytesIO(data))
    parts = archive.namelist()
    for part, description in _OTHER_FORMATS.items():
        if part in parts:
            raise ProblemError(f"{path} is {description}, which is not read. {SAVE_AS_XLSX}")
    if "[Content_Types].xml" not in parts:
        raise ProblemError(f"{path} is an archive, and not a workbook. Unpack it, and give the file of the table.")
    if any(part.file_size > TUNING.max_bytes for part in archive.infolist()):
        raise past_limit_error(f"{path}, once unpacked,")
    return archive
