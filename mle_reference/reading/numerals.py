"""Numbers as people write them, read under each of the two decimal marks."""

import re
import string
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mle_reference.arrays import Array, floats

# What programs write for a missing value. The first set is missing in a column of words as well.
ALWAYS_MISSING = (
    *("NA", "<NA>", "NaN", "#N/A", "#NV", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!"),
    *(f".{letter}" for letter in ("", "_", *string.ascii_letters)),  # Stata and SAS
)
MARKERS = frozenset((*map(str.lower, ALWAYS_MISSING), "n/a", "n.a.", "null", "-", "--", "–", "—", "?"))

_UNITS = "%$€£¥"
_NUMERAL = re.compile(rf"[-+−–(]?[{_UNITS}]? ?[-−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+−]?\d+)?\s?[{_UNITS}]?[-)]?")
_PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_ASCII = str.maketrans("０１２３４５６７８９．，＋－％−–\u00a0\u2009\u202f", "0123456789.,+-%--   ")


def is_numeral(cell: str) -> bool:
    """Whether a cell could be a number in some spelling."""
    return _NUMERAL.fullmatch(cell) is not None


@dataclass(frozen=True)
class Numerals:
    """A column's different values as numbers, with NaN where a decimal mark does not give one."""

    point: Array
    comma: Array
    unit: str  # a percent or currency sign that was left off
    bookkeeping: Array  # negative numbers written as (5) or 5-

    @property
    def readable(self) -> Array:
        return ~np.isnan(self.point) | ~np.isnan(self.comma)

    @property
    def ambiguous(self) -> Array:
        """Values such as 1,234, which are a number in both ways."""
        return ~np.isnan(self.point) & ~np.isnan(self.comma) & (self.point != self.comma)

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some value proves."""
        point, comma = ~np.isnan(self.point), ~np.isnan(self.comma)
        return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def plain_numbers(text: pd.Series) -> tuple[Array, bool] | None:
    """The short way for most columns, whose numbers have one meaning: the values, and whether any has a point."""
    cells = pa.array(text)

    def matches(pattern: str) -> Any:
        return pc.match_substring_regex(cells, pattern)

    if not pc.all(matches(r"^(-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]\d\d?)?)?$")).as_py():
        return None
    points = pc.sum(pc.match_substring(cells, ".")).as_py()
    # If every point could part thousands, as in 1.234, none proves that it is decimal.
    if points and points == pc.sum(matches(r"^-?[1-9]\d?\d?\.\d{3}$")).as_py():
        return None
    return floats(pc.cast(pc.if_else(pc.equal(cells, ""), None, cells), pa.float64())), bool(points)


def read_numerals(values: pd.Series) -> Numerals:
    """Read trimmed text under both decimal marks."""
    unit, bookkeeping = "", np.zeros(len(values), bool)
    adorned = values.str.contains(r"[^-+0-9.,eE]|-$") & values.str.contains(r"[0-9０-９]|^.?(?i:inf)")
    if adorned.any():
        values = values.mask(adorned, values[adorned].str.translate(_ASCII))
        signs = values[adorned].str.extract(f"([{_UNITS}])")[0].dropna()
        # 5% beside 0.05 would be wrong by a factor of 100, so the sign must stand on every number.
        bare = values.str.contains("[1-9]") & ~values.index.isin(signs.index)
        if signs.nunique() == 1 and not bare.any():
            unit = signs.iloc[0]
            values = values.str.replace(f" ?[{unit}] ?", "", regex=True)
        negative = values.str.fullmatch(r"\([0-9][0-9., ]*\)|[0-9][0-9., ]*-")
        values = values.mask(negative, "-" + values.str.strip("()-"))
        bookkeeping = negative.to_numpy()
    return Numerals(_read_with(values, ".", ","), _read_with(values, ",", "."), unit, bookkeeping)


def _read_with(values: pd.Series, mark: str, other: str) -> Array:
    """The numbers, if ``mark`` is the decimal mark and the ``other`` parts thousands."""
    marked = values.str.contains(f"[{other} '’]")
    if marked.any():
        # Groups of three, or India's 12,34,567.
        groups = rf"[0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})+|[0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}}"
        grouped = values.str.fullmatch(rf"[-+]?[1-9](?:{groups})(?:[{mark}][0-9]*)?")
        values = values.mask(grouped, values.str.replace(f"[{other} '’]", "", regex=True)).mask(marked & ~grouped, "")
    if mark == ",":
        values = values.str.replace(",", ".", regex=False)
    valid = values.str.fullmatch(rf"(?:{_PLAIN}|[-+]?(?i:inf|infinity))")
    return floats(values.where(valid).astype("float64[pyarrow]").to_numpy(float, na_value=np.nan))
