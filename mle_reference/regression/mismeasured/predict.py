"""What true values that are known only by their readings add to some rows' linear predictor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Latent
from mle_reference.contract.rowwise import Moments
from mle_reference.formulas.design import Design
from mle_reference.latent.grouping import Grouping, Intercept
from mle_reference.measurement.measured import Measured
from mle_reference.measurement.population import Population
from mle_reference.measurement.truth import Given, Readings
from mle_reference.regression.mismeasured.problem import MismeasuredProblem
from mle_reference.regression.predict import RandomTerms, Shift
from mle_reference.tables.columns import numbers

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


class NewReadings:
    """Some rows, with their mean readings in ``rows``. ``x`` says whether those are "true" or "measured"."""

    def __init__(
        self, coding: Coding, problem: MismeasuredProblem, new: pd.DataFrame, x: str | None, fitted: bool
    ) -> None:
        measured, arrays, self.scaling = coding.measured, problem.arrays, problem.scaling
        true = measured.is_true(x, fitted)
        self.rows, replicates = measured.new_readings(new, prefer_column=true and not fitted)
        self.shift_shares = replicates.shifts.shares if replicates.shifts else np.zeros((len(new), 0))
        self.readings: Readings | None = None
        self.read = np.full(len(arrays.slopes), not true)  # which covariates are known only by their readings
        self.columns = list(self.shift_shares.T)  # rows that are equal in these have the same moments
        if not true:
            matrix = coding.design.new(self.rows)[0]
            errors = measured.new_errors(new, replicates, of_response=False, of_readings=True)
            means = coding.population.new(matrix, new)
            self.readings = self.scaling.readings(matrix[:, arrays.slopes], means, errors, self.shift_shares)
            self.columns = [np.arange(len(new))]
        elif FITTED_ROW in new.columns:
            # An average over the sample is over its true values, but for a covariate that has been set.
            at, values = new[FITTED_ROW].to_numpy(), np.column_stack([numbers(self.rows[c]) for c in arrays.columns])
            self.read, self.readings = (values == arrays.x[at]).all(axis=0), self.scaling.fitted_readings().take(at)
            self.columns = [at] if self.read.any() else []

    def moments(self, params: Array, latent: Latent) -> tuple[Array, Array]:
        """The mean and the variance of what the true values add."""
        truth = self.scaling.truth(params, latent)
        if self.readings is None:
            return -(self.scaling.owners @ truth.beta * truth.shift) @ self.shift_shares.T, np.zeros(len(self.rows))
        given = Given(self.readings, truth._replace(beta=truth.beta * self.read))
        return given.shift, given.variance


class MeasuredShift(Shift):
    by_draw = True  # an error variance may have had a prior

    def __init__(
        self, terms: RandomTerms, problem: MismeasuredProblem, new: pd.DataFrame, readings: NewReadings, effects: str
    ) -> None:
        super().__init__(terms, lambda: problem, new, effects)
        self.readings = readings

    @property
    def columns(self) -> list[Array]:
        return [*self.readings.columns, *super().columns]

    def mean_and_variance(self, params: Array, latent: Latent) -> Moments:
        mean, variance = super().mean_and_variance(params, latent)
        moved, added = self.readings.moments(params, latent)
        return mean + moved, variance + added
