"""The intraclass correlation of counts, on their own scale (Leckie, Browne, Goldstein, Merlo and Austin 2020)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.quantity import Quantity
from mle_reference.counts.arrays import CountArrays
from mle_reference.counts.law import Law
from mle_reference.latent.levels import factors_by_level

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
_WIDEST = 100.0  # a variance of log μ beyond which the correlation is at its limit, and its terms would soon overflow


def intraclass(arrays: CountArrays, shares: Array) -> Quantity:
    """The correlation of two counts with the same covariates that share one cluster, averaged over the rows.

    They then share the clusters around it, and no others. It is the share of a count's variance that lies between them.
    """
    levels = arrays.levels
    index = pd.Index([level.name for level in levels], name="icc")
    if len(arrays.responses) > 1:
        index = pd.MultiIndex.from_product([index, arrays.responses], names=["icc", "response"])

    @quiet
    def function(params: Array) -> Array:
        parts = zip(levels, factors_by_level(levels, params), strict=True)
        variances = np.array([np.sum((level.z @ factor) ** 2, axis=1) for level, factor in parts])
        variances *= _WIDEST / np.maximum(variances.sum(axis=0), _WIDEST)
        law = Law.of(arrays, params, sd=np.sqrt(variances.sum(axis=0)))
        shared = (variances[[depth, *level.within]].sum(axis=0)[:, None] for depth, level in enumerate(levels))
        variance = law.variance()
        ratios = (np.where(variance > 0, _between(law, each) / variance, 0.0) for each in shared)
        return np.concatenate([np.average(each, axis=0, weights=shares) for each in ratios])

    return Quantity(function, index, scale="logit", follows_likelihood=True)


def _between(law: Law, shared: Array) -> Array:
    """The variance of the mean count given a part of the normal effect, which has this variance."""
    if not law.hurdle:
        return law.mean() ** 2 * np.expm1(shared)
    # The mean is e^b times a bounded function of b. Its square moves the normal density of b by twice the variance.
    assert law.sd is not None
    rest = law.sd**2 - shared
    given = replace(law, sd=np.sqrt(rest.clip(0)) if rest.max() > 1e-12 else None)
    square = replace(given, means=law.means * np.exp(2 * shared + _NODES * np.sqrt(shared))).moment(1) ** 2
    second = law.means**2 * np.exp(2 * shared) * np.average(square, axis=1, weights=_WEIGHTS)[:, None]
    return np.maximum(second - law.mean() ** 2, 0) * (shared > 0)
