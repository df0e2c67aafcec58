"""A fit's interval for a prediction that rests on a latent number: a known cluster's effect, or a row's own factor.

The data fix that number only roughly, and the prediction is far from linear in it: a middle category's probability
has a peak, where the delta method sees no uncertainty at all. So the number's own interval is carried through the
prediction exactly, and the parameters' reach is added to it in quadrature (Zou and Donner 2008).
"""

from dataclasses import replace

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.numerics.inference import critical
from mle_reference.results.delta import Linearised

_POINTS = 17  # across the latent number's interval, among which a peak is sought
_SCALES = {"identity": (np.asarray, np.asarray), "log": (np.log, np.exp), "logit": (special.logit, special.expit)}


def latent_limits(
    quantity: Quantity, params: Array, point: Array, spread: Linearised, level: float, plain: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The lower and upper ends. The ``plain`` ones stand where the value is at the end of its range."""
    assert quantity.along_latent is not None
    link, inverse = _SCALES[quantity.scale]
    below, above = (part.reshape(point.shape) for part in replace(spread, added=0.0).reach(level))
    below = link(point) - link(quantity.symmetric_interval(point, below)[0])
    above = link(quantity.symmetric_interval(point, above)[1]) - link(point)

    adjusted = spread.inference.adjusted
    reach = float(critical(np.inf, level))
    centre = link(quantity.along_latent(params)(0.0))
    at_score = quantity.along_latent(params if adjusted is None else adjusted)
    middle = least = most = link(at_score(0.0))
    for score in np.linspace(-reach, reach, _POINTS):
        value = link(at_score(score))
        least, most = np.minimum(least, value), np.maximum(most, value)
    stretch = critical(spread.df, level).reshape(point.shape) / reach  # as the latent spread is an estimate too
    lower = centre - np.hypot(stretch * (middle - least), below)
    upper = centre + np.hypot(stretch * (most - middle), above)
    usable = np.isfinite(lower + upper)
    return np.where(usable, inverse(lower), plain[0]), np.where(usable, inverse(upper), plain[1])
