"""The working correlation: the user's choice, and the moment estimators of its blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mle_reference.arrays import Array, floats, integers
from mle_reference.errors import InputError, choose, counted
from mle_reference.families.gee.arrays import Panel

STRUCTURES = ("independent", "exchangeable", "unstructured", "ar1")
ALIKE = ("independent", "exchangeable", "fixed block")  # all pairs of rows share a block, so time plays no part
TABLES = ("unstructured", "fixed", "fixed times")  # each pair of times has its own block
MAX_ORDER = 400  # of a matrix with a block for each pair of times
MAX_CATEGORIES = 30  # under any structure but independence


@dataclass(frozen=True)
class Blocks:
    """The blocks between two rows of a cluster.

    ``between`` is one block B, or a table with a block for each pair of times. ``within`` is the mean diagonal block C.
    """

    between: Array
    within: Array
    decays: bool = False  # AR(1)

    def transitions(self, lags: Array) -> Array:
        """(BC⁻¹)^lag, which turns C into the block at that lag."""
        step = self.between @ np.linalg.pinv(self.within, hermitian=True)
        return floats([np.linalg.matrix_power(step, int(lag)) for lag in lags]).reshape(-1, *step.shape)

    def matrix(self, times: Array) -> Array:
        """R for rows at these ranks of time, with the mean diagonal block in each row's own place."""
        n, m = len(times), len(self.within)
        if len(self.between) > m:
            cells = (times[:, None] * m + np.arange(m)).ravel()
            result = self.between[np.ix_(cells, cells)].reshape(n, m, n, m)
        elif self.decays:
            lags, which = np.unique(np.abs(times[:, None] - times), return_inverse=True)
            result = (self.transitions(lags) @ self.within)[which.reshape(n, n)].transpose(0, 2, 1, 3)
        else:
            result = np.tile(self.between, (n, n)).reshape(n, m, n, m)
        result[np.arange(n), :, np.arange(n)] = self.within
        return result.reshape(n * m, n * m)


def mean_block(odds: Array, weights: Array) -> Array:
    """The multinomial's own correlation, averaged over rows."""
    block = -(odds.T * (weights / weights.sum())) @ odds
    np.fill_diagonal(block, 1.0)
    return block


