"""Two average predictions, compared: by their difference or ratio, as win odds, or as a number needed to treat."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.rowwise import Composed
from mle_reference.errors import InputError, Note, choose, listing
from mle_reference.results.averages import average_at
from mle_reference.results.population import TargetPopulation
from mle_reference.results.scales import IN_UNITS, chances_above, outcomes_of, rating_scales, rescaled

SCALES = ("difference", "ratio", "odds_ratio", "win_odds", "nnt")


def contrast(population: TargetPopulation, first: Mapping[str, Any], second: Mapping[str, Any], scale: str) -> Quantity:
    """See `Effects.contrast`. For "nnt" it is the difference that `number_needed` inverts."""
    spec, ratings = population.spec, population.spec.ratings()
    in_units = [each for each in IN_UNITS if ratings and each in rating_scales(ratings.response, scale)]
    choose("scale", scale, [*SCALES, *in_units])
    sides = [average_at(population, setting, scale if scale in in_units else None) for setting in (first, second)]
    outcomes = outcomes_of(sides[0])
    parts = [each.function for each in sides]
    if scale in ("difference", *in_units):
        both = Composed(lambda one, other: np.array([one - other, one + other]), parts)
        with_total = both if sides[0].scale == "log" else None
        return Quantity(Composed(np.subtract, parts), outcomes, null=0.0, with_total=with_total)
    if scale == "ratio":
        return Quantity(Composed(np.divide, parts), outcomes, scale="log", null=1.0)
    if ratings is not None:
        outcomes = outcomes_of(rescaled(spec, sides[0], "above"))
    elif sides[0].columns is None and sides[0].scale == "logit":  # a failure and a success are two categories
        parts = [Composed(lambda chance: np.concatenate([1 - chance, chance]), [each]) for each in parts]
    else:
        raise InputError(
            f"``scale={scale!r}`` needs an ordinal or binomial response. Use ``scale='ratio'`` or 'difference'."
        )
    if scale == "nnt":
        return Quantity(Composed(lambda one, other: chances_above(one - other), parts), outcomes, null=0.0)
    if scale == "win_odds":
        return Quantity(Composed(_win_odds, parts), pd.Index(["win odds"]), scale="log", null=1.0)
    odds_ratio = Composed(lambda one, other: _odds_above(one) / _odds_above(other), parts)
    return Quantity(odds_ratio, outcomes, scale="log", null=1.0)


def _odds_above(probabilities: Array) -> Array:
    return chances_above(probabilities) / np.cumsum(probabilities)[:-1]


def _win_odds(one: Array, other: Array) -> Array:
    wins, losses = (a @ (np.cumsum(b) - b / 2) for a, b in ((one, other), (other, one)))
    return np.array([wins / losses])


def number_needed(differences: pd.DataFrame) -> tuple[pd.DataFrame, list[Note]]:
    """The reciprocals of a table of differences in risk (Altman 1998).

    An interval that holds 0 becomes two pieces, which meet at infinity. The other piece begins at ``opposite``.
    """
    difference, lower, upper = (differences[name].to_numpy() for name in ("estimate", "lower", "upper"))
    split, rises = (lower <= 0) & (upper >= 0), difference >= 0
    table = differences.assign(
        estimate=1 / difference,
        se=differences["se"] / difference**2,
        lower=np.where(split & ~rises, -np.inf, 1 / upper),
        upper=np.where(split & rises, np.inf, 1 / lower),
    )
    table.insert(4, "opposite", np.where(split, np.where(rises, 1 / lower, 1 / upper), np.nan))
    if not split.any():
        return table, []
    ends = listing(f"{end:,.1f} ({row})" for row, end in table["opposite"][split].items())
    finding = f"An interval that reaches infinity is compatible with no effect, and also covers all beyond {ends}."
    return table, [Note(finding, "meaning")]
