"""What a prediction of ratings can be turned into: a mean, a median, or the chance of lying above each category."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, choose
from mle_reference.results.medians import median_of
from mle_reference.tables.columns import label
from mle_reference.tables.factors import Ordered, Ranges

IN_UNITS = ("mean", "median")  # of a numeric response


def rating_scales(response: Ordered, asked: str | None = None) -> tuple[str, ...]:
    """The scales that a response has. If it lacks the one that is ``asked`` for, the error says why."""
    unknown = np.isnan(response.values)
    own: tuple[str, ...] = IN_UNITS
    if unknown.any():
        # Censoring can leave a last category that is only known to lie above a value, and then the mean is unknown.
        ends_open = str(response.declared[-1]).startswith(">") and not unknown[:-1].any()
        own = ("median",) if ends_open else ()
    if asked in IN_UNITS and asked not in own:
        if own:
            cause, advice = "censoring hides its highest values", "``scale='median' <means(scale='median')>``"
        else:
            cause = f"its category {label(response.declared[int(unknown.argmax())])!r} is no number"
            advice = "``scale='score' <means(scale='score')>``, which counts the categories from 1"
        raise InputError(f"{response.name} has no {asked}, because {cause}. Use {advice}.")
    return "probability", "score", "above", *own


def rescaled(spec: Spec, quantity: Quantity, scale: str | None) -> Quantity:
    """A quantity with a column for each category, on one of its `rating_scales`. None changes nothing."""
    if scale is None:
        return quantity
    if (ratings := spec.ratings()) is None:
        whose = "means and marginal effects" if scale in ("link", "response") else "ratings"
        raise InputError(
            f"``scale={scale!r} <means(scale={scale!r})>`` is for {whose}. {spec.title} predicts its response, so "
            "leave ``scale= <means(scale=)>`` out."
        )
    choose("scale", scale, rating_scales(ratings.response, scale))
    categories = quantity.columns
    assert categories is not None
    values = np.arange(1.0, len(categories) + 1) if scale == "score" else ratings.response.values
    shortcuts = quantity.shortcuts
    if scale == "median":
        return shortcuts.median(values) if shortcuts else median_of(quantity, values)
    if scale in ("score", "mean") and shortcuts:
        return replace(shortcuts.mean(values), name=scale)
    if scale in ("score", "mean"):
        return quantity.mapped(lambda probabilities: probabilities @ values, None, name=scale, scale="identity")
    if scale == "above":
        cuts = pd.Index([f"above {label(category)}" for category in categories[:-1]], name=categories.name)
        return quantity.mapped(chances_above, cuts, name=None, scale=quantity.scale)
    return quantity


def merged(quantity: Quantity, ranges: Ranges) -> Quantity:
    """The probabilities of ranges of categories, from those of each."""
    if not ranges.merges:
        return quantity
    if quantity.shortcuts:
        return quantity.shortcuts.merged(ranges.starts, ranges.labels)
    return quantity.mapped(
        lambda cells: np.add.reduceat(cells, ranges.starts, axis=-1), ranges.labels, name=None, scale="logit"
    )


def chances_above(probabilities: Array) -> Array:
    """Along the last axis. They are summed from the top, since 1 less the chance below would cancel."""
    return np.cumsum(probabilities[..., :0:-1], axis=-1)[..., ::-1]


def outcomes_of(quantity: Quantity) -> pd.Index:
    """The labels of a prediction's columns: categories, counts, or the one response."""
    return pd.Index([quantity.name]) if quantity.columns is None else quantity.columns
