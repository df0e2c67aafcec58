"""A result set out for reading: as text in a terminal, as HTML in a notebook or a report."""

import html
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array

_SPREADS = ("se", "sd")
_LOCATION = re.compile(r"estimate|mean|median|mode|given|naive|(\w+_)?(lower|upper)|.*\d%")
_BULLETS = textwrap.TextWrapper(100, "  - ", "    ", break_long_words=False, break_on_hyphens=False)
_P_VALUES = ("p", "p_value", "p_lilliefors")


@dataclass(frozen=True)
class Section:
    """A heading over any of: named facts, a table, sentences."""

    heading: str = ""
    facts: Sequence[tuple[str, str]] = ()
    table: pd.DataFrame | None = None
    sentences: Sequence[str] = ()


class Summary(str):
    """The text of a summary, which also shows itself as HTML in a notebook."""

    heading: str
    sections: tuple[Section, ...]

    def __new__(cls, heading: str, sections: Sequence[Section]) -> Self:
        kept = tuple(s for s in sections if s.facts or s.sentences or (s.table is not None and len(s.table)))
        self = super().__new__(cls, "\n\n".join([f"{heading}\n{'=' * len(heading)}", *map(section_text, kept)]))
        self.heading, self.sections = heading, kept
        return self

    def __getnewargs__(self) -> Any:
        return self.heading, self.sections

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        # MathJax would read a label with two dollar signs as mathematics.
        body = "".join(map(section_html, self.sections))
        return f'<div class="tex2jax_ignore mathjax_ignore"><h3>{html.escape(self.heading)}</h3>{body}</div>'


def number(value: Any, column: object = "", error: float = np.nan) -> str:
    """A cell as text: four decimals or four significant digits, and more where its standard ``error`` needs them."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float | np.floating):
        return "" if value is None or value is pd.NA else str(value)
    if np.isnan(value):
        return ""
    if column in _P_VALUES:
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if column in ("z", "t"):
        return f"{value:.2f}"
    if column in ("df", "df_denominator"):
        return f"{value:,.{0 if value >= 100 or value.is_integer() else 1}f}"
    if str(column).startswith("ess"):
        return f"{value:,.0f}"
    if value == 0 or np.isinf(value):
        return f"{value:.4f}"
    size = math.floor(math.log10(abs(float(value))))
    # The place of the error's second digit, as far as a float has digits.
    last = max(math.floor(math.log10(error)) - 1, size - 15) if 0 < error < np.inf else size
    if -3 <= size < 7:
        return f"{value:.{max(4, -last)}f}"
    if 7 <= size < 16 and last < size - 3:
        return f"{value:.{max(0, -last)}f}"
    return f"{value:.{max(3, size - last)}e}"


def _errors_of(table: pd.DataFrame) -> Array:
    """For each cell that is an estimate or an interval's end, its standard error. The other cells have NaN."""
    errors = np.full(table.shape, np.nan)
    keys = [key if isinstance(key, tuple) else (key,) for key in table.columns]
    for k, spread in enumerate(keys):
        if table.dtypes.iloc[k].kind != "f" or not set(spread) & set(_SPREADS):
            continue
        for j, key in enumerate(keys):
            parts = zip(key, spread, strict=True)
            if all(_LOCATION.fullmatch(str(a)) if b in _SPREADS else a == b for a, b in parts):
                errors[:, j] = np.fmin(errors[:, j], table.iloc[:, k].to_numpy(float, na_value=np.nan))
    return errors


def column_kinds(table: pd.DataFrame) -> list[object]:
    """What each column holds, such as "p", which under a model's name is the last part of its header."""
    return [name[-1] if isinstance(name, tuple) else name for name in table.columns]


def cells(table: pd.DataFrame) -> tuple[list[list[str]], int]:
    """A table as rows of text with the header first, and how many leading columns are labels."""
    depth = table.index.nlevels
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in table.columns]
    kinds = column_kinds(table)
    rows = [["" if name is None else str(name) for name in table.index.names] + names]
    body = table.itertuples(index=False, name=None)
    for key, values, errors in zip(table.index, body, _errors_of(table), strict=True):
        labels = [str(part) for part in (key if depth > 1 else [key])]
        rows.append(labels + list(map(number, values, kinds, errors)))
    return rows, depth


def padded(row: Sequence[str], widths: Sequence[int], right: Sequence[bool]) -> list[str]:
    """A row's cells at their columns' widths, some of them aligned to the ``right``."""
    return [text.rjust(w) if own else text.ljust(w) for text, w, own in zip(row, widths, right, strict=True)]


def section_html(section: Section) -> str:
    """One section, with all text escaped."""
    parts = [f"<h4>{html.escape(section.heading)}</h4>"] if section.heading else []
    left = ' style="text-align:left"'
    if section.facts:
        lines = (f"<tr><th{left}>{html.escape(k)}</th><td{left}>{html.escape(v)}</td></tr>" for k, v in section.facts)
        parts.append(f'<table class="facts">{"".join(lines)}</table>')
    if section.table is not None and len(section.table):
        (header, *rows), depth = cells(section.table)

        def row_html(row: list[str], tag: str) -> str:
            labels = "".join(f"<th{left}>{html.escape(text)}</th>" for text in row[:depth])
            values = "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in row[depth:])
            return f"<tr>{labels}{values}</tr>"

        head, body = row_html(header, "th"), "".join(row_html(row, "td") for row in rows)
        parts.append(f'<div class="scroll"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>')
    if section.sentences:
        parts.append(f"<ul>{''.join(f'<li>{html.escape(text)}</li>' for text in section.sentences)}</ul>")
    return "".join(parts)


def section_text(section: Section) -> str:
    """One section, for a terminal."""
    lines = [section.heading] if section.heading else []
    pad = max((len(name) for name, _ in section.facts), default=0)
    lines += [f"  {name:<{pad}}  {value}" for name, value in section.facts]
    if section.table is not None and len(section.table):
        rows, depth = cells(section.table)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        right = [j >= depth for j in range(len(widths))]
        lines += [f"  {'  '.join(padded(row, widths, right))}".rstrip() for row in rows]
    for sentence in section.sentences:
        lines += _BULLETS.wrap(sentence)
    return "\n".join(lines)
