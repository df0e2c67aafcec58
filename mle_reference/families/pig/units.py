"""The independent units of counts without random effects, for the sandwich."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.families.pig.likelihood import CountLikelihood
from mle_reference.families.pig.predictors import VariantLikelihood
from mle_reference.numerics.sandwich import Units


def row_units(
    likelihood: CountLikelihood | VariantLikelihood, x: Array, weights: Array, clusters: Array | None, sampled: bool
) -> Units:
    """The rows or, where they have any, their ``clusters``. ``weights`` count repeats unless they are ``sampled``."""
    scores = likelihood.scores(x, slice(None))
    units = Units(scores, lambda rows: likelihood.information(x, rows), weights, linear=likelihood.linear)
    units = units.sampled() if sampled else units
    return units if clusters is None else units.pooled(np.asarray(clusters))
