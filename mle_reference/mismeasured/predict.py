"""The linear predictor of some rows as a normal variable. A family turns its mean and variance into predictions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.quantity import AtScore, Latent, Quantity, Scale
from mle_reference.errors import choose
from mle_reference.formulas.design import Design
from mle_reference.latent.effects import Conditional, shifts
from mle_reference.latent.grouping import Grouping, Intercept, find_clusters
from mle_reference.latent.levels import factors_by_level
from mle_reference.measurement.measured import Measured
from mle_reference.measurement.population import Population
from mle_reference.mismeasured.problem import Problem
from mle_reference.mismeasured.truth import Given, Readings
from mle_reference.numerics.optimise import row_derivative

Values = Callable[[Array, Array, Array], Array]  # (rows, columns), from the parameters and each row's mean and variance

EFFECTS = ("auto", "group", "typical", "population")
FITTED_ROW = "\0fitted row"  # a column that says which of the model's rows each row of an average is


@dataclass(frozen=True)
class Coding:
    """What turns a table into a predictor."""

    measured: Measured
    design: Design
    population: Population
    groupings: Sequence[Grouping]
    random: Sequence[Sequence[Design | Intercept]]  # for each level, the designs of its terms
    covariates: Sequence[str]


class Predictor:
    """What is not known of a row adds to its variance: its true values, and an unseen cluster's effects."""

    def __init__(
        self, coding: Coding, problem: Problem, new: pd.DataFrame, x: str | None, effects: str, fitted: bool
    ) -> None:
        choose("kind of prediction", effects, EFFECTS)
        self.coding, self.problem, self.index, measured = coding, problem, new.index, coding.measured
        true, scaling, arrays = measured.is_true(x, fitted), problem.scaling, problem.arrays
        self.rows, replicates = measured.new_readings(new, prefer_column=true and not fitted)
        self.shift_shares = replicates.shifts.shares if replicates.shifts else np.zeros((len(new), 0))
        self.matrix, self.offset = coding.design.new(self.rows)
        values = self.matrix[:, arrays.slopes]
        self.readings: Readings | None = None
        self.read = np.full(len(arrays.slopes), not true)  # which covariates are known only by their readings
        if not true:
            errors = measured.new_errors(new, replicates, of_response=False, of_readings=True)
            self.readings = scaling.readings(values, coding.population.new(self.matrix, new), errors, self.shift_shares)
        elif FITTED_ROW in new.columns:
            # An average over the sample is over its true values, but for a covariate that has been set.
            at = new[FITTED_ROW].to_numpy()
            self.read, self.readings = (values == arrays.x[at]).all(axis=0), scaling.fitted_readings().take(at)
        self.levels = () if effects == "typical" else arrays.levels
        self.z = self._z(lambda design: design.new(self.rows))
        self.clusters = [np.full(len(new), -1) for _ in self.levels]
        if effects != "population":
            found = (
                find_clusters(coding.groupings, each, new, coding.covariates, effects == "group")
                for each in self.levels
            )
            self.clusters = list(found)
        self.conditional = Conditional(problem) if any((codes >= 0).any() for codes in self.clusters) else None

    @quiet
    def moments(self, params: Array, latent: Latent) -> tuple[Array, Array]:
        """The predictor's mean and variance. A known cluster's effects are a draw's, or else their means."""
        mean, variance = self.matrix @ params[self.problem.arrays.coefficients] + self.offset, np.zeros(len(self.index))
        truth = self.problem.scaling.truth(params, latent)
        if self.readings is not None:
            given = Given(self.readings, truth._replace(beta=truth.beta * self.read))
            mean, variance = mean + given.shift, variance + given.variance
        else:
            mean = mean - (self.problem.scaling.owners @ truth.beta * truth.shift) @ self.shift_shares.T
        for factor, z, codes in zip(factors_by_level(self.levels, params), self.z, self.clusters, strict=True):
            variance += ((z @ factor) ** 2).sum(axis=1) * (codes < 0)
        if self.conditional:
            drawn = [latent[f"effect[{level.name}]"] for level in self.levels] if latent else None
            mean = mean + shifts(drawn or self.conditional.means(params), self.z, self.clusters)
        return mean, variance

    def doubt(self, params: Array) -> Array | float:
        """The standard deviation, given the data, of what a known cluster adds."""
        return np.sqrt(self.conditional.shift_variances(params, self.z, self.clusters)) if self.conditional else 0.0

    def quantity(self, values: Values, columns: pd.Index, scale: Scale) -> Quantity:
        def at(params: Array, latent: Latent) -> Array:
            return values(params, *self.moments(params, latent))

        def along(params: Array) -> AtScore:
            (mean, variance), sd = self.moments(params, {}), self.doubt(params)
            return lambda score: values(params, mean + score * sd, variance)

        quantity = Quantity(lambda params: at(params, {}), self.index, columns, scale=scale, given_latent=at)
        return quantity.with_latent(along) if self.conditional else quantity

    def slopes(self, values: Values, column: str) -> Callable[[Array], Array]:
        """The derivative of the population's ``values`` in one covariate, with the true values held."""
        matrix, offset = self.coding.design.slope(self.rows, column)
        moves = self._z(lambda design: design.slope(self.rows, column))

        def function(params: Array) -> Array:
            rates = [matrix @ params[self.problem.arrays.coefficients] + offset, np.zeros(len(offset))]
            for factor, z, move in zip(factors_by_level(self.levels, params), self.z, moves, strict=True):
                rates[1] += 2 * ((z @ factor) * (move @ factor)).sum(axis=1)
            return row_derivative(
                lambda mean, variance: values(params, mean[:, 0], np.abs(variance[:, 0])),
                [each[:, None] for each in self.moments(params, {})],
                [rate[:, None] for rate in rates],
            )

        return function

    def _z(self, columns_of: Callable[[Design | Intercept], tuple[Array, Array]]) -> list[Array]:
        return [np.hstack([columns_of(design)[0] for design in own]) for own in self.coding.random[: len(self.levels)]]
