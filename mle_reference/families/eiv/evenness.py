"""Is the scatter about the line as even as the model says? If not, normal-theory standard errors are wrong."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, Note
from mle_reference.families.eiv.arrays import EivArrays
from mle_reference.families.eiv.structure import Structure

_UNEVEN = 0.005  # the p-value, over all terms together, below which the scatter is called uneven
_ROWS = 1_500  # enough to show any unevenness that matters


def uneven_scatter(arrays: EivArrays, params: Array, names: Sequence[str]) -> list[Note]:
    """A note if the residuals' size changes along a column of the design."""
    if len(arrays.y) > _ROWS:
        arrays = arrays.of_rows(_some_rows(len(arrays.y)))
    structure = Structure(arrays, params, 0, {})
    design = np.empty((len(arrays.y), arrays.coefficients))
    design[:, arrays.at.alpha] = arrays.exact
    design[:, arrays.at.beta] = structure.adjusted()
    if (name := unevenness(*structure.residuals(), design, names)) is None:
        return []
    advice = "Use ``cov='jackknife'``"
    if arrays.ways == ("variance_ratio",):
        advice += " or, if the errors grow with the level, ``proportional=True``"
    return [
        Doubt(
            f"The scatter about the line is uneven: it changes with {name}. These standard errors take it as even, "
            "and may be badly wrong.",
            "uneven_scatter",
            advice=f"{advice}.",
            columns=name,
        )
    ]


def unevenness(v: Array, variance: Array, design: Array, names: Sequence[str]) -> str | None:
    """The column along which the size of the residuals v rises or falls, or towards both of whose ends it does.

    The test is of the correlation of √|residual| with the column's ranks, so that heavy tails do not set it off.
    """
    if len(v) > _ROWS:
        v, variance, design = (part[_some_rows(len(design))] for part in (v, variance, design))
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
        for scores in [ranks, np.abs(ranks) - np.abs(ranks).mean()][: len(counts) - 1]:
            found.append((np.nan_to_num(size @ scores / np.sqrt((size @ size) * (scores @ scores))) ** 2, name))
    square, name = max(found, default=(0.0, ""))
    # Under evenness, a squared correlation has a beta distribution.
    if not square or len(found) * special.betainc((len(size) - 2) / 2, 0.5, max(1 - square, 0)) >= _UNEVEN:
        return None
    return name


def _some_rows(count: int) -> Array:
    return np.sort(np.random.default_rng(0).choice(count, _ROWS, replace=False))
