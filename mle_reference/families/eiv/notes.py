"""The notes that all the closed-form lines share: on a boundary, on a weak slope and on uneven scatter."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from scipy import special

from mle_reference.errors import Doubt, Note
from mle_reference.families.eiv.arrays import EivArrays
from mle_reference.families.eiv.linear import Implied
from mle_reference.families.eiv.lines.arrays import LineArrays

_ArraysT = TypeVar("_ArraysT", EivArrays, LineArrays)

_UNEVEN = 0.005  # the p-value, over all terms together, below which the scatter is called uneven
_ROWS = 1_500  # enough to show any unevenness that matters

ON_BOUNDARY = Note(
    "residual_var is on its boundary: the measurement errors explain all the scatter about the line. The other "
    "standard errors treat it as fixed.",
    "boundary",
    parameters="residual_var",
)


def pvalue_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def weak_slope(name: str, way: str = "variance_ratio") -> Note:
    """``way`` is the keyword that states the error. A line through fixed points is weak as Deming's is."""
    causes = {"instruments": "its instruments are weak", "variance_ratio": "the points hardly show a direction"}
    cause = causes.get(way, "little of its variation is true")
    return Doubt(
        f"The slope of {name} is weakly determined: {cause}. Its standard error misleads, and its interval may be "
        "lopsided or unbounded.",
        "weak_slope",
        advice="Report the default interval, which allows for that.",
        parameters=name,
        columns=name,
    )


def subsample(arrays: _ArraysT) -> _ArraysT:
    """As many rows as `uneven_column` needs."""
    if len(arrays.y) <= _ROWS:
        return arrays
    return arrays.of_rows(np.sort(np.random.default_rng(0).choice(len(arrays.y), _ROWS, replace=False)))


def uneven_column(rows: Implied, names: Sequence[str]) -> str | None:
    """The column along which the residuals' size rises or falls, or towards both of whose ends it does.

    Normal-theory standard errors are then wrong. The test is of the correlation of √|residual| with the column's
    ranks, so that heavy tails do not set it off.
    """
    (v, variance), design = rows.residuals(), rows.adjusted_design()
    sd = np.sqrt(variance)
    if not (np.isfinite(design).all() and (sd > 0).all()):
        return None
    leverage = np.sum(np.linalg.qr(design / sd[:, None])[0] ** 2, axis=1)
    used = leverage < 0.99  # a row that is fitted exactly says nothing
    size = np.sqrt(np.abs(v / sd / np.sqrt(1 - leverage)))[used]
    if len(size) < design.shape[1] + 4:
        return None
    size -= size.mean()
    found = []
    for name, column in zip(names, design[used].T, strict=False):
        _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        ranks = (np.cumsum(counts) - counts / 2)[codes] - len(column) / 2
        patterns = [ranks, np.abs(ranks) - np.abs(ranks).mean()]  # a trend needs two values, and a U-shape three
        for scores in patterns[: len(counts) - 1]:
            found.append((np.nan_to_num(size @ scores / np.sqrt((size @ size) * (scores @ scores))) ** 2, name))
    square, name = max(found, default=(0.0, ""))
    # Under evenness, a squared correlation has a beta distribution.
    if not square or len(found) * special.betainc((len(size) - 2) / 2, 0.5, max(1 - square, 0)) >= _UNEVEN:
        return None
    return name
