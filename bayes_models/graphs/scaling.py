"""Scale priors and search coordinates to a design, so that a covariate's units and origin change nothing."""

import re
from collections.abc import Sequence

import numpy as np

from bayes_models.algebra import Array
from bayes_models.graphs.priors import Prior, prior


def slope_priors(
    x: Array, columns: Sequence[str], weights: Array, width: float, names: Sequence[str] | None = None
) -> dict[str, Prior]:
    """Normal priors with standard deviation ``width`` for the effect of one standard deviation of each column.

    ``x`` has no intercept. ``names`` are the parameters' names where they differ from the columns'. A term that is
    part of an interaction or a power gets its prior as an average effect, not as the effect where the others are 0.
    """
    names = columns if names is None else names
    share = weights / weights.sum()
    rest = (x - share @ x) * np.sqrt(share)[:, None]
    centres: list[dict[str, float]] = [{} for _ in columns]
    parts = [[re.compile(rf"(?<![\w.]){re.escape(part)}(?![\w.\[])") for part in name.split(":")] for name in columns]
    order = sorted(range(len(columns)), key=lambda k: (columns[k].count(":"), "(" in columns[k], _power(columns[k])))
    for place, k in enumerate(order):
        column = columns[k]
        if ":" not in column and "(" not in column:
            continue
        base = _power(column)[1]
        lower = [
            j
            for j in order[:place]
            if all(part.search(column) for part in parts[j]) or (base and _power(columns[j])[1] == base)
        ]
        size = np.linalg.norm(rest[:, lower], axis=0)
        slopes = np.linalg.lstsq(rest[:, lower] / size, rest[:, k])[0] / size
        rest[:, k] -= rest[:, lower] @ slopes
        for j, slope, length in zip(lower, slopes, size, strict=True):
            if abs(slope) * length > 1e-9 * np.linalg.norm(rest[:, k]):
                centres[j][names[k]] = slope
    spreads = np.linalg.norm(rest, axis=0)
    return {
        name: prior("Normal", 0, width / spread, centre=centre, where="averaged over its interactions")
        for name, spread, centre in zip(names, spreads, centres, strict=True)
    }


def _power(column: str) -> tuple[int, str]:
    """(3, "x") for ``I(x ** 3)``, and (0, "") for any other kind of column."""
    found = re.fullmatch(r"I\(([^:]+?) ?\*\* ?(\d+)\)", column)
    return (int(found[2]), found[1]) if found else (0, "")


def whitener(x: Array, weights: Array) -> Array:
    """The upper triangular W for which the columns of ``x @ W`` are orthogonal, with weighted mean square 1."""
    if not x.shape[1]:
        return np.zeros((0, 0))
    triangle = np.linalg.qr(x * np.sqrt(weights / weights.sum())[:, None], mode="r")
    return np.triu(np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]))
