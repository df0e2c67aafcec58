"""The count model's priors, and its parameters as variables of a PyMC model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp

from bayes_models.graphs.algebra import Tensor, constant
from bayes_models.graphs.declare import declare_all
from bayes_models.graphs.priors import Bounds, Prior, Priors, prior
from bayes_models.graphs.scaling import slope_priors

if TYPE_CHECKING:
    from mle_reference.families.pig.arrays import CountArrays


def default_priors(arrays: "CountArrays", parameters: tuple[str, ...]) -> dict[str, Prior]:
    """A slope may multiply the mean by e^2.5 for each standard deviation of its covariate."""
    priors = {}
    for j, (design, columns, at) in enumerate(zip(arrays.designs, arrays.columns, arrays.blocks, strict=True)):
        names, w = parameters[at], arrays.weights * arrays.observed[:, j]
        level = float(np.log(w @ arrays.counts[:, j]) - logsumexp(arrays.offsets[:, j], b=w))
        means = w @ design / w.sum()
        if columns[:1] == ("Intercept",):
            centre = dict(zip(names[1:], means[1:], strict=True))
            priors[names[0]] = prior("Normal", level, 5, centre=centre, where="at the covariates' means")
            priors |= slope_priors(design[:, 1:], columns[1:], w, 2.5, names[1:])
        else:
            # With no intercept, the coefficients carry the level of the counts too.
            scales = (5 + abs(level)) / np.sqrt(w @ design**2 / w.sum())
            priors |= {name: prior("Normal", 0, scale) for name, scale in zip(names, scales, strict=True)}
    return priors | {"tau": prior("HalfStudentT", 3, 2.5)}


def declare_parameters(
    arrays: "CountArrays", priors: Priors, bounds: Mapping[str, Bounds]
) -> tuple[list[Tensor], Tensor]:
    """Each response's coefficients as a vector, and τ."""
    values = list(declare_all(priors, bounds).values())
    return [pt.stack(values[at]) if values[at] else constant([]) for at in arrays.blocks], values[-1]
