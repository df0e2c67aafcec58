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
_WIDTH = 100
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


def errors_of(table: pd.DataFrame) -> Array:
    """For each cell that is an estimate or an interval's end, its standard error. The other cells have NaN."""
    errors = np.full(table.shape, np.nan)
    keys = [key if isinstance(key, tuple) else (key,) for key in table.columns]
    for k, spread in enumerate(keys):
        if table.dtypes.iloc[k].kind != "f" or not set(spread) & set(_SPREADS):
            continue
        for j, key in enumerate(keys):
            if all(
                a == b if b not in _SPREADS else _LOCATION.fullmatch(str(a)) for a, b in zip(key, spread, strict=True)
            ):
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
    for key, values, errors in zip(
        table.index, table.itertuples(index=False, name=None), errors_of(table), strict=True
    ):
        labels = [str(part) for part in (key if depth > 1 else [key])]
        rows.append(labels + list(map(number, values, kinds, errors)))
    return rows, depth


def section_html(section: Section) -> str:
    """One section, with all text escaped."""
    parts = [f"<h4>{html.escape(section.heading)}</h4>"] if section.heading else []
    left = ' style="text-align:left"'
    if section.facts:
        lines = (f"<tr><th{left}>{html.escape(k)}</th><td{left}>{html.escape(v)}</td></tr>" for k, v in section.facts)
        parts.append(f'<table class="facts">{"".join(lines)}</table>')
    if section.table is not None and len(section.table):
        (header, *rows), depth = cells(section.table)
        head = "".join(f"<th{left * (j < depth)}>{html.escape(text)}</th>" for j, text in enumerate(header))
        body = "".join(
            "<tr>"
            + "".join(f"<th{left}>{html.escape(text)}</th>" for text in row[:depth])
            + "".join(f"<td>{html.escape(text)}</td>" for text in row[depth:])
            + "</tr>"
            for row in rows
        )
        parts.append(f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>')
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
        for row in rows:
            padded = (
                text.ljust(w) if j < depth else text.rjust(w)
                for j, (text, w) in enumerate(zip(row, widths, strict=True))
            )
            lines.append(f"  {'  '.join(padded)}".rstrip())
    for sentence in section.sentences:
        wrapped = textwrap.wrap(sentence, _WIDTH - 4, break_long_words=False, break_on_hyphens=False)
        lines += [f"  {'-' if i == 0 else ' '} {line}" for i, line in enumerate(wrapped)]
    return "\n".join(lines)
