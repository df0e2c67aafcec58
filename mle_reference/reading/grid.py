"""A grid of cells, and the little that can be said of a cell before its column has a type."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.reading.numerals import MARKERS, is_numeral

SAMPLE = 300  # rows that show what a column holds
EDGE = 50  # rows at either end that may be something other than data
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\u200b\u200e\u200f\u2060\ufeff]")
_DATE_OR_TRUTH = re.compile(r"\d{1,4}[-/]\d\d?[-/]\d{1,4}([T ]\d.{3,20})?|true|false", re.IGNORECASE)


@dataclass(frozen=True)
class CellGrid:
    """Cells as text, indexed by the file's own row numbers."""

    cells: pd.DataFrame
    sep: str | None  # None for a workbook
    widths: pd.Series | None = None  # each row's number of fields, where those differ
    stored: pd.DataFrame | None = None  # the cells that a workbook stores as numbers


def tidy(text: str) -> str:
    """Text without the differences that nobody can see: stray spaces, invisible marks, decomposed accents."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a truth value."""
    return is_numeral(cell) or _DATE_OR_TRUTH.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    """Whether a cell is neither a value nor missing."""
    return cell != "" and cell.casefold() not in MARKERS and not is_value(cell)


def typed_columns(rows: Array) -> Array:
    """The columns in which values outnumber words."""
    return np.array([sum(map(is_value, column)) > sum(map(is_word, column)) for column in rows.T], bool)
