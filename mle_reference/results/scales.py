"""What a prediction of ratings can be turned into: the mean score, or the chance of lying above each category."""

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, choose
from mle_reference.tables.columns import label

RATING_SCALES = ("probability", "score", "above")


def rescaled(spec: Spec, quantity: Quantity, scale: str | None) -> Quantity:
    """A quantity with a column for each category, on one of `RATING_SCALES`. None leaves any quantity as it is."""
    if scale is None:
        return quantity
    if spec.ratings() is None:
        whose = "means and marginal effects" if scale in ("link", "response") else "ratings"
        raise InputError(
            f"``scale={scale!r} <means(scale={scale!r})>`` is for {whose}. {spec.title} predicts its response, so "
            "leave ``scale= <means(scale=)>`` out."
        )
    choose("scale", scale, RATING_SCALES)
    categories = quantity.columns
    assert categories is not None
    if scale == "score":
        scores = np.arange(1.0, len(categories) + 1)
        return quantity.mapped(lambda probabilities: probabilities @ scores, None, name="score", scale="identity")
    if scale == "above":
        cuts = pd.Index([f"above {label(category)}" for category in categories[:-1]], name=categories.name)
        return quantity.mapped(chances_above, cuts, name=None, scale=quantity.scale)
    return quantity


def chances_above(probabilities: Array) -> Array:
    """Along the last axis. They are summed from the top, since 1 less the chance below would cancel."""
    return np.cumsum(probabilities[..., :0:-1], axis=-1)[..., ::-1]


def outcomes_of(quantity: Quantity) -> pd.Index:
    """The labels of a prediction's columns: categories, counts, or the one response."""
    return pd.Index([quantity.name]) if quantity.columns is None else quantity.columns
