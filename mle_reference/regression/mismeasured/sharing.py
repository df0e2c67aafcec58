"""Whether readings belong to rows or to clusters, and doubts where the data fit neither model of the true values."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, Note, listing
from mle_reference.latent.duplicates import members
from mle_reference.measurement.arrays import MismeasuredArrays, Sharing
from mle_reference.measurement.measured import Measured
from mle_reference.regression.spec import RegressionSpec
from mle_reference.tables.columns import numbers

_MATERIAL = 0.1  # the share of a reading's variance that the model must miss, for a doubt
_SIGNIFICANT = 0.001  # and the p-value


def is_constant(values: Array, codes: Array) -> bool:
    """Whether some numbers are the same throughout each cluster, with the same ones missing."""
    return np.array_equal(values, values[members(codes)][codes], equal_nan=True)


def sharing_of(naive: RegressionSpec, columns: tuple[str, ...]) -> Sharing:
    """A reading belongs to the widest grouping within whose clusters it is constant."""
    sample, levels, rows = naive.sample, naive.levels, len(naive.data)
    repeats = np.ones(rows) if sample.sampled else sample.weights
    widest_first = sorted(range(len(levels)), key=lambda depth: len(levels[depth].labels))
    with_repeats = [depth for depth in widest_first if np.bincount(levels[depth].codes, repeats).max() >= 2]
    readings = {name: numbers(naive.data[name]) for name in columns}
    depths = {
        name: next((depth for depth in with_repeats if is_constant(x, levels[depth].codes)), None)
        for name, x in readings.items()
    }
    if len(set(depths.values())) > 1:
        each = listing(f"{name} for each {'row' if at is None else levels[at].name}" for name, at in depths.items())
        raise InputError(
            f"The mismeasured covariates must belong to one level, but there is one reading of {each}. State the error "
            "for those of one level, and take the others as exact."
        )
    depth = depths[columns[0]]
    inner = levels[-1].weights if levels else None
    copies = 1.0 if inner is None else inner[levels[-1].codes]
    weights = sample.weights * copies * (sample.cluster_weights[levels[0].codes] if levels else 1.0)
    if depth is None:
        units = naive.clusters
        if units is not None and units.max() + 1 < rows and all(is_constant(x, units) for x in readings.values()):
            return Sharing(naive.unit_columns[-1], None, units, np.ones(rows), weights)
        return Sharing(None, None, np.arange(rows), np.ones(rows), weights)
    owner = levels[depth].codes
    parts = 1 / np.bincount(owner, sample.weights * (copies if depth == 0 else 1.0))[owner]
    return Sharing(levels[depth].name, depth, owner, parts, weights * parts)


def one_row_each(data: pd.DataFrame, measured: Measured, sharing: Sharing) -> pd.DataFrame:
    """A row for each cluster. A true value that some rows of a cluster give is written into all of them in ``data``."""
    for column in measured.own_columns:
        values = numbers(data[column])
        if column in measured.validation.values():
            given = pd.Series(values).groupby(sharing.owner).transform("first").to_numpy()
            data[column] = values = np.where(np.isnan(values), given, values)
        if not is_constant(values, sharing.owner):
            raise InputError(
                f"The readings are constant within each {sharing.name}, which therefore has one true value, but "
                f"{column} is not. Give it one value for each {sharing.name}."
            )
    return data.iloc[members(sharing.owner)]


def doubts(naive: RegressionSpec, arrays: MismeasuredArrays, residuals: Array) -> Iterator[Note]:
    """``residuals`` are the (k, rows) readings about their regression."""
    sharing = arrays.sharing
    if sharing.name and sharing.depth is None:
        yield Note(
            f"Each {sharing.name} has one reading of {listing(arrays.columns)}, but no random term. So each row's true "
            "value is predicted from that row alone, and the standard errors allow for their being shared.",
            "shared_reading",
            columns=arrays.columns,
        )
    for name, own in zip(arrays.columns, residuals, strict=True):
        if sharing.name:
            yield from _related_within(name, own, naive, sharing)
            continue
        shares = [_between_clusters(own, level.codes) for level in naive.levels]
        if max(shares, default=0) > _MATERIAL:
            level = naive.levels[int(np.argmax(shares))].name
            yield Doubt(
                f"{max(shares):.0%} of the variation of {name} lies between clusters of {level}, and the model takes "
                "its true values as independent given the exact covariates. Its slope may then be undercorrected.",
                "clustered_reading",
                advice=f"Add each {level}'s mean reading as an exact covariate.",
                columns=[name, level],
            )


def _between_clusters(values: Array, codes: Array) -> float:
    """The intraclass correlation of some residuals by the analysis of variance, or 0 unless it is significant."""
    sizes, n = np.bincount(codes), len(values)
    count, means = len(sizes), np.bincount(codes, values) / sizes
    if not 1 < count < n:
        return 0.0
    between = sizes @ (means - values.mean()) ** 2 / (count - 1)
    within = np.sum((values - means[codes]) ** 2) / (n - count)
    if not special.fdtrc(count - 1, n - count, between / within) < _SIGNIFICANT:
        return 0.0
    return float((between - within) / (between + ((n - sizes @ sizes / n) / (count - 1) - 1) * within))


def _related_within(name: str, residuals: Array, naive: RegressionSpec, sharing: Sharing) -> Iterator[Note]:
    """A cluster's true value, like its random effects, must be unrelated to the covariates that vary within it."""
    design = naive.location.design
    sizes = np.bincount(sharing.owner)
    own = residuals[members(sharing.owner)]
    for term, uses, column in zip(design.names, design.uses, design.matrix.T, strict=True):
        means = np.bincount(sharing.owner, column) / sizes
        if name in uses or is_constant(column, sharing.owner) or np.ptp(means) <= 1e-9 * np.ptp(column):
            continue
        share, freedom = np.corrcoef(means, own)[0, 1] ** 2, len(sizes) - 2
        if share > _MATERIAL and special.fdtrc(1, freedom, freedom * share / (1 - share)) < _SIGNIFICANT:
            yield Doubt(
                f"Each {sharing.name}'s mean of {term} explains {share:.0%} of the variation of {name}, and the model "
                "takes a cluster's true value as unrelated to what varies within it. Both slopes may then be biased.",
                "clustered_reading",
                advice=f"Add each {sharing.name}'s mean of {term} as an exact covariate.",
                columns=[name, *uses],
            )