class Estimator:
    """One structure's estimator on one panel. What depends on the design alone is counted once."""

    def __init__(self, panel: Panel, structure: str, fixed: Array | None) -> None:
        self.panel, self.structure, self.fixed = panel, structure, fixed
        self.steps, self.lags = panel.times, np.zeros(0, np.int64)
        self.counts: Any = panel.weights @ (panel.sizes * (panel.sizes - 1) / 2)
        if structure == "ar1":
            gaps = np.diff(panel.times, prepend=0)
            gaps[panel.starts[:-1]] = 0
            self.lags, steps = np.unique(gaps, return_inverse=True)
            self.steps, self._later = integers(steps), np.flatnonzero(gaps == 1)
            self.counts = panel.row_weights[self._later].sum()
        elif structure == "unstructured":
            self.counts = self._by_times(np.ones((len(panel.times), 1)))
            np.fill_diagonal(self.counts, 0)

    @property
    def empty(self) -> bool:
        """Whether every block between two rows is zero, which is independence."""
        return self.structure == "independent" or not np.any(self.counts)

    def __call__(self, residual: Array, odds: Array) -> Blocks:
        panel, m = self.panel, residual.shape[1]
        within, weights = mean_block(odds, panel.row_weights), panel.row_weights
        if self.empty:
            return Blocks(np.zeros((m, m)), within)
        if self.fixed is not None:
            return Blocks(np.kron(self.fixed, within) if self.structure == "fixed times" else self.fixed, within)
        divisor = np.where(self.counts < 2 * panel.width, self.counts, self.counts - panel.width)
        if self.structure == "exchangeable":
            sums = np.add.reduceat(residual, panel.starts[:-1])
            products = ((sums.T * panel.weights) @ sums - (residual.T * weights) @ residual) / 2
        elif self.structure == "ar1":
            products = (residual[self._later].T * weights[self._later]) @ residual[self._later - 1]
        else:
            divisor = np.kron(np.where(divisor > 0, divisor, np.inf), np.ones((m, m)))
            products = self._by_times(residual)
        # The unstructured table is symmetric as a whole already, and its blocks stay as they are.
        return Blocks(floats((products + products.T) / 2 / divisor), within, self.structure == "ar1")

    def notes(self) -> list[str]:
        """Where the estimator departs from its formula."""
        if self.structure == "independent":
            return []
        pair = "two rows at neighbouring times" if self.structure == "ar1" else "two rows"
        if self.empty:
            return [f"No cluster has {pair}, so there is no correlation to use, and the fit is the independent one."]
        if self.fixed is not None:
            return []
        panel, p, notes = self.panel, self.panel.width, []
        if np.any(few := (self.counts > 0) & (self.counts < 2 * p)):
            if self.structure == "unstructured":
                what = f"For {counted(few.sum() / 2, 'pair')} of times, fewer than {2 * p} clusters were seen at both"
            else:
                what = f"The working correlation rests on only {counted(self.counts, 'pair')} of rows"
            notes.append(f"{what}, under twice the {counted(p, 'parameter')}, so its divisor leaves out the '− p'.")
        if self.structure == "unstructured" and panel.weights.sum() < (order := panel.time_count * panel.cuts):
            notes.append(
                f"The unstructured correlation has {order} rows but only {counted(panel.weights.sum(), 'cluster')} to "
                "estimate it, so it fits noise and even corrected standard errors are too small. Prefer 'exchangeable'."
            )
        return notes

    def _by_times(self, values: Array) -> Array:
        """Σ over clusters of v_s v_t', for each pair of times."""
        panel, m = self.panel, values.shape[1]
        wide = sparse.csr_array(
            (
                (values * np.sqrt(panel.row_weights)[:, None]).ravel(),
                (panel.times[:, None] * m + np.arange(m)).ravel(),
                panel.starts * m,
            ),
            shape=(len(panel.weights), panel.time_count * m),
        )
        return (wide.T @ wide).toarray()


def check_choice(correlation: Any) -> str | Array:
    """A structure's name, or a symmetric matrix of finite numbers."""
    if isinstance(correlation, str) or correlation is None:
        choose("working correlation", correlation, STRUCTURES)
        return str(correlation)
    try:
        matrix = np.atleast_2d(np.array(correlation, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"correlation= must be one of {', '.join(STRUCTURES)}, or a matrix of numbers.") from None
    if matrix.shape != (len(matrix),) * 2 or not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T):
        raise InputError("A fixed working correlation must be a square, symmetric matrix of finite numbers.")
    return (matrix + matrix.T) / 2


def fixed_structure(matrix: Array, shares: Array, times: int, largest: int) -> str:
    """Which of the three forms a fixed matrix has. One that is not positive definite is refused.

    ``shares`` are the proportions of the first K − 1 categories, and ``largest`` is the size of the largest cluster.
    """
    m, unit = len(shares), np.allclose(np.diag(matrix), 1)
    if unit and len(matrix) in (times, times * m):
        form, size = ("fixed", m) if len(matrix) == times * m else ("fixed times", 1)
        least = np.linalg.eigvalsh(matrix)[0]
        between = matrix[np.kron(np.eye(times), np.ones((size, size))) == 0]
    elif len(matrix) == m:
        own = mean_block(np.sqrt(shares / (1 - shares))[None], np.ones(1))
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


def check_size(structure: str, times: int, m: int) -> None:
    """Refuse a structure that is too large, before any of it is allocated."""
    if structure != "independent" and m >= MAX_CATEGORIES:
        raise InputError(
            f"The response has {m + 1} categories; the limit with a working correlation is {MAX_CATEGORIES}. "
            "Merge categories, or use correlation='independent', whose robust standard errors are still valid."
        )
    if structure in TABLES and times * m > MAX_ORDER:
        raise InputError(
            f"The {structure.split()[0]} working correlation would have {times * m:,} rows, for {times:,} times and "
            f"{m + 1} categories; the limit is {MAX_ORDER}. Use correlation='exchangeable' or 'ar1', which take "
            "clusters of any size."
        )
