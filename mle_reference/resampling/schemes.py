"""The ways to draw a bootstrap sample. Frequency weights are written out first, so that each unit counts once."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.model import Model
from mle_reference.contract.replicator import Drawn, Refitted, Replicator
from mle_reference.errors import Doubt, InputError, Note, choose, listing
from mle_reference.results.fit import Fit, likelihood_doubts
from mle_reference.tables.columns import groups_of, numbers
from mle_reference.tables.survey import Survey

METHODS = {
    "parametric": "responses simulated from the fit",
    "rows": "rows drawn with replacement",
    "clusters": "whole clusters drawn with replacement",
}
_DESIGN_IGNORED = Doubt(
    "Simulated responses ignore the survey's strata and finite population.",
    "design_ignored",
    advice="'clusters' follows its design.",
)
_FEW_CLUSTERS = 20  # to a stratum: drawing all n of n shrinks the variance by 1/n, and so by over 5%


class Scheme(ABC):
    """One way to draw. From the same random numbers, both methods draw the same sample."""

    @abstractmethod
    def __call__(self, rng: np.random.Generator) -> pd.DataFrame | Model:
        """A table for the same model, or a new model."""

    def refitted(self, replicator: Replicator, rng: np.random.Generator) -> Refitted | None:
        """The sample's fit on the arrays, or None where it needs a model of its own."""
        return None


def scheme(fit: Fit, method: str) -> tuple[Scheme, list[Note]]:
    """The way to draw, and notes on it."""
    choose("bootstrap method", method, list(METHODS))
    model, groups = fit.model, fit.spec.group_columns
    if method == "parametric":
        require_estimate(fit)
        notes = likelihood_doubts(fit) if model.spec.survey is None else [_DESIGN_IGNORED]
        return _ParametricBootstrap(model, fit.estimate.values), list(notes)
    if model.spec.crossed:
        raise InputError(
            f"With {listing(model.spec.crossed)} crossed, neither rows nor clusters are independent, so they cannot be "
            "resampled. Use 'parametric', which draws new effects for every grouping."
        )
    if method == "rows" and groups:
        raise InputError(f"Rows within one {groups[-1]} are not independent. Resample 'clusters', or use 'parametric'.")
    if model.spec.survey is not None:
        return _RaoWuBootstrap.of(model, model.spec.survey)
    if method == "clusters" and not groups:
        raise InputError("The model has no clusters. Resample 'rows', or use 'parametric'.")
    table = model.spec.kept_apart(model.spec.unweighted())
    if method == "rows":
        return _RowBootstrap(table, _has_fixed_design(model)), []
    return _ClusterBootstrap.of(model, table)


def replicator_of(fit: Fit) -> Replicator:
    """The family's own, for the rows that the schemes draw from: those of the fit, with any weights written out."""
    spec = fit.spec
    if spec.sampled or spec.survey is not None:
        return Replicator()
    if (spec.frequencies == 1).all():
        return spec.replicator(fit.estimate)
    if not _has_fixed_design(fit.model):
        return Replicator()
    written = spec.with_data(spec.kept_apart(spec.unweighted()))
    return written.replicator(fit.estimate) if written.param_names == spec.param_names else Replicator()


def _has_fixed_design(model: Model) -> bool:
    """Whether the design of other rows is made of the same columns, as long as it keeps its rank."""
    return not any(design.is_stateful or design.aliased for design in model.spec.designs) and not model.spec.aliased


def require_estimate(fit: Fit) -> None:
    """Refuse to simulate from numbers at which a search merely stopped."""
    if not fit.converged:
        raise InputError("The fit has no finite, converged estimate to simulate from. See its notes.")
    fit.model.simulate(fit.estimate.values, 0)  # what stops every replicate is better said once, now


@dataclass(frozen=True)
class _ParametricBootstrap(Scheme):
    model: Model
    params: Array

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        return self.model.simulate(self.params, rng)

    def refitted(self, replicator: Replicator, rng: np.random.Generator) -> Refitted | None:
        return replicator.simulated(rng)


@dataclass(frozen=True)
class _RowBootstrap(Scheme):
    table: pd.DataFrame
    fixed: bool  # see `_has_fixed_design`

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        return self.table.iloc[self._draw(rng).rows].reset_index(drop=True)

    def refitted(self, replicator: Replicator, rng: np.random.Generator) -> Refitted | None:
        return replicator.resampled(self._draw(rng)) if self.fixed else None

    def _draw(self, rng: np.random.Generator) -> Drawn:
        return Drawn(rng.integers(len(self.table), size=len(self.table)), np.arange(len(self.table)))


