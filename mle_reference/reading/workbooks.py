"""A sheet of an Excel or OpenDocument workbook to a grid of cells."""

import datetime
import io
import re
from typing import Any

import numpy as np
import pandas as pd
import python_calamine as calamine

from mle_reference.errors import InputError, listing
from mle_reference.reading.containers import ZIP
from mle_reference.reading.grid import CellGrid
from mle_reference.reading.repacking import repacked
from mle_reference.reading.request import ReadRequest, override

_WIDEST_GAP = 100  # empty columns that are kept, so that the others keep their numbers
# The stream that holds an encrypted .xlsx, and the record that follows the first in an encrypted .xls.
_ENCRYPTED = re.compile(
    "EncryptedPackage".encode("utf-16-le") + rb"|\x09\x08\x10\x00\x00\x06\x05\x00.{12}(\x86\0\0\0)?\x2f\x00", re.DOTALL
)


def read_workbook(raw: bytes, request: ReadRequest) -> CellGrid:
    """Cells as text, by the spreadsheet's row numbers. Those that the workbook stores as numbers are marked."""
    raw, numbers = repacked(raw) if raw.startswith(ZIP) else (raw, {})
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheet = book.get_sheet_by_name(_sheet_name(book, request), load_merged_cells=False)
        rows = sheet.to_python()
    except (calamine.CalamineError, OSError) as error:
        if isinstance(error, calamine.PasswordError) or _ENCRYPTED.search(raw):
            raise InputError("the workbook has a password. Save a copy without one") from None
        if "limit" in str(error).lower():
            raise InputError("its sheet spans over the limit of 100 million cells. Delete stray cells") from None
        raise InputError(f"it is damaged, or is no workbook ({error})") from None
    first = (sheet.start or (0, 0))[0]
    places = numbers.get(sheet.name, range(1, first + len(rows) + 1))[first:]
    filled = [i for i, row in enumerate(rows) if row.count("") < len(row)]
    rows = [rows[i] for i in filled]
    index = pd.Index([places[i] for i in filled], dtype=int)
    columns = list(zip(*rows, strict=True))
    used = [column for column in columns if column.count("") < len(column)]
    columns = used if len(columns) - len(used) > _WIDEST_GAP else columns
    cells = pd.DataFrame({j: pd.array(list(map(_text, column)), "str") for j, column in enumerate(columns)}, index)
    stored = {j: np.array([type(cell) in (int, float) for cell in column]) for j, column in enumerate(columns)}
    return CellGrid(cells, None, stored=pd.DataFrame(stored, index))


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e16 else repr(cell)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _sheet_name(book: calamine.CalamineWorkbook, request: ReadRequest) -> str:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if request.sheet is not None:
        return request.chosen_sheet(names, "sheet")
    visible = [sheet.name for sheet in sheets if sheet.visible == calamine.SheetVisibleEnum.Visible] or names
    if not visible:
        raise InputError("the workbook has no sheet of cells")
    if len(visible) == 1:
        return visible[0]
    sizes = {name: _rows_of_data(book.get_sheet_by_name(name, load_merged_cells=False)) for name in visible}
    # A cover sheet or a codebook has few rows with numbers; of several real tables, the first is meant.
    tables = [name for name in visible if sizes[name] > min(max(sizes.values()) / 2, 10)] or visible[:1]
    aside = f": {listing(visible, quote=True)}"
    note = f"Read the sheet {tables[0]!r}, one of {len(visible)}{aside}."
    request.note("sheet", note, override("sheet"), doubt=len(tables) > 1, aside=aside)
    return tables[0]


def _rows_of_data(sheet: calamine.CalamineSheet) -> float:
    """Among the first rows. One without a number counts for little, and one with a single cell not at all."""
    if sheet.width < 2:
        return 0
    rows = [[cell for cell in row if cell != ""] for row in sheet.to_python(nrows=200)]
    return sum(1 if any(type(cell) in (int, float) for cell in row) else 0.05 for row in rows if len(row) > 1)
