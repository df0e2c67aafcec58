"""A sheet of an Excel or OpenDocument workbook to a grid of cells."""

import datetime
import io
from typing import Any

import numpy as np
import pandas as pd
import python_calamine as calamine

from mle_reference.errors import Doubt, InputError, listing, unknown
from mle_reference.reading.layout import Grid
from mle_reference.reading.request import Request

_MOST_CELLS = 100_000_000


def read_workbook(raw: bytes, request: Request) -> Grid:
    """Cells as text, by the spreadsheet's row numbers. Those that the workbook stores as numbers are marked."""
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheet = book.get_sheet_by_name(_sheet_name(book, request))
        if sheet.height * sheet.width > _MOST_CELLS:
            raise InputError(f"its sheet spans {sheet.height:,} rows by {sheet.width:,} columns. Save the table as CSV")
        rows = sheet.to_python()
    except calamine.PasswordError:
        raise InputError("the workbook has a password. Save a copy without one") from None
    except calamine.CalamineError as error:
        raise InputError(f"it is damaged, or is no workbook ({error})") from None
    index = pd.RangeIndex(len(rows)) + (sheet.start or (0, 0))[0] + 1
    columns = list(zip(*rows, strict=True))
    cells = pd.DataFrame({j: pd.array(list(map(_text, column)), "str") for j, column in enumerate(columns)}, index)
    stored = {j: np.array([type(cell) in (int, float) for cell in column]) for j, column in enumerate(columns)}
    return Grid(cells, None, stored=pd.DataFrame(stored, index))


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e16 else repr(cell)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _sheet_name(book: calamine.CalamineWorkbook, request: Request) -> str:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if request.sheet is not None:
        places = {str(place): name for place, name in enumerate(names, 1)}
        by_name = {name.strip().casefold(): name for name in names}
        choices = places if isinstance(request.sheet, int) else places | by_name
        if (found := choices.get(str(request.sheet).strip().casefold())) is None:
            raise InputError(f"{unknown('sheet', request.sheet, names)} Sheets are numbered from 1")
        return found
    visible = [sheet.name for sheet in sheets if sheet.visible == calamine.SheetVisibleEnum.Visible] or names
    if not visible:
        raise InputError("the workbook has no sheet of cells")
    if len(visible) == 1:
        return visible[0]
    sizes = {name: _rows_of_data(book.get_sheet_by_name(name)) for name in visible}
    # A cover sheet or a codebook has few rows with numbers; of several real tables, the first is meant.
    tables = [name for name in visible if sizes[name] > min(max(sizes.values()) / 2, 10)] or visible[:1]
    others = listing((name for name in visible if name != tables[0]), quote=True)
    note = f"Read the sheet {tables[0]!r}. The workbook also has {others}; sheet= chooses."
    request.notes.append(Doubt(note) if len(tables) > 1 else note)
    return tables[0]


def _rows_of_data(sheet: calamine.CalamineSheet) -> float:
    if sheet.width < 2:
        return 0
    rows = [[cell for cell in row if cell != ""] for row in sheet.to_python(nrows=200)]
    return sum(1 if any(type(cell) in (int, float) for cell in row) else 0.05 for row in rows if len(row) > 1)
