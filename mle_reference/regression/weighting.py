"""The weights in a regression's likelihood, and the units that its standard errors go by.

In a mixed model of a survey, each stage of sampling has a weight (Rabe-Hesketh and Skrondal 2006). A row's is an
exponent inside its cluster's integral, and a cluster's multiplies the logarithm of that integral.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.replicator import Drawn
from mle_reference.errors import Doubt, InputError, Note, listing
from mle_reference.latent.duplicates import is_constant_within, members
from mle_reference.latent.grouping import Grouping, crossed_names
from mle_reference.latent.levels import Level, resampled_levels
from mle_reference.regression.problem import Sample
from mle_reference.tables.columns import Groups, groups_of, numbers, per_cluster
from mle_reference.tables.sampling import Sampling

_RESCALED = {"size": "the number", "effective": "the effective number"}


class Weighting(TypedDict):
    """The fields of a `Sample` that no response decides."""

    weights: Array
    cluster_weights: Array
    levels: tuple[Level, ...]
    sampled: bool
    clusters: Array | None


def require_independent_units(sampling: Sampling, groupings: Sequence[Grouping]) -> None:
    """Crossed groupings tie all the rows together."""
    if (crossed := crossed_names(groupings)) and (sampling.is_survey or sampling.groups):
        given = f"A survey design ({sampling.design_keywords})" if sampling.is_survey else "``groups=``"
        raise InputError(
            f"{given} cannot be combined with the crossed groupings {listing(crossed)}, as no clusters are then "
            "independent. Enter one of them as a fixed factor, or give the unit that holds them a random intercept."
        )


def require_within(data: pd.DataFrame, outermost: Grouping, columns: Sequence[str]) -> None:
    """Each cluster of the outermost random term must lie in one unit, or one stratum, that these columns label."""
    clusters = groups_of(data, outermost.columns)
    for name in columns:
        split = ~is_constant_within(pd.factorize(data[name])[0], clusters.codes)
        if split.any():
            raise InputError(
                f"Each {outermost.name} must lie within one {name}, but "
                f"{listing(clusters.labels[np.unique(clusters.codes[split])])} do not. If the labels start again in "
                f"each {name}, group the random term by {name}:{outermost.name}."
            )


def with_all_stages(
    sampling: Sampling, groupings: Sequence[Grouping], data: pd.DataFrame
) -> tuple[Sampling, list[Note]]:
    """With a weight, or None, for the rows and for each grouping. Without any grouping, the weights are multiplied."""
    given = sampling.sampling_weights
    names = ["the rows", *(each.name for each in reversed(groupings))]
    if not (groupings and given):
        return sampling, []
    if len(given) > len(names):
        raise InputError(
            f"``sampling_weights=`` lists {len(given)} weights, but the model has only {listing(names)}. Multiply "
            "together those of stages that have no random term between them."
        )
    stages = (*given, *[None] * (len(names) - len(given)))
    notes: list[Note] = []
    outermost = groups_of(data, groupings[0].columns).codes
    if len(given) == 1 and is_constant_within(numbers(data[given[0]]), outermost).all():
        finding = f"The weight {given[0]} is constant within each {names[-1]}, so it is taken as that cluster's weight."
        stages = stages[::-1]
        notes = [Note(finding, "cluster_weight", columns=str(given[0]))]
    elif len(given) < len(names):
        finding = (
            f"No weight was given for {listing(names[len(given) :])}, so those clusters count alike. If {given[-1]} "
            "is an overall weight, its differences between them are lost."
        )
        advice = f"List the weights of {listing(names)} in ``sampling_weights=``, with None where they are equal."
        notes = [Doubt(finding, "missing_stage", advice=advice, columns=str(given[-1]))]
    if len(groupings) > 2 and any(stages[1:-1]):
        raise InputError(
            "With more than two groupings, only the rows and the outermost grouping can have sampling weights. Drop a "
            "random term, or give None for the others."
        )
    for name, stage, around in zip(stages[:-1], names, names[1:], strict=False):
        if name and sampling.rescale in _RESCALED:
            parts = "its rows" if stage == names[0] else f"its clusters of {stage}"
            counts = f"{_RESCALED[sampling.rescale]} of {parts}"
            finding = f"Within each {around}, the weights {name} were rescaled to add up to {counts}."
            notes.append(Note(finding, "rescaled_weights", advice="``rescale='none'`` keeps them.", columns=name))
    return replace(sampling, sampling_weights=stages), notes


def stage_weights(
    sampling: Sampling, levels: Sequence[Level], data: pd.DataFrame
) -> tuple[Array, Array, tuple[Level, ...]]:
    """Those of the rows, those of the outermost clusters with a mean of 1, and the levels with any in between."""
    by_row, *by_level = sampling.sampling_weights or [None] * (len(levels) + 1)
    rows = (
        np.ones(len(data)) if by_row is None else _rescaled(numbers(data[by_row]), levels[-1].codes, sampling.rescale)
    )
    outer, *inner = (
        None if name is None else per_cluster(data, name, Groups(level.codes, level.labels))
        for name, level in zip(reversed(by_level), levels, strict=True)
    )
    outer = np.ones(len(levels[0].labels)) if outer is None else outer / outer.max()
    if inner and inner[0] is not None:
        parents = levels[0].codes[members(levels[1].codes)]
        levels = levels[0], replace(levels[1], weights=_rescaled(inner[0], parents, sampling.rescale))
    return rows, outer / outer.mean(), tuple(levels)


def _rescaled(weights: Array, clusters: Array, rescale: str) -> Array:
    """The scale of inner weights matters, as it says how much each cluster knows of its own effect."""
    if rescale == "none":
        return weights
    shares = weights / np.bincount(clusters, weights)[clusters]
    sizes = np.bincount(clusters) if rescale == "size" else 1 / np.bincount(clusters, shares**2)
    return shares * sizes[clusters]


def resampled_weighting(sample: Sample, drawn: Drawn) -> Weighting:
    """For a bootstrap sample of a model that has no weights."""
    levels = resampled_levels(sample.levels, *drawn)
    return {
        "weights": sample.weights[drawn.rows],
        "cluster_weights": np.ones(len(levels[0].labels) if levels else 0),
        "levels": levels,
        "sampled": False,
        "clusters": None if sample.clusters is None else drawn.clusters,
    }
