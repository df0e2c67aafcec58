"""How large a design may be. A larger one is refused before any of it is allocated."""

from collections.abc import Mapping

from mle_reference.errors import InputError

MAX_COLUMNS = 1_000
MAX_CELLS = 200_000_000


def check_size(widths: Mapping[str, float], rows: int) -> None:
    """Refuse terms of these widths if they make too many columns or cells."""
    total = sum(widths.values())
    if total > MAX_COLUMNS:
        term = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The term {term} would make {widths[term]:,.0f} columns; the limit for a design is {MAX_COLUMNS:,}. "
            "If it is an id, use it as the grouping instead; if it is a number held as text, convert it."
        )
    if total * rows > MAX_CELLS:
        raise InputError(
            f"The design would have {rows:,} rows by {total:,.0f} columns; the limit is {MAX_CELLS:,} cells. "
            "Merge rare levels, or count equal rows in a column of weights."
        )
