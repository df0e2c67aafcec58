"""What a prediction of ratings can be turned into: the mean score, or the chance of lying above each category."""

import numpy as np
import pandas as pd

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
    count = len(categories)
    if scale == "score":
        return quantity.combined(np.arange(1.0, count + 1), None, name="score", scale="identity")
    if scale == "above":
        cuts = pd.Index([f"above {label(category)}" for category in categories[:-1]], name=categories.name)
        return quantity.combined(np.tri(count, count - 1, -1), cuts, name=None, scale=quantity.scale)
    return quantity


def outcomes_of(quantity: Quantity) -> pd.Index:
    """The labels of a prediction's columns: categories, counts, or the one response."""
    return pd.Index([quantity.name]) if quantity.columns is None else quantity.columns
