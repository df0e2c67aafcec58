"""Diagnostics that every fit of an ordered response has."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Ratings, Spec
from mle_reference.errors import InputError, flag, known_keywords
from mle_reference.results.fit import Fit
from mle_reference.results.noted import noted
from mle_reference.results.scales import merged
from mle_reference.results.settings import aligned_column, binned
from mle_reference.tables.columns import groups_of
from mle_reference.tables.expand import MAX_ROWS
from mle_reference.tables.factors import FEW_CATEGORIES, Ranges

_RANGES = 8
_PERCENTILES = np.array([1, 5, 10, 25, 50, 75, 90, 95, 99])


class RatingFit(Fit):
    """A fit of ratings, by `OrdinalMixed` or `OrdinalGEE`."""

    @known_keywords
    @quiet
    def quantile_residuals(self, seed: Seed = None) -> pd.Series:
        """Give randomised quantile residuals (Dunn and Smyth 1996), which are standard normal if the model is right.

        They use the population's probabilities, so those of one cluster are correlated, as its ratings are.

        Parameters
        ----------
        seed : int, optional
            Places each residual within its category's range.

        Returns
        -------
        Series
            One for each row, under its label. A row that weights count w times gets w.

        Examples
        --------
        >>> import mle_reference as mle
        >>> fit = mle.OrdinalMixed("rating ~ warm + contact", mle.datasets.load("wine")).fit()
        >>> len(fit.quantile_residuals(seed=1))
        72
        """
        ratings, rows = ratings_of(self.spec), repeated_rows(self.spec)
        response = ratings.response
        censored = False if ratings.censored is None else ratings.censored
        lowest = response.codes + censored
        highest = np.where(censored, response.count - 1, response.codes)
        if (population := self._population()).shortcuts:
            below, within, above = population.shortcuts.around(self.estimate.values, lowest, highest)[rows].T
        else:
            cells = self._point(population)[:, response.positions]
            categories = np.arange(response.count)
            under, over = categories < lowest[:, None], categories > highest[:, None]
            below, within, above = ((cells * part).sum(axis=1)[rows] for part in (under, ~(under | over), over))
        values = randomised_quantiles(below, within, above, generator(seed, "residuals"))
        return pd.Series(values, self.spec.data.index[rows], name="residual")

    @noted
    def category_shares(self, by: Any = None) -> pd.DataFrame:
        """Set each category's observed share beside the share that the model expects, within groups of rows.

        Parameters
        ----------
        by : str or Series, optional
            A column of the model, or a Series with the table's index. A number with over 12 values is cut into
            five groups of like size. By default all rows are one group.

        Returns
        -------
        DataFrame
            By group and category: ``rows``, ``observed``, ``expected``, and ``se``, by how much chance alone would
            part the two. That allows for clusters but takes the estimates as known, so it errs on the large side.
            More than 21 categories are merged into eight ranges of like size.

        Examples
        --------
        >>> import mle_reference as mle
        >>> fit = mle.OrdinalMixed("rating ~ warm + contact", mle.datasets.load("wine")).fit()
        >>> fit.category_shares("warm").loc[(1, 5), ["observed", "expected"]].round(2).tolist()
        [0.19, 0.17]
        """
        spec, ratings = self.spec, ratings_of(self.spec)
        column = pd.Series("all", spec.data.index, name="group") if by is None else binned(aligned_column(spec, by))
        ranges = ratings.response.shown(spec.row_weights, _RANGES)
        observed = _indicators(ratings, ranges)
        expected = self._point(merged(self._population(), ranges))
        keys = column.reset_index(drop=True)

        def totals(values: Array, weights: Array) -> pd.DataFrame:
            return pd.DataFrame(values * weights[:, None]).groupby(keys, observed=True).sum()

        weights, repeats = spec.row_weights, spec.frequencies
        size = totals(np.ones_like(expected), weights)
        variance = totals(expected * (1 - expected), weights**2 / repeats)
        # Each of several crossed groupings adds what its own clusters share.
        clusterings = [spec.group_columns] if spec.group_columns else map(spec.nesting_of, spec.crossed)
        between = [_between_clusters(spec, columns, keys, observed - expected) for columns in clusterings]
        variance = variance + sum(np.maximum(own - variance, 0) for own in between)
        parts = {
            "rows": totals(np.ones_like(expected), repeats),
            "observed": totals(observed, weights) / size,
            "expected": totals(expected, weights) / size,
            "se": np.sqrt(variance) / size,
        }
        index = pd.MultiIndex.from_product([size.index, ranges.labels], names=[column.name, ratings.response.name])
        table = pd.DataFrame({name: np.ravel(part) for name, part in parts.items()}, index)
        return table if (table["rows"] % 1).any() else table.astype({"rows": np.int64})

    def _population(self) -> Quantity:
        """The fitted rows' probabilities, for the population."""
        return self.spec.predictor(self.spec.data, **self.spec.averaging)


