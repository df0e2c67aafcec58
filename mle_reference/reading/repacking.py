"""A zipped workbook, written again so that the parser can take it.

The parser fills the whole rectangle around a sheet's cells, which one stray cell can make larger than memory. It is
also stricter about an archive's bookkeeping than spreadsheets are.
"""

import io
import posixpath
import re
import zipfile
import zlib
from xml.etree import ElementTree

from xlsxwriter.utility import xl_cell_to_rowcol, xl_col_to_name

from mle_reference.errors import InputError

_ROOMY = 1_000_000  # cells in a rectangle that is not worth closing up
_ROW = re.compile(rb"""( r=["'])(\d+)(?=["'])""")
_CELL = re.compile(rb"""( r=["'])([A-Z]{1,3})(\d+)(?=["'])""")
_COLUMN = re.compile(rb""" r=["']([A-Z]{1,3})\d""")
# OpenDocument writes a run of empty cells or rows as one, with a count.
_EMPTY_CELLS = re.compile(rb'(table:number-columns-repeated=")\d{3,}("[^<>]*/>)')
_EMPTY_ROWS = re.compile(
    rb'(table:number-rows-repeated=")\d{4,}("[^<>]*>(?:\s*<table:table-cell[^<>]*/>)*\s*</table:table-row>)'
)


def repacked(raw: bytes) -> tuple[bytes, dict[str, list[int]]]:
    """The workbook without wide gaps, and the true row numbers of each sheet that was closed up."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > 2_000_000_000:
                raise InputError("it holds over 2 GB once unpacked. Save the table as CSV")
            parts = {member.filename: archive.read(member) for member in archive.infolist()}
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"it is damaged or cut short ({error})") from None
    if b"encryption-data" in parts.get("META-INF/manifest.xml", b""):
        raise InputError("the workbook has a password. Save a copy without one")
    if "content.xml" in parts:
        closed = _EMPTY_ROWS.sub(rb"\g<1>1000\2", parts["content.xml"])
        parts["content.xml"] = _EMPTY_CELLS.sub(rb"\g<1>100\2", closed)
    numbers = {}
    for name, path in _sheets(parts).items():
        if path.endswith(".xml") and path in parts and (found := _closed_up(parts[path])):
            parts[path], numbers[name] = found
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for path, part in parts.items():
            archive.writestr(path, part)
    return buffer.getvalue(), numbers


def _sheets(parts: dict[str, bytes]) -> dict[str, str]:
    """Each sheet's path in an .xlsx file."""
    try:
        links = ElementTree.fromstring(parts["xl/_rels/workbook.xml.rels"])
        sheets = ElementTree.fromstring(parts["xl/workbook.xml"]).iterfind(".//{*}sheet")
    except (KeyError, ElementTree.ParseError):
        return {}
    paths = {link.get("Id"): posixpath.join("/xl", link.get("Target", ""))[1:] for link in links}
    return {
        sheet.get("name", ""): paths.get(value, "")
        for sheet in sheets
        for key, value in sheet.attrib.items()
        if key.endswith("}id")
    }


def _closed_up(sheet: bytes) -> tuple[bytes, list[int]] | None:
    """The sheet with its rows and columns renumbered without gaps, if that saves most of it."""
    rows = sorted({int(number) for _, number in _ROW.findall(sheet)})
    columns = sorted((xl_cell_to_rowcol(f"{name.decode()}1")[1], name) for name in set(_COLUMN.findall(sheet)))
    if not rows or not columns or rows[-1] * (columns[-1][0] + 1) < max(_ROOMY, 2 * len(rows) * len(columns)):
        return None
    rows = sorted({*rows, *(int(number) for _, _, number in _CELL.findall(sheet))})
    new_row = {number: b"%d" % place for place, number in enumerate(rows, 1)}
    new_column = {letters: xl_col_to_name(place).encode() for place, (_, letters) in enumerate(columns)}
    sheet = _ROW.sub(lambda found: found[1] + new_row[int(found[2])], sheet)
    sheet = _CELL.sub(lambda found: found[1] + new_column[found[2]] + new_row[int(found[3])], sheet)
    return re.sub(rb"<(\w+:)?dimension [^<>]*/>", b"", sheet, count=1), rows
