"""What the fixed terms leave open in some rows' linear predictor. A response turns that into its predictions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.quantity import AtScore, Latent, Quantity, Scale
from mle_reference.contract.rowwise import Linear, Moments, Response, Rowwise
from mle_reference.errors import choose
from mle_reference.formulas.design import Design
from mle_reference.latent.effects import Conditional, shifts
from mle_reference.latent.grouping import Grouping, Intercept, find_clusters
from mle_reference.latent.levels import Level, factors_by_level
from mle_reference.regression.problem import Problem

EFFECTS = ("auto", "group", "typical", "population")


@dataclass(frozen=True, eq=False)
class RandomTerms:
    """What turns a table into its rows' clusters, and the columns that their effects multiply."""

    data: pd.DataFrame  # the fitted rows
    groupings: Sequence[Grouping]
    designs: Sequence[Sequence[Design | Intercept]]  # for each level, those of its terms
    levels: Sequence[Level]
    covariates: Sequence[str]

    def z(self, rows: pd.DataFrame) -> list[Array]:
        if rows is self.data:
            return [level.z for level in self.levels]
        return [np.hstack([design.new(rows)[0] for design in own]) for own in self.designs]

    def clusters(self, rows: pd.DataFrame, required: bool) -> list[Array]:
        """Each level's codes, with −1 for a cluster that is not known."""
        if rows is self.data:
            return [level.codes for level in self.levels]
        return [find_clusters(self.groupings, level, rows, self.covariates, required) for level in self.levels]


class Shift:
    """A normal variable for each row. A known cluster's effects make its mean, and an unknown one's its variance."""

    by_draw = False  # whether a posterior's latent variables matter even where no cluster is known

    def __init__(self, terms: RandomTerms, problem: Callable[[], Problem], rows: pd.DataFrame, effects: str) -> None:
        """The ``problem`` is asked for only if some row's cluster is known."""
        choose("kind of prediction", effects, EFFECTS)
        self.terms, self.rows = terms, rows
        self.levels, self.z = ((), []) if effects == "typical" else (terms.levels, terms.z(rows))
        self.clusters = [np.full(len(rows), -1) for _ in self.levels]
        if effects in ("auto", "group"):
            self.clusters = terms.clusters(rows, effects == "group")
        self.conditional = Conditional(problem()) if any((codes >= 0).any() for codes in self.clusters) else None
        # Where all rows agree in these, as under random intercepts, one row's variance serves for all.
        self._unknown = [np.where((codes < 0)[:, None], z, 0.0) for z, codes in zip(self.z, self.clusters, strict=True)]
        if len(rows) and all((z == z[0]).all() for z in self._unknown):
            self._unknown = [z[:1] for z in self._unknown]

    @property
    def columns(self) -> list[Array]:
        """Rows that are equal in these have one shift."""
        return [*self.clusters, *(column for z in self.z for column in z.T)]

    def mean_and_variance(self, params: Array, latent: Latent) -> Moments:
        """A known cluster's effects are those of a posterior's draw, or else their means given the data."""
        mean, variance = np.zeros((2, 1))
        if self.conditional:
            drawn = [latent[f"effect[{level.name}]"] for level in self.levels] if latent else None
            mean = mean + shifts(drawn or self.conditional.means(params), self.z, self.clusters)
        for factor, z in zip(factors_by_level(self.levels, params), self._unknown, strict=True):
            variance = variance + ((factor.T @ z.T) ** 2).sum(axis=0)
        return mean, variance

    @quiet
    def moments(self, params: Array, latent: Latent) -> tuple[Array, Array | None]:
        """Each row's mean and standard deviation, which is None where the model leaves nothing open."""
        mean, variance = (each + np.zeros(len(self.rows)) for each in self.mean_and_variance(params, latent))
        return mean, np.sqrt(variance) if self.levels or self.by_draw else None

    def conditional_sd(self, params: Array) -> Array | float:
        """The standard deviation of the mean, as the data fix a known cluster's effects only roughly."""
        return np.sqrt(self.conditional.shift_variances(params, self.z, self.clusters)) if self.conditional else 0.0

    def quantity(
        self, response: Response, predictors: Sequence[Linear], columns: pd.Index | None, scale: Scale
    ) -> Quantity:
        """The prediction ``response(location, variance, *others)``, where this shift moves the first predictor."""
        rowwise = Rowwise.of(
            quiet(response), predictors, len(self.rows), lambda params: self.mean_and_variance(params, {}), self.columns
        )

        def at(params: Array, latent: Latent) -> Array:
            return rowwise.shifted(params, self.mean_and_variance(params, latent))

        def along(params: Array) -> AtScore:
            (mean, variance), sd = self.mean_and_variance(params, {}), self.conditional_sd(params)
            return lambda score: rowwise.shifted(params, (mean + score * sd, variance))

        quantity = Quantity(rowwise, self.rows.index, columns, scale=scale)
        if self.conditional or self.by_draw:
            quantity = replace(quantity, given_latent=at)
        if not self.conditional:
            return quantity
        return replace(quantity, unseen=np.array(self.clusters) < 0).with_latent(along)
