"""What true values that are known only by their readings add to some rows' linear predictor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.quantity import Latent
from mle_reference.formulas.design import Design
from mle_reference.latent.grouping import Grouping, Intercept
from mle_reference.measurement.measured import Measured
from mle_reference.measurement.population import Population
from mle_reference.measurement.truth import Given, Readings
from mle_reference.regression.mismeasured.problem import MismeasuredProblem
from mle_reference.regression.predict import RandomTerms, Shift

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
        matrix = coding.design.new(self.rows)[0]
        values = matrix[:, arrays.slopes]
        self.readings: Readings | None = None
        self.read = np.full(len(arrays.slopes), not true)  # which covariates are known only by their readings
        if not true:
            errors = measured.new_errors(new, replicates, of_response=False, of_readings=True)
            self.readings = self.scaling.readings(values, coding.population.new(matrix, new), errors, self.shift_shares)
        elif FITTED_ROW in new.columns:
            # An average over the sample is over its true values, but for a covariate that has been set.
            at = new[FITTED_ROW].to_numpy()
            self.read, self.readings = (values == arrays.x[at]).all(axis=0), self.scaling.fitted_readings().take(at)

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
        return [np.arange(len(self.rows))]

    @quiet
    def moments(self, params: Array, latent: Latent) -> tuple[Array, Array]:
        (mean, sd), (moved, variance) = super().moments(params, latent), self.readings.moments(params, latent)
        return mean + moved, np.sqrt(variance if sd is None else variance + sd**2)
