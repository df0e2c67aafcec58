"""Word and Excel files."""

import re
from functools import cache
from io import BytesIO
from itertools import groupby
from typing import Any

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import InputError
from mle_reference.results.exporting.frames import Sheet

_MARGIN, _INDENT, _PADDING = 64, 10, 16  # points
_LETTER = 6.4  # points, with room for a wide font where Times is lacking
_WRAPPED_LETTERS = 14
_MOST_WORD_CELLS, _MOST_WORD_COLUMNS = 50_000, 63
_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_TEXT = 1_048_000, 16_384, 32_767


def check_size(format: str, rows: int, columns: int) -> None:
    """Refuse a table that a format cannot hold."""
    if format == "docx" and (columns > _MOST_WORD_COLUMNS or columns * rows > _MOST_WORD_CELLS):
        raise InputError(
            f"A Word table may have {_MOST_WORD_COLUMNS} columns and {_MOST_WORD_CELLS:,} cells. Export it as .xlsx."
        )
    if format == "xlsx" and (rows > _EXCEL_ROWS or columns > _EXCEL_COLUMNS):
        raise InputError("The table has more rows or columns than Excel holds. Export it as .csv.")


def word(sheet: Sheet) -> bytes:
    """A document with one table, ruled as journals ask: above and below it, and under its header."""
    import docx
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    width = len(sheet.numeric)
    check_size("docx", len(sheet.rows), width)
    document, header = docx.Document(), _header_rows(sheet)
    document.core_properties.author = document.core_properties.comments = ""
    normal = document.styles["Normal"]
    normal.font.name = "Times New Roman"
    normal.font.size = Pt(10)
    normal.paragraph_format.space_after = Pt(2)
    body = [[c.text if c.number is None else re.sub("^-", "−", c.text) for c in row] for row in sheet.rows[1:]]
    widths = _fit_page(document.sections[0], list(zip(header[-1], *body, strict=True)), sheet.numeric)
    table = document.add_table(0, width)
    table.autofit = False
    for column, points in zip(table.columns, widths, strict=True):
        column.width = Pt(points)
    for i, texts in enumerate([*header, *body]):
        for cell, text, right in zip(table.add_row().cells, texts, sheet.numeric, strict=True):
            cell.paragraphs[0].add_run(_printable(text)).bold = i < len(header) or None
            cell.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.RIGHT if right else WD_ALIGN_PARAGRAPH.LEFT
    for i, (first_cell, *_) in enumerate(sheet.rows[1:], len(header)):
        if first_cell.indent or first_cell.bold:
            paragraph = table.cell(i, 0).paragraphs[0]
            paragraph.paragraph_format.left_indent = Pt(_INDENT * first_cell.indent)
            paragraph.runs[0].bold = first_cell.bold or None
    for i, first, last in _spans(header):
        merged = table.cell(i, first).merge(table.cell(i, last))
        merged.text = ""
        merged.paragraphs[0].add_run(_printable(header[i][first])).bold = True
        merged.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.CENTER
    above = [len(header) - 1, *(len(header) + i - 2 for i in sheet.rules), len(table.rows) - 1]
    for i, edge in dict.fromkeys([(0, "top"), *((i, "bottom") for i in above)]):
        _rule(table.rows[i], edge)
    for note in sheet.notes:
        document.add_paragraph(_printable(note))
    document.save(buffer := BytesIO())
    return buffer.getvalue()


def excel(sheet: Sheet) -> bytes:
    """A workbook in which numbers keep all their digits, and are shown with those that the table prints."""
    import xlsxwriter

    check_size("xlsx", len(sheet.rows) - 1, len(sheet.numeric))
    if max(len(cell.text) for row in sheet.rows for cell in row) > _EXCEL_TEXT:
        raise InputError("The table has a longer text than Excel holds. Export it as .csv.")
    header = _header_rows(sheet)
    with xlsxwriter.Workbook(buffer := BytesIO(), {"in_memory": True}) as book:
        page = book.add_worksheet()
        style = cache(lambda **properties: book.add_format(properties))
        align = ["right" if numeric else "left" for numeric in sheet.numeric]
        for i, texts in enumerate(header):
            for j, text in enumerate(texts):
                page.write_string(i, j, text, style(bold=True, align=align[j]))
        for i, row in enumerate(sheet.rows[1:], len(header)):
            for j, cell in enumerate(row):
                if cell.number is not None and np.isfinite(cell.number):
                    page.write_number(i, j, cell.number, style(num_format=_number_pattern(cell.text)))
                elif cell.text:  # never `write`, which would make a formula or a link of it
                    page.write_string(i, j, cell.text, style(bold=cell.bold, indent=cell.indent, align=align[j]))
        for i, note in enumerate(sheet.notes, len(header) + len(sheet.rows)):
            page.write_string(i, 0, note)
        for j, column in enumerate(zip(*sheet.rows, strict=True)):
            page.set_column(j, j, 2 + min(50, max(len(cell.text) for cell in column)))
        page.freeze_panes(len(header), 0)
    return buffer.getvalue()


def _fit_page(page: Any, columns: list[tuple[str, ...]], numeric: list[bool]) -> Array:
    """Turn the page if need be, and give the columns' widths in points. A label may wrap, but no number does."""
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    letters = np.array([max(map(len, column)) for column in columns])
    wanted = _PADDING + _LETTER * letters
    least = _PADDING + _LETTER * np.where(numeric, letters, np.minimum(letters, _WRAPPED_LETTERS))
    page.left_margin = page.right_margin = Pt(_MARGIN)
    if least.sum() > page.page_width.pt - 2 * _MARGIN:
        page.orientation, page.page_width, page.page_height = WD_ORIENT.LANDSCAPE, page.page_height, page.page_width
    spare = max(page.page_width.pt - 2 * _MARGIN - least.sum(), 0)
    return least + min(spare / max((wanted - least).sum(), 1), 1) * (wanted - least)


def _header_rows(sheet: Sheet) -> list[list[str]]:
    """A row for each part of the columns' headers."""
    depth = max(map(len, sheet.heads))
    return [list(row) for row in zip(*(("",) * (depth - len(head)) + head for head in sheet.heads), strict=True)]


def _spans(header: list[list[str]]) -> list[tuple[int, int, int]]:
    """The row and the first and last column of each upper heading that stands over several columns."""
    spans = []
    for i, texts in enumerate(header[:-1]):
        for text, run in groupby(range(len(texts)), texts.__getitem__):
            first, *rest = run
            if text and rest:
                spans.append((i, first, rest[-1]))
    return spans


def _rule(row: Any, edge: str) -> None:
    """Draw a line along a row. python-docx has no borders of its own, so this edits the cells' XML."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    for cell in row._tr.tc_lst:
        properties = cell.get_or_add_tcPr()
        if (borders := properties.find(qn("w:tcBorders"))) is None:
            properties.append(borders := OxmlElement("w:tcBorders"))
        borders.append(OxmlElement(f"w:{edge}", {qn("w:val"): "single", qn("w:sz"): "6"}))


def _printable(text: str) -> str:
    """XML cannot hold control characters, so they are shown as their escapes."""
    return re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", lambda sign: ascii(sign[0])[1:-1], text)


def _number_pattern(text: str) -> str:
    """Excel's format for a number that is printed as ``text``."""
    match = re.search(r"\.(\d+)", text)
    pattern = "0." + "0" * len(match[1]) if match else "#,##0"
    if text.startswith("<"):
        return f'[<{text[1:]}]"{text}";{pattern}'
    return f"{pattern}E+00" if "e" in text else pattern
