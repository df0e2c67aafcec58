"""The user's choice of a working correlation, checked against the data."""

from typing import Any

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import InputError, choose, counted
from mle_reference.families.gee.equations import mean_block

LOCAL_ODDS = ("uniform", "category-exchangeable", "time-exchangeable")
STRUCTURES = ("independent", "exchangeable", "unstructured", "ar1", *LOCAL_ODDS)
TIMELESS = ("independent", "exchangeable", "fixed block")  # time plays no part
SAME_FOR_ALL_PAIRS = (*TIMELESS, "uniform", "time-exchangeable")  # of rows: their block, or their odds ratios
BY_PAIR_OF_TIMES = ("unstructured", "fixed", "fixed times", "category-exchangeable")
MAX_ORDER = 400  # of a matrix with a block for each pair of times
MAX_CATEGORIES = 30  # under any structure but independence
MAX_RAKED_ORDER = 2_000  # of one cluster's matrix under local odds ratios
MAX_RAKED_CELLS = 100_000_000  # in the blocks of all pairs of rows


def check_choice(correlation: Any, default: str | None = None) -> str | Array:
    """A structure's name, or a symmetric matrix of finite numbers."""
    if isinstance(correlation, str) or correlation is None:
        name = default if correlation is None else correlation
        choose("working correlation", name, STRUCTURES)
        return str(name)
    try:
        matrix = np.atleast_2d(np.array(correlation, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"``correlation=`` must be one of {', '.join(STRUCTURES)}, or a matrix of numbers.") from None
    if matrix.shape != (len(matrix),) * 2 or not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T):
        raise InputError("A fixed working correlation must be a square, symmetric matrix of finite numbers.")
    return (matrix + matrix.T) / 2


def fixed_structure(matrix: Array, shares: Array, times: int, largest: int) -> str:
    """Which of the three forms a fixed matrix has. One that is not positive definite is refused.

    ``shares`` are the proportions of the first K − 1 categories, and ``largest`` is the size of the largest cluster.
    """
    m = len(shares)
    if np.allclose(np.diag(matrix), 1) and len(matrix) in (times, times * m):
        form, size = ("fixed", m) if len(matrix) == times * m else ("fixed times", 1)
        least = np.linalg.eigvalsh(matrix)[0]
        between = matrix[np.kron(np.eye(times), np.ones((size, size))) == 0]
    elif len(matrix) == m:
        own = mean_block(np.sqrt(shares / (1 - shares))[None], np.ones(1))
        # An exchangeable matrix of n rows has the eigenvalues of C − B and of C + (n − 1)B.
        least = min(np.linalg.eigvalsh(own + factor * matrix)[0] for factor in (-1, largest - 1))
        form, between = "fixed block", matrix
    else:
        raise InputError(
            f"The fixed working correlation is {len(matrix)} by {len(matrix)}. With {counted(times, 'time')} and "
            f"{m + 1} categories it must have ones on its diagonal and {times * m} rows (each time's first {m} "
            f"categories in turn) or {times} rows (the times), or else be the {m} by {m} block between any two rows."
        )
    if least <= 1e-10:
        raise InputError(
            f"The fixed working correlation is not positive definite: its smallest eigenvalue is {least:.3g}. "
            "Move its correlations towards zero, or let them be estimated."
        )
    return form if between.any() else "independent"


def check_size(structure: str, sizes: Array, times: int, timed: bool, m: int) -> None:
    """Refuse a structure that is too large for clusters of these ``sizes``, before any of it is allocated."""
    if structure != "independent" and m >= MAX_CATEGORIES:
        raise InputError(
            f"The response has {m + 1} categories; the limit with a working correlation is {MAX_CATEGORIES}. Merge "
            "categories, or use ``correlation='independent'``, whose robust standard errors are still valid."
        )
    if structure in LOCAL_ODDS:
        _check_raked_size(structure, sizes, times if timed else 1, m)
    elif structure in BY_PAIR_OF_TIMES and times * m > MAX_ORDER:
        raise InputError(
            f"The {structure.split()[0]} working correlation would have {times * m:,} rows, for {times:,} times and "
            f"{m + 1} categories; the limit is {MAX_ORDER}. Use ``correlation='exchangeable'`` or 'ar1', which take "
            "clusters of any size."
        )


def _check_raked_size(structure: str, sizes: Array, times: int, m: int) -> None:
    """The same for local odds ratios, which count a table for each pair of ``times`` and rake each pair of rows."""
    if times * m > MAX_ORDER:
        raise InputError(
            f"The {structure} odds ratios would count a table for each pair of {times:,} times; with {m + 1} "
            f"categories the limit is {MAX_ORDER // m} times. Leave ``time=`` out, to pool all pairs of rows."
        )
    pairs = int(sizes @ (sizes - 1)) // 2
    most = MAX_RAKED_CELLS // (m + 1) ** 2
    if sizes.max() * m > MAX_RAKED_ORDER or pairs > most:
        raise InputError(
            f"With {m + 1} categories, local odds ratios take clusters of up to {MAX_RAKED_ORDER // m:,} rows and "
            f"{most:,} pairs of rows in all; here the largest has {sizes.max():,} rows, and there are {pairs:,} "
            "pairs. Use ``correlation='exchangeable'`` or 'independent', which take clusters of any size."
        )