def randomised_quantiles(below: Array, within: Array, above: Array, rng: np.random.Generator) -> Array:
    """Normal scores of a random point in each response's step, from the chances below it, of it and above it."""
    share = rng.random(len(within))
    lower_tail, upper_tail = below + share * within, above + (1 - share) * within
    # The smaller tail keeps its digits.
    size = -special.ndtri(np.maximum(np.minimum(lower_tail, upper_tail), 1e-300))
    return np.where(lower_tail < upper_tail, -size, size)


def ratings_of(spec: Spec) -> Ratings:
    """The model's ordered response. A model of another family is refused."""
    if (ratings := spec.ratings()) is None:
        raise InputError(f"This is for ratings, as in OrdinalMixed and OrdinalGEE, not for {spec.title}.")
    return ratings


def thresholds_of(spec: Spec, gaps: bool) -> Quantity:
    """Every threshold, also those that a structure implies, or the ``gaps`` between neighbours."""
    ratings = ratings_of(spec)
    if flag("gaps", gaps):
        index = pd.Index([f"gap[{name}]" for name in ratings.response.labels[1:-1]], name="parameter")
        return Quantity(lambda params: np.diff(ratings.thresholds(params)), index)
    return Quantity(
        ratings.thresholds, pd.Index([f"threshold[{cut}]" for cut in ratings.response.cuts], name="parameter")
    )


def shown_cuts(spec: Spec) -> Array:
    """The cuts that a summary shows: all, or of many those nearest to a few percentiles."""
    response = ratings_of(spec).response
    return response.cuts_at(_PERCENTILES / 100, spec.row_weights) if response.many else np.arange(response.count - 1)


def shown_parameters(spec: Spec, names: Sequence[str] | None = None) -> list[str]:
    """Some ``names``, by default those of all the parameters. Of many thresholds, only the `shown_cuts` stay."""
    thresholds = [parameter.name for parameter in spec.parameters if parameter.kind == "threshold"]
    hidden = set(thresholds) if len(thresholds) >= FEW_CATEGORIES else set()
    hidden -= {thresholds[k] for k in (shown_cuts(spec) if hidden else ()) if k < len(thresholds)}
    return [name for name in (spec.param_names if names is None else names) if name not in hidden]


def observed_shares(spec: Spec, columns: Sequence[pd.Series], ranges: Ranges) -> tuple[pd.DataFrame, pd.Series]:
    """The (groups, ranges) shares of the rows with each value of the columns, and their numbers."""
    ratings = ratings_of(spec)
    keys = [column.reset_index(drop=True) for column in columns]
    weighted = pd.DataFrame(_indicators(ratings, ranges) * spec.row_weights[:, None], columns=list(ranges.labels))
    totals = weighted.groupby(keys, observed=True).sum()
    return totals.div(totals.sum(axis=1), axis=0), pd.Series(spec.frequencies).groupby(keys, observed=True).sum()


def _indicators(ratings: Ratings, ranges: Ranges) -> Array:
    if ratings.censored is not None and ratings.censored.any():
        raise InputError("A censored row has no observed category, so there are no observed shares to show.")
    return np.eye(len(ranges.starts))[ranges.codes]


def repeated_rows(spec: Spec) -> Array:
    """Each row's position as often as its weight counts it. Weights with fractions count nothing, so there once."""
    counts = spec.frequencies
    if (counts % 1).any():
        return np.arange(len(counts))
    if counts.sum() > MAX_ROWS:
        raise InputError(f"The weights count {counts.sum():,.0f} rows; the limit for residuals is {MAX_ROWS:,}.")
    return np.repeat(np.arange(len(counts)), counts.astype(np.int64))


def _between_clusters(spec: Spec, columns: Sequence[str], keys: pd.Series, residuals: Array) -> pd.DataFrame:
    """For each group of rows, the sum of squares of its clusters' total residuals."""
    by_cluster = spec.weight_columns[1]
    copies = np.ones(len(keys)) if by_cluster is None else spec.data[by_cluster].to_numpy(float)
    # Each of a cluster's copies adds its own square.
    scaled = pd.DataFrame(residuals * (spec.row_weights / np.sqrt(copies))[:, None])
    clusters = groups_of(spec.data, columns).codes
    return (scaled.groupby([keys, clusters], observed=True).sum() ** 2).groupby(level=0, observed=True).sum()
