"""The default priors of ordinal GEE."""

from typing import TYPE_CHECKING

import numpy as np

from bayes_models.graphs import links
from bayes_models.graphs.priors import Prior, prior
from bayes_models.graphs.scaling import slope_priors

if TYPE_CHECKING:
    from mle_reference.families.gee.arrays import GeeArrays


def default_priors(arrays: "GeeArrays", names: tuple[str, ...]) -> dict[str, Prior]:
    """Half as wide as the two-level model's: U levels off far from the root, where a vague prior takes over."""
    weights, cuts = arrays.cluster_weights[arrays.cluster], arrays.categories - 1
    shares, scale, slopes = weights / weights.sum(), links.SPREAD[arrays.link], names[cuts:]
    centre = dict(zip(slopes, -(shares @ arrays.design), strict=True))
    threshold = prior("Normal", np.median(arrays.offset), 2 * scale, centre=centre, where="at the covariates' means")
    return dict.fromkeys(names[:cuts], threshold) | slope_priors(arrays.design, slopes, shares, scale)
