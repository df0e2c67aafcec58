"""What true values that are known only by their readings add to some rows' linear predictor."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Latent
from mle_reference.contract.rowwise import Moments
from mle_reference.latent.duplicates import members
from mle_reference.measurement.shared import root_of
from mle_reference.measurement.truth import GivenReadings, Readings, once_if_alike
from mle_reference.regression.mismeasured.coding import Coding
from mle_reference.regression.mismeasured.problem import MismeasuredProblem
from mle_reference.regression.predict import RandomTerms, Shift

FITTED_ROW = "\0fitted row"  # a column that says which of the model's rows each row of an average is


class NewReadings:
    """Some rows, with their mean readings in ``rows``. ``x`` says whether those are "true" or "measured"."""

    def __init__(
        self, coding: Coding, problem: MismeasuredProblem, new: pd.DataFrame, x: str | None, fitted: bool
    ) -> None:
        measured, arrays, self.scaling = coding.measured, problem.arrays, problem.scaling
        self.true = measured.is_true(x, fitted)
        self.rows, replicates = measured.new_readings(new, prefer_column=self.true and not fitted)
        self.readings: Readings | None = None
        self.read = np.full(len(arrays.columns), not self.true)  # which covariates are known only by their readings
        self.columns: list[Array] = []  # rows that are equal in these have the same moments
        if not self.true:
            errors = measured.new_errors(new, replicates, of_response=False, of_readings=True)
            self.readings = problem.fitted if fitted else self.scaling.readings(coding.new(arrays, self.rows, errors))
            self.columns = [np.arange(len(new))]
        elif FITTED_ROW in new.columns:
            # An average over the sample is over its true values, but for a covariate that has been set.
            at = new[FITTED_ROW].to_numpy()
            self.read = (coding.readings(self.rows) == arrays.x[at]).all(axis=0)
            if self.read.any():
                own = problem.fitted.rows.take(at)._replace(multipliers=once_if_alike(coding.multipliers(self.rows).T))
                self.readings = Readings(own, self.scaling)
                self.columns = [at, *np.broadcast_to(own.multipliers, (len(own.multipliers), len(at)))]
        elif replicates.shifts and replicates.shifts.shares.any():
            # Replicates that are taken as true still lie too high by their shifts.
            self._shifted = coding.multipliers(self.rows).T, replicates.shifts.shares.T
            self.columns = [*self._shifted[0], *self._shifted[1]]

    def given(self, params: Array, latent: Latent) -> GivenReadings:
        assert self.readings is not None
        truth = self.scaling.truth(params, latent)
        return GivenReadings(self.readings, truth._replace(beta=truth.beta * self.read[self.scaling.arrays.owners]))

    def moments(self, params: Array, latent: Latent) -> Moments:
        """The mean and the variance of what the true values add."""
        if self.readings is not None:
            given = self.given(params, latent)
            return given.shift, given.variance
        if not self.columns:
            return np.zeros(1), np.zeros(1)
        scaling, truth = self.scaling, self.scaling.truth(params, latent)
        multipliers, shares = self._shifted
        slopes = scaling.slope_owners * truth.beta @ multipliers
        raised = scaling.shift_owners.T * truth.shift @ shares
        return -(slopes * raised).sum(axis=0), np.zeros(1)


class MeasuredShift(Shift):
    """Where true values are the clusters', a known cluster keeps its error, as it keeps its effects."""

    by_draw = True  # an error variance may have had a prior

    def __init__(
        self, terms: RandomTerms, problem: MismeasuredProblem, new: pd.DataFrame, readings: NewReadings, effects: str
    ) -> None:
        super().__init__(terms, lambda: problem, new, effects)
        self.problem, self.readings, self.depth = problem, readings, problem.arrays.sharing.depth
        self.known = np.zeros(len(new), bool)  # the rows of such clusters
        if self.depth is not None and self.conditional and readings.readings and not readings.true:
            self.known = (self.clusters[self.depth] >= 0) & readings.readings.rows.unknown.any(axis=0)

    @property
    def columns(self) -> list[Array]:
        return [*self.readings.columns, *super().columns]

    def mean_and_variance(self, params: Array, latent: Latent) -> Moments:
        mean, variance = super().mean_and_variance(params, latent)
        moved, added = self.readings.moments(params, latent)
        if self.known.any():
            own = self.readings.given(params, latent).slopes * self._departures(params, latent)[:, self._fitted_rows]
            moved = np.where(self.known, own.sum(axis=0), moved)
            added = np.where(self.known, 0.0, added)
        return mean + moved, variance + added

    def conditional_sd(self, params: Array) -> Array | float:
        if not self.known.any():
            return super().conditional_sd(params)
        assert self.conditional is not None and self.depth is not None
        given, z = self.readings.given(params, {}), list(self.z)
        root = root_of(GivenReadings(replace(self.problem.fitted, errors=None).take(self._fitted_rows), given.truth))
        z[self.depth] = np.hstack([z[self.depth], ((root * given.slopes[:, None]).sum(axis=0) * self.known).T])
        return np.sqrt(self.conditional.shift_variances(params, z, self.clusters))

    @property
    def _fitted_rows(self) -> Array:
        """For each row of a known cluster, one of the model's rows in it."""
        assert self.depth is not None
        return members(self.problem.arrays.sharing.owner)[self.clusters[self.depth]]

    def _departures(self, params: Array, latent: Latent) -> Array:
        """(k, fitted rows): the true values less the readings, in a posterior's draw or else given the data."""
        assert self.conditional is not None
        arrays, unit = self.problem.arrays, self.problem.scaling.unit
        if not latent:
            return self.problem.shared_departures(params, self.conditional)
        return (np.array([latent[f"true[{name}]"] for name in arrays.columns]) - arrays.x.T) / unit[:, None]
