"""Markdown, LaTeX and CSV."""

import csv
import io
import math
import re
from itertools import chain, repeat

from mle_reference.errors import Doubt, listing, warn_of
from mle_reference.results.exporting import latex
from mle_reference.results.exporting.frames import Cell, Sheet, escaped
from mle_reference.results.summary import padded


def markdown(sheet: Sheet) -> str:
    """A table of pipes, padded so that it reads as plain text too."""

    def escape(text: str) -> str:
        # An underscore inside a word is no emphasis, and terms such as age_25_29 are easier to read without slashes.
        return re.sub(r"[\\`*\[\]<>|$&~^@]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))

    rows = escaped(sheet, escape, "-", "\u2003", "**%s**")
    numeric = sheet.numeric
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * (w - 1) + ":" if right else ":" + "-" * (w - 1) for w, right in zip(widths, numeric, strict=True)]
    lines = (" | ".join(padded(row, widths, numeric)) for row in [rows[0], rule, *rows[1:]])
    # A note that began with a number and a point, or with a dash, would become a list.
    notes = (re.sub(r"^(\d*)([-+#.)=])", r"\1\\\2", escape(note)) for note in sheet.notes)
    return "".join(f"| {line} |\n" for line in lines) + "".join(f"\n{note}\n" for note in notes)


def tabular(sheet: Sheet) -> str:
    """LaTeX's ``tabular``, with the rules of booktabs."""
    unknown: set[str] = set()
    rows = escaped(sheet, lambda text: latex.escape(text, unknown), "$-$", r"\quad ", r"\textbf{%s}")
    notes = [rf"\par{{\footnotesize\noindent {latex.escape(note, unknown)}\par}}" for note in sheet.notes]
    if unknown:
        doubt = Doubt(
            f"pdfLaTeX cannot set {listing(sorted(unknown), quote=True)} without a package for that script.",
            "latex_characters",
            advice="Load one, compile with XeLaTeX or LuaLaTeX and a font that has them, or change those labels.",
        )
        warn_of([doubt])
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    for i in sheet.rules:
        body[i - 1] = f"\\midrule\n{body[i - 1]}"
    alignment = "".join("r" if right else "l" for right in sheet.numeric)
    begin = rf"\begin{{tabular}}{{{alignment}}}"
    return "\n".join([begin, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", *notes, ""])


def comma_separated(sheet: Sheet, digits: int | None) -> str:
    """Numbers stay plain, and keep all their digits unless ``digits`` is given.

    Notes stand in the first cell of a last column, so that every line is still a row of the table.
    """

    def escape(text: str) -> str:
        # A spreadsheet runs a cell that starts like a formula, quoted or not. A label such as -1 is harmless.
        formula = re.match(r"\s*[=+\-@]|[\t\r]", text) and not re.fullmatch(r"[-+]\d+(\.\d+)?", text)
        return f"'{text}" if formula else text

    def shown(cell: Cell) -> str:
        if cell.number is None:
            return "  " * cell.indent + escape(cell.text)
        if math.isnan(cell.number):
            return ""
        return str(cell.number) if digits is None or isinstance(cell.number, int) else f"{cell.number:z.{digits}f}"

    rows, buffer = sheet.rows, io.StringIO()
    if sheet.notes:
        column = chain(["notes", " ".join(sheet.notes)], repeat(""))
        rows = [[*row, Cell(text)] for row, text in zip(rows, column, strict=False)]
    csv.writer(buffer, lineterminator="\r\n").writerows([map(shown, row) for row in rows])
    return buffer.getvalue()
