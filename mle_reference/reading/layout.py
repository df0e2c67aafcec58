"""Find the table in a grid of cells: its header, and the rows around it that are not data."""

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import InputError
from mle_reference.reading.footers import without_summaries
from mle_reference.reading.grid import EDGE, SAMPLE, CellGrid, is_value, tidy, typed_columns
from mle_reference.reading.headers import find_header, without_captions
from mle_reference.reading.request import ReadRequest, as_list
from mle_reference.tables.columns import rows_listed


def find_table(grid: CellGrid, request: ReadRequest) -> tuple[pd.DataFrame, dict[str, object]]:
    """The rows of data, trimmed, and the grid's column for each name."""
    cells = pd.DataFrame({key: column.str.strip() for key, column in grid.cells.items()}, grid.cells.index)
    cells = cells[(cells != "").any(axis=1)].loc[: request.last_row]
    if cells.empty:
        raise InputError("it is empty")
    typed = typed_columns(_middle(cells))
    header, titles = request.header, [""] * cells.shape[1]
    if header is not None:
        if header not in cells.index:
            raise InputError(f"row {header} is empty, so it cannot be the header")
        titles = [tidy(cell) for cell in cells.loc[header]]
    elif request.names is None:
        header, titles = find_header(cells, typed, request)
    body = cells.loc[max((header or 0) + 1, request.first_row or 0) :]
    if header is not None:
        body = _without_repeats(body, cells.loc[header], request)
    if request.first_row is None and header is not None:
        body = without_captions(body, typed, request)
    body = without_summaries(body, request.decimal or ("," if grid.sep == ";" else "."), request)
    if body.empty:
        raise InputError("it has a header but no rows of data")
    if grid.widths is not None:
        titles = _check_widths(grid, body, titles, header, request)
    return body, _names(body, titles, request)


def _middle(cells: pd.DataFrame) -> Array:
    """Rows that are likely to be data: away from the top, where titles stand, and with a value, which notes lack."""
    rows = cells.iloc[:SAMPLE].to_numpy()
    valued = np.array([any(map(is_value, row)) for row in rows])
    rows = rows[valued] if valued.mean() > 0.25 else rows
    # The last rows may be statistics, with their names in a column of numbers.
    return rows[min(len(rows) // 3, EDGE) : len(rows) - len(rows) // 4]


def _without_repeats(body: pd.DataFrame, header: pd.Series, request: ReadRequest) -> pd.DataFrame:
    """Files that were joined end to end repeat their header."""
    key = header.index[np.argmax(header.to_numpy() != "")]
    alike = body[body[key] == header[key]]
    repeats = alike.index[(alike == header).all(axis=1)]
    if not len(repeats) or len(header) < 2:
        return body
    request.note("repeated_header", f"Skipped the repeated header in {rows_listed(repeats)}.")
    return body.drop(repeats)


def _check_widths(
    grid: CellGrid, body: pd.DataFrame, titles: list[str], header: int | None, request: ReadRequest
) -> list[str]:
    """A row with too many or too few fields has values under the wrong names."""
    assert grid.widths is not None
    widths = grid.widths[body.index]
    named = max((j + 1 for j, title in enumerate(titles) if title), default=0)
    expected = len(as_list(request.names)) if header is None else max(named, int(grid.widths[header]))
    if grid.sep != "," and header and (widths == expected + 1).all() and body.iloc[:, 0].is_unique:
        if (body.iloc[:, expected] != "").any():
            request.note("short_header", "The header is one name short, so column 1 holds row labels.", doubt=True)
            return ["", *titles[:-1]]
        return titles
    long = (body.iloc[:, expected:] != "").any(axis=1)
    short = widths < (named or expected)
    if long.any() or (short.any() and grid.sep == " "):
        line = (long if long.any() else short).idxmax()
        raise InputError(
            f"line {line} has {widths[line]} fields where the header has {expected}. Quote values that contain the "
            f"separator {grid.sep!r}, such as decimal commas, or give the right ``sep=`` or ``header=``"
        )
    if short.any():
        note = f"There are too few fields in {rows_listed(body.index[short])}; the last columns were read as missing."
        request.note("short_rows", note, doubt=True)
    return titles


def _names(body: pd.DataFrame, titles: list[str], request: ReadRequest) -> dict[str, object]:
    used = [j for j, title in enumerate(titles) if title or (body.iloc[:, j] != "").any()]
    names = [titles[j] or f"column_{j + 1}" for j in used]
    if request.names is not None:
        names = [str(name) for name in as_list(request.names)]
        used = list(range(len(names))) if used[-1] < len(names) <= len(titles) and len(names) != len(used) else used
        if len(names) != len(used):
            raise InputError(f"it has {len(used)} columns, but ``names=`` gives {len(names)}")
    return {name: body.columns[j] for j, name in zip(used, request.distinct_names(names, used), strict=True)}
