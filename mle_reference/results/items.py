"""A model of ratings in the terms of item response theory: each item's discrimination and thresholds.

With the trait θ standard normal, an item's bounds are a(b_k − θ). So a is the trait's standard deviation over the
item's scale, and b_k is the item's threshold in those standard deviations.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import LinearPredictor, Spec
from mle_reference.errors import InputError, Note, choose, listing
from mle_reference.latent.duplicates import is_constant_within, members
from mle_reference.latent.levels import depth_of
from mle_reference.results.linear import threshold_structure
from mle_reference.results.noted import with_notes
from mle_reference.results.ratings import ratings_of
from mle_reference.tables.columns import sorted_levels
from mle_reference.tables.matching import codes_of

_USAGE = "OrdinalMixed('y ~ (1 | person)', data, ``nominal='item'``, ``scale='item'``)"


def item_table(
    spec: Spec, column: str | None, group: str | None, interval: Callable[[Quantity], pd.DataFrame]
) -> pd.DataFrame:
    """See `OrdinalFit.items`. ``interval`` gives a fit's or a posterior's table of a quantity."""
    ratings, column = ratings_of(spec), _item_column(spec, column)
    traits = _trait(spec, group, column)
    labels = sorted_levels(spec.data[column])
    at = [spec.param_names.index(name) for name in traits]
    codes, predictors = codes_of(spec.data[column], labels), spec.linear_predictors()
    free = [j for j, parameter in enumerate(spec.parameters) if parameter.kind == "threshold"]
    locations = np.array([_by_item(spec, each, column, codes) for each in predictors if not each.divides])
    log_scales = sum((_by_item(spec, each, column, codes) for each in predictors if each.divides), 0 * locations[0])
    structure = threshold_structure(spec)

    def discriminations(params: Array) -> Array:
        return np.linalg.norm(params[at]) * np.exp(-log_scales @ params)

    def thresholds(params: Array) -> Array:
        return np.ravel((params[free] - (locations @ params).T) @ structure) / np.linalg.norm(params[at])

    def index(names: list[str]) -> pd.Index:
        return pd.MultiIndex.from_product([labels, names], names=[column, "parameter"])

    cuts = [f"threshold[{cut}]" for cut in ratings.response.cuts]
    parts = Quantity(discriminations, index(["discrimination"]), scale="log"), Quantity(thresholds, index(cuts))
    table = pd.concat([pd.DataFrame(interval(each)) for each in parts]).reindex(index(["discrimination", *cuts]))
    given = " given the other covariates, whose means the thresholds are for" if len(spec.covariates) > 1 else ""
    meaning = f"The trait is standard normal{given}. Its unit is from {listing(traits)}."
    return with_notes(table, [Note(meaning, "meaning")])


def _by_item(spec: Spec, predictor: LinearPredictor, column: str, codes: Array) -> Array:
    """(items, parameters): the predictor for each item, with whatever differs between people at its mean."""
    shares = sparse.csr_array((spec.row_weights, (codes, np.arange(len(codes)))))
    matrix = np.zeros((shares.shape[0], len(spec.parameters)))
    for block in predictor.blocks:
        design = block.design.matrix
        own = np.array([column in uses for uses in block.design.uses], bool)
        own[~own] = (design[:, ~own] == design[members(codes)][:, ~own][codes]).all(axis=0)
        totals = shares @ design
        means = np.where(own, totals / shares.sum(axis=1)[:, None], totals.sum(axis=0) / shares.sum())
        matrix[:, block.at] += means if block.columns is None else means[:, block.columns]
    return matrix


def _item_column(spec: Spec, column: str | None) -> str:
    """By default the one factor with nominal or scale effects, or else the one factor of the formula."""
    designs = [block.design for each in spec.linear_predictors() for block in each.blocks]
    factors = list(dict.fromkeys(name for each in designs for name in each.factor_columns))
    others = [each for each in designs if each is not designs[0]]
    special = [name for name in factors if any(name in each.factor_columns for each in others)]
    if not factors:
        raise InputError(f"The items must be a factor of the model, as in {_USAGE}. For numbered items write C(item).")
    if column is None:
        if len(candidates := special or factors) > 1:
            raise InputError(f"Say which of {listing(candidates, quote=True)} labels the items, as ``column=``.")
        return candidates[0]
    choose("factor of the model", column, factors)
    return column


def _trait(spec: Spec, group: str | None, column: str) -> list[str]:
    """The standard deviations of a grouping's intercepts, and of those around it. The default has the most clusters."""
    levels = [level for level in spec.levels if "Intercept" in level.names]
    if not levels:
        raise InputError(f"Items measure a trait, which is a random intercept, as in {_USAGE}.")
    people = max(levels, key=lambda level: len(level.labels)) if group is None else levels[depth_of(levels, group)]
    answered = pd.factorize(spec.data[column])[0]
    if is_constant_within(answered, people.codes).all():
        raise InputError(f"{column} is the same in all rows of each {people.name}, so its levels are not items.")
    around = [spec.levels[k] for k in people.within]
    return [f"sd[Intercept|{level.name}]" for level in levels if level is people or level in around]