@dataclass(frozen=True)
class _ClusterBootstrap(_RowBootstrap):
    model: Model
    order: Array  # the rows, cluster by cluster
    sizes: Array
    strata: tuple[Array, ...]  # the clusters of each
    label: str  # the column that tells the copies of a cluster apart

    @classmethod
    def of(cls, model: Model, table: pd.DataFrame) -> tuple[Self, list[Note]]:
        """Grouping columns that are covariates too, such as provinces around districts, are fixed strata."""
        columns = model.spec.unit_columns
        fixed = [name for name in columns if name in model.spec.covariates]
        if len(fixed) == len(columns):
            raise InputError(f"{listing(fixed)} is also a covariate, so its clusters cannot be resampled.")
        groups = groups_of(table, columns)
        stratum = np.zeros(groups.count, np.int64)
        notes = []
        if fixed:
            stratum[groups.codes] = groups_of(table, fixed).codes
            notes.append(Note(f"Clusters were drawn within each {listing(fixed)}.", "stratified", columns=fixed))
        strata = tuple(np.flatnonzero(stratum == s) for s in range(stratum.max() + 1))
        if groups.count == len(strata):
            raise InputError("There is only one cluster to draw from. Use 'parametric'.")
        if groups.count < _FEW_CLUSTERS * len(strata):
            within = f" in {len(strata)} strata" if fixed else ""
            finding = (
                f"With only {groups.count} clusters{within}, resampling understates the spread, so these intervals "
                "tend to be too narrow."
            )
            notes.append(Note(finding, "few_clusters"))
        order = np.argsort(groups.codes, kind="stable")
        label = [name for name in columns if name not in fixed][-1]
        return cls(table, _has_fixed_design(model), model, order, groups.sizes, strata, label), notes

    def __call__(self, rng: np.random.Generator) -> pd.DataFrame:
        drawn = self._draw(rng)
        table = self.table.iloc[drawn.rows].reset_index(drop=True)
        table[self.label] = drawn.clusters
        return self.model.spec.kept_apart(table)

    def _draw(self, rng: np.random.Generator) -> Drawn:
        drawn = np.concatenate([rng.choice(members, len(members)) for members in self.strata])
        sizes, starts = self.sizes[drawn], (np.cumsum(self.sizes) - self.sizes)[drawn]
        rows = np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
        return Drawn(self.order[rows], np.repeat(np.arange(len(drawn)), sizes))


@dataclass(frozen=True)
class _RaoWuBootstrap(Scheme):
    """Rao and Wu's (1988) bootstrap of a survey, as new sampling weights (Rao, Wu and Yue 1992).

    Drawing all n of a stratum's units would shrink its variance by (n − 1)/n, which is a half with two units. So
    n − 1 are drawn, and the change in their weights is scaled for the finite population.
    """

    model: Model
    survey: Survey
    stages: tuple[str | None, ...]  # the columns of the weights, of which the last is changed
    weights: Array  # (rows of the source,)

    @classmethod
    def of(cls, model: Model, survey: Survey) -> tuple[Self, list[Note]]:
        if survey.replicates is not None:
            raise InputError(
                "The replicate weights hide the sampling units, so there are none to draw. They are the survey's own "
                "resampling, and the fit's intervals use them."
            )
        finding = "Of each stratum's n units, n − 1 were drawn with replacement, and reweighted as by Rao and Wu."
        if survey.strata.lonely.any():
            finding += " A stratum's only unit was left out or doubled."
        *inner, outermost = survey.sampling.sampling_weights or [None] * (len(model.spec.levels) + 1)
        source, column = model.spec.source, outermost or "weight"
        weights = np.ones(len(source)) if outermost is None else numbers(source[outermost])
        while column in source and (outermost is None or column in inner):
            column += "_"
        return cls(model, survey, (*inner, column), weights), [Note(finding, "rescaled_weights")]

    def __call__(self, rng: np.random.Generator) -> Model:
        survey, strata, model = self.survey, self.survey.strata, self.model
        sampled = strata.sampled
        members = np.argsort(survey.stratum, kind="stable")
        stratum_of_draw = np.repeat(np.arange(len(sampled)), sampled - 1)
        places = (np.cumsum(sampled) - sampled)[stratum_of_draw] + rng.integers(sampled[stratum_of_draw])
        drawn = np.bincount(members[places], minlength=len(members))
        lonely = strata.lonely[survey.stratum]
        drawn[lonely] = 2 * rng.integers(2, size=lonely.sum())
        inflation = sampled / np.maximum(sampled - 1, 1)
        shrinkage = np.sqrt(1 - strata.fraction)
        factors = 1 + shrinkage[survey.stratum] * (inflation[survey.stratum] * drawn - 1)
        table = model.spec.source.copy()
        table[self.stages[-1]] = self.weights * factors[survey.unit]
        return type(model)(model.formula, table, **{**model.options, "sampling_weights": list(self.stages)})
