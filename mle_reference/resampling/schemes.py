"""The three ways to draw a bootstrap table. Frequency weights are written out first, so that each unit counts once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.model import Model
from mle_reference.errors import InputError, choose, listing
from mle_reference.results.fit import Fit
from mle_reference.tables.columns import groups_of

Scheme = Callable[[np.random.Generator], pd.DataFrame]

METHODS = {
    "parametric": "responses simulated from the fit",
    "rows": "rows drawn with replacement",
    "clusters": "whole clusters drawn with replacement",
}


def scheme(fit: Fit, method: str) -> tuple[Scheme, list[str]]:
    """The function that draws a table, and notes on it."""
    choose("bootstrap method", method, list(METHODS))
    model, groups = fit.model, fit.spec.group_columns
    if method == "parametric":
        require_estimate(fit)
        return partial(model.simulate, fit.estimate.values), []
    if method == "rows" and groups:
        raise InputError(f"Rows within one {groups[-1]} are not independent. Resample 'clusters', or use 'parametric'.")
    if method == "clusters" and not groups:
        raise InputError("The model has no clusters. Resample 'rows', or use 'parametric'.")
    table = model.spec.kept_apart(model.spec.unweighted())
    return (partial(_rows, table), []) if method == "rows" else _Clusters.of(model, table)


def require_estimate(fit: Fit) -> None:
    """Refuse to simulate from numbers at which a search merely stopped."""
    if not fit.converged:
        raise InputError("The fit has no finite, converged estimate to simulate from. See its notes.")
    fit.model.simulate(fit.estimate.values, 0)  # what stops every replicate is better said once, now


def _rows(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return table.iloc[rng.integers(len(table), size=len(table))].reset_index(drop=True)


@dataclass(frozen=True)
class _Clusters:
    model: Model
    table: pd.DataFrame  # sorted by cluster
    sizes: Array
    strata: tuple[Array, ...]  # the clusters of each
    label: str  # the column that tells the copies of a cluster apart

    @classmethod
    def of(cls, model: Model, table: pd.DataFrame) -> tuple["_Clusters", list[str]]:
        """Grouping columns that are covariates too, such as provinces around districts, are fixed strata."""
        columns = model.spec.group_columns
        fixed = [name for name in columns if name in model.spec.covariates]
        if len(fixed) == len(columns):
            raise InputError(f"{listing(fixed)} is also a covariate, so its clusters cannot be resampled.")
        groups = groups_of(table, columns)
        stratum = np.zeros(groups.count, np.int64)
        notes = []
        if fixed:
            stratum[groups.codes] = groups_of(table, fixed).codes
            notes.append(f"Clusters were drawn within each {listing(fixed)}.")
        strata = tuple(np.flatnonzero(stratum == s) for s in range(stratum.max() + 1))
        if groups.count == len(strata):
            raise InputError("There is only one cluster to draw from. Use 'parametric'.")
        if groups.count < 20 * len(strata):
            notes.append(
                f"With only {groups.count} clusters{f' in {len(strata)} strata' * bool(fixed)}, resampling "
                "understates the spread, so these intervals tend to be too narrow."
            )
        ordered = table.iloc[np.argsort(groups.codes, kind="stable")]
        return cls(model, ordered, groups.sizes, strata, [name for name in columns if name not in fixed][-1]), notes

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        drawn = np.concatenate([rng.choice(members, len(members)) for members in self.strata])
        sizes, starts = self.sizes[drawn], (np.cumsum(self.sizes) - self.sizes)[drawn]
        rows = np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
        table = self.table.iloc[rows].reset_index(drop=True)
        table[self.label] = np.repeat(np.arange(len(drawn)), sizes)
        return self.model.spec.kept_apart(table)
