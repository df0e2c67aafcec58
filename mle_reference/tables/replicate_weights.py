"""A survey's replicate weights, as factors on the weights of its units, with the scale of their squares.

Every method of replication gives one unit's own total about its right variance: scale × Σ (factor − 1)² is near 1.
That shows when a stated scale is that of another method.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, Note, choose, listing
from mle_reference.numerics.replication import Replicates
from mle_reference.tables.columns import numbers
from mle_reference.tables.sampling import Sampling

# Each method's scale, from the number of replicates. Fay's is then divided by the square of its step.
_SCALES: dict[str, Callable[[int], float]] = {
    "brr": lambda count: 1 / count,
    "fay": lambda count: 1 / count,
    "jackknife": lambda count: 1 - 1 / count,
    "paired-jackknife": lambda count: 1.0,
    "bootstrap": lambda count: 1 / (count - 1),
    "successive-difference": lambda count: 4 / count,
}
_FAR_OFF = 1.7  # the factor on the variance, either way, beyond which a scale is doubted
_WITHIN = 0.05  # the share of the factors' variation that may lie within clusters, as after calibration


def read_replicates(
    sampling: Sampling, rows: pd.DataFrame, units: Array, overall: Array
) -> tuple[Replicates, list[Note]]:
    """``units`` numbers the rows' outermost clusters, or the rows, and ``overall`` is the product of their weights."""
    given = np.column_stack([numbers(rows[name], "replicate weight") for name in sampling.replicate_weights])
    outermost = sampling.sampling_weights[-1]
    # In a mixed model they may be versions of either weight, and their mean is then in proportion to that one.
    bases = [overall, np.ones(len(rows)) if outermost is None else numbers(rows[outermost])]
    base = min(bases, key=lambda each: _variation(given.mean(axis=1) / each))
    if _variation(given.mean(axis=1)) < _variation(given.mean(axis=1) / base) / 2:
        raise InputError(
            "The replicate weights seem to be multipliers, as their mean is similar in every row while the sampling "
            "weight is not. Multiply each by the sampling weight."
        )
    summing = sparse.csr_array((np.ones(len(units)), (units, np.arange(len(units)))))
    factors = summing @ given / (summing @ base)[:, None]
    if not 0.5 < (level := float(factors.mean())) < 2:
        raise InputError(
            f"The replicate weights are {level:.3g} times the sampling weights on average. Give both in the same units."
        )
    if np.mean((given / base[:, None] - factors[units]) ** 2) > _WITHIN * np.mean((factors - 1) ** 2) + 1e-12:
        raise InputError(
            "The replicates reweight rows within a cluster differently, but with random effects they must reweight "
            "whole outermost clusters. Give the clusters' replicate weights."
        )
    squares = (factors - 1) ** 2
    squares = squares[squares.sum(axis=1) > 1e-12]  # a unit that was taken with certainty never varies
    if not len(squares):
        raise InputError("Every replicate weight equals the sampling weight, so they show no sampling error.")
    scales, notes = _scales(sampling, squares)
    rank = np.linalg.matrix_rank(factors.T @ factors, hermitian=True, rtol=1e-10)
    return Replicates(factors.T.copy(), scales, float(rank - 1)), notes


def _variation(values: Array) -> float:
    return float(values.std() / abs(values.mean())) if values.any() else np.inf


def _scales(sampling: Sampling, squares: Array) -> tuple[Array, list[Note]]:
    """Each replicate's, given the (units, replicates) squares of the factors less 1."""
    count = squares.shape[1]
    stated = sampling.replicate_scale
    notes = list[Note]()
    implied = f"these weights suggest about {1 / np.median(squares.sum(axis=1)):.3g}"
    if stated is None:
        raise InputError(
            f"``replicate_weights=`` need ``replicate_scale=``, from the survey's manual: a number ({implied}), or "
            f"one of {listing(_SCALES, quote=True)}."
        )
    if isinstance(stated, str):
        choose("method of replication", stated, list(_SCALES))
        stated = _SCALES[stated](count)
        if sampling.replicate_scale == "fay":
            step = _fay_step(squares)
            stated /= step**2
            finding = f"Fay's coefficient is {1 - step:.3g} in these replicate weights, so the scale is {stated:.4g}."
            notes.append(Note(finding, "fay_coefficient"))
    scales = np.atleast_1d(stated)
    positive = scales.dtype.kind in "iuf" and (np.isfinite(scales) & (scales > 0)).all()
    if not positive or scales.shape not in ((1,), (count,)):
        raise InputError(
            f"``replicate_scale=`` must be a method's name, a positive number, or one for each of the {count} "
            f"replicates, not {sampling.replicate_scale!r}."
        )
    scales = scales * np.ones(count)
    if not 1 / _FAR_OFF < (ratio := float(np.median(squares @ scales))) < _FAR_OFF:
        finding = (
            f"The scale {scales.mean():.3g} does not suit the replicate weights: {implied}. Unless they allow for a "
            f"finite population, the standard errors are {np.sqrt(ratio):.2g} times the right ones."
        )
        notes.append(Doubt(finding, "replicate_scale", advice="Check ``replicate_scale=`` in the survey's manual."))
    return scales, notes


def _fay_step(squares: Array) -> float:
    """1 − ρ, where Fay's factors are ρ and 2 − ρ. Calibration blurs them, and ρ is then the nearest twentieth."""
    low, middle, high = np.sqrt(np.quantile(squares, [0.25, 0.5, 0.75]))
    step = float(middle if high - low < 1e-6 else round(20 * middle) / 20)
    if not step or high - low > middle / 2 or squares.mean() > 2 * middle**2:
        raise InputError(
            "These replicate weights are not Fay's, which move every weight up or down by the same share. Look up "
            "``replicate_scale=`` in the survey's manual."
        )
    return step
