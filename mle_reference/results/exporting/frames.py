"""What is exported, as one DataFrame, and its cells as finished text."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.errors import InputError, repeated
from mle_reference.results.noted import Noted, caveats_of, notes_of, with_notes
from mle_reference.results.summary import cells, column_kinds

_BESIDE = ("estimate", "se", "p", "mean", "sd", "status")
_BELOW = {"rows": "nobs", "log-likelihood": "llf", "AIC": "aic", "BIC": "bic"}


@dataclass(frozen=True)
class Cell:
    """``number`` is None for a label, whose text must never be read as markup or a formula."""

    text: str
    number: int | float | None = None
    indent: int = 0
    bold: bool = False


@dataclass(frozen=True)
class Sheet:
    """A table to write, with the header as its first row."""

    rows: list[list[Cell]]
    numeric: list[bool]  # by column
    heads: list[tuple[str, ...]]  # each column's header in its parts, such as (model, "estimate")
    notes: tuple[str, ...]
    rules: tuple[int, ...] = ()  # further rows that have a line above them


def frame_of(given: Any) -> pd.DataFrame:
    """A table, a result's table, or those of several results side by side."""
    return _side_by_side(results) if (results := named(given)) else own_table(given)


def named(given: Any) -> dict[str, Any]:
    """Several results by their names or numbers. One that stands alone gives none."""
    if isinstance(given, list | tuple):
        given = {f"({number})": result for number, result in enumerate(given, 1)}
    if isinstance(given, Mapping) and not given:
        raise InputError("There is nothing to export: the list of fits is empty.")
    return {str(name): result for name, result in given.items()} if isinstance(given, Mapping) else {}


def sheet_of(frame: pd.DataFrame, digits: int | None) -> Sheet:
    """The cells as they are printed or, with ``digits``, with that many decimals."""
    (header, *body), depth = cells(frame)
    rows, kinds = [[Cell(text) for text in header]], column_kinds(frame)
    for texts, values in zip(body, frame.itertuples(index=False, name=None), strict=True):
        labels = [Cell(text) for text in texts[:depth]]
        rows.append(labels + [_cell(*parts, digits) for parts in zip(texts[depth:], values, kinds, strict=True)])
    numeric = [False] * depth + [_is_numeric(column) for _, column in frame.items()]
    heads: list[tuple[str, ...]] = [(text,) for text in header[:depth]]
    heads += [tuple(map(str, key)) if isinstance(key, tuple) else (str(key),) for key in frame.columns]
    # A bare count of the rows is no part of the table.
    skip = int(frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))) and frame.shape[1] > 0)
    notes = tuple(map(str, notes_of(frame))) if isinstance(frame, Noted) else ()  # a table of data gains nothing
    return Sheet([row[skip:] for row in rows], numeric[skip:], heads[skip:], notes)


def escaped(sheet: Sheet, escape: Callable[[str], str], minus: str, indent: str, bold: str) -> list[list[str]]:
    """The cells' text, made safe for one format. ``bold`` has a ``%s`` for the text."""

    def shown(cell: Cell) -> str:
        if cell.number is not None and cell.text.startswith("-"):
            return minus + cell.text[1:]
        return indent * cell.indent + (bold if cell.bold else "%s") % escape(cell.text)

    return [list(map(shown, row)) for row in sheet.rows]


def _cell(text: str, value: Any, kind: object, digits: int | None) -> Cell:
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        return Cell(text)
    if isinstance(value, int | np.integer):
        return Cell(text, int(value))
    if digits is not None and np.isfinite(value):
        least = 10.0**-digits
        text = f"<{least:.{digits}f}" if kind == "p" and value < least else f"{value:z.{digits}f}"
    return Cell(text, float(value) if np.finfo(type(value)).bits >= 64 else float(str(value)))


def _is_numeric(column: pd.Series) -> bool:
    mixed = column.dtype == object and pd.api.types.infer_dtype(column) in ("mixed-integer-float", "floating")
    return column.dtype.kind in "iuf" or mixed


def own_table(given: Any) -> pd.DataFrame:
    table = given
    if not isinstance(given, pd.DataFrame | pd.Series) and hasattr(given, "table"):
        table = given.table() if callable(given.table) else given.table
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError(f"export needs a table, such as fit.table(), or a list of fits, not a {type(given).__name__}.")
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    return caveats_of(given).on(frame) if caveats_of(given).notes else frame


def _side_by_side(results: Mapping[Any, Any]) -> pd.DataFrame:
    """Each result's estimates under its name, and below them its size and criteria. Plain tables stay whole."""
    parts, notes = {}, []
    for name, result in results.items():
        table = own_table(result)
        if table.index.has_duplicates:
            raise InputError(f"The table of {name} repeats a row's label, so it cannot be set beside another.")
        if not isinstance(result, pd.DataFrame | pd.Series) and set(table.columns) & set(_BESIDE):
            table = table[[column for column in table.columns if column in _BESIDE]].copy()
            if "status" in table:
                table.loc[table["status"] == "unbounded", table.columns != "status"] = np.nan
        notes += [note.headed(str(name)) for note in repeated(notes_of(table))]
        parts[str(name)] = table
    if len({table.index.nlevels for table in parts.values()}) > 1:
        raise InputError("Tables can stand side by side only if their rows are labelled in the same way.")
    order = merged_order([list(table.index) for table in parts.values()])
    frame = pd.concat(parts, axis=1, sort=False).reindex(order).astype(object)
    for row, attribute in _BELOW.items():
        for name, result in results.items():
            value = np.nan if isinstance(result, pd.DataFrame | pd.Series) else getattr(result, attribute, np.nan)
            if np.isfinite(value):
                label = row if row not in order else f"{row} of the fit"
                frame.loc[label, (str(name), parts[str(name)].columns[0])] = value
    frame.attrs = {}
    return with_notes(frame, notes)


def merged_order(orders: list[list[Any]]) -> list[Any]:
    """All labels, with each new one before the next that it shares, so that spreads stay below coefficients."""
    merged = list(orders[0])
    for order in orders[1:]:
        position = len(merged)
        for key in reversed(order):
            if key in merged:
                position = merged.index(key)
            else:
                merged.insert(position, key)
    return merged
