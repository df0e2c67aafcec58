"""Scale priors and search coordinates to a design, so that a covariate's units and origin change nothing."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from bayes_models.algebra import Array
from bayes_models.graphs.priors import Prior, prior

# Of each centred column, given each row's share of the weight, and how many variables each column multiplies.
Unit = Callable[[Array, Array, Array], Array]


def deviation(x: Array, share: Array, factors: Array | None = None) -> Array:
    """The `Unit` of one standard deviation."""
    return np.linalg.norm(x * np.sqrt(share)[:, None], axis=0)


def step(x: Array, share: Array, factors: Array) -> Array:
    """The `Unit` of two standard deviations, which for an even dummy is the step from 0 to 1 (Gelman 2008).

    The dummy of a rare level has a small standard deviation and the same step, so there it is `size` instead. An
    interaction takes a step in each of its factors.
    """
    return np.maximum(2 * deviation(x, share), size(x, share)) * 2.0 ** (factors - 1)


def size(x: Array, share: Array) -> Array:
    """How large each column is in the rows where it is not small: √(E x⁴ / E x²)."""
    root = deviation(x, share)
    return root * deviation((x / root) ** 2, share)


def slope_priors(
    x: Array,
    columns: Sequence[str],
    weights: Array,
    width: float,
    names: Sequence[str] | None = None,
    unit: Unit = deviation,
) -> dict[str, Prior]:
    """Normal priors with standard deviation ``width`` for the effect of one ``unit`` of each column.

    ``x`` has no intercept. ``names`` are the parameters' names where they differ from the columns'. A term that is
    part of an interaction or a power gets its prior as an average effect, not as the effect where the others are 0.
    """
    names = columns if names is None else names
    share = weights / weights.sum()
    rest, root = x - share @ x, np.sqrt(share)[:, None]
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
        lengths = deviation(rest[:, lower], share)
        slopes = np.linalg.lstsq(root * rest[:, lower] / lengths, root[:, 0] * rest[:, k])[0] / lengths
        rest[:, k] -= rest[:, lower] @ slopes
        for j, slope, length in zip(lower, slopes, lengths, strict=True):
            if abs(slope) * length > 1e-9 * np.linalg.norm(root[:, 0] * rest[:, k]):
                centres[j][names[k]] = slope
    factors = [1 + re.sub(r"\[.*?\]|\(.*?\)|`.*?`", "", column).count(":") for column in columns]
    spreads = unit(rest, share, np.array(factors))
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
