"""The errors-in-variables model with a normal population of true values, and its parameters."""

from collections.abc import Mapping
from functools import cache
from typing import Any, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.parameters import Parameter, Params
from mle_reference.contract.quantity import Latent, Outcome, Quantity
from mle_reference.contract.replicator import Replicator
from mle_reference.errors import Doubt, Note, listing, warn_of
from mle_reference.families.eiv import intervals, predict
from mle_reference.families.eiv.arrays import EivArrays, Positions
from mle_reference.families.eiv.estimate import estimate
from mle_reference.families.eiv.likelihood import Objective
from mle_reference.families.eiv.linear import LinearSpec, refuse_keywords
from mle_reference.families.eiv.moments import Moments
from mle_reference.families.eiv.replicates import EivReplicator
from mle_reference.families.eiv.sample import Sample
from mle_reference.families.eiv.structure import Structure
from mle_reference.formulas.design import build_design
from mle_reference.formulas.parse import parse_terms
from mle_reference.measurement.measured import require_columns
from mle_reference.measurement.parameters import add_parameters, variance_kind
from mle_reference.measurement.population import Population
from mle_reference.measurement.readings import Errors
from mle_reference.measurement.sensitivity import variances_up_to
from mle_reference.numerics.inference import Inference


class EivSpec(LinearSpec):
    """What stands behind `ErrorsInVariables`, whose arguments it takes."""

    def describe(self, rows: pd.DataFrame, coefficients: list[Parameter], notes: list[Note]) -> None:
        measured, design, outside, instruments = self.measured, self.design, self.measured.instruments, None
        if outside:
            instruments = build_design(parse_terms(outside, outside), rows, reference=self.options.get("reference"))
        self.population = Population(design, self.exact_at, instruments, list(measured.stated.get("instruments", {})))
        parameters = list(coefficients)
        gamma, true_cov, error_var, shift = add_parameters(parameters, measured, self.population.names, 1)
        self.arrays = EivArrays(
            response=self.response.label,
            columns=measured.columns,
            ways=tuple(measured.ways.values()),
            y=self.y,
            x=self.x,
            exact=design.matrix[:, self.exact_at],
            means=self.population.matrix,
            known=measured.known,
            reliability=measured.each("reliability", 1.0),
            ratio=measured.each("variance_ratio", np.inf),
            errors=measured.errors,
            at=Positions(self.exact_at, self.slopes_at, gamma, true_cov, error_var, len(parameters), shift),
        )
        self.declare(
            [*parameters, Parameter("residual_var", variance_kind(measured))], [*notes, *self.population.notes]
        )
        self.sample = Sample(self.arrays, design.has_intercept)

    def solve(self, options: Mapping[str, Any], start: Params | None) -> Estimate:
        begin = None if start is None else lambda default: self.vector(start, default)
        return estimate(self.sample, self.param_names, self.data.index, self.notes, options, begin)

    def structure(self, params: Array, ddof: int = 0, drawn: Mapping[str, Array] | None = None) -> Structure:
        return Structure(self.arrays, params, ddof, drawn or {})

    @quiet
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        values = self.vector(params)
        rng = generator(seed, "true values")
        table = self.data.copy()
        structure = self.structure(values)
        y, *means = predict.Source(structure).draw(rng)
        self.response.write(table, y + self.design.offset)
        self.measured.write(table, np.array(means), structure.repeat_var, values[self.arrays.at.shift], rng)
        return table

    def replicator(self, found: Estimate) -> Replicator:
        return EivReplicator(self.sample, found, not self.response.transformed)

    def predictor(self, new: pd.DataFrame, x: str | None = None, ddof: int | None = None, **others: Any) -> Quantity:
        """The line β₀ + u'β at true values, or E[y | x] at readings from the fitted population.

        ``ddof`` is that of the fit that asks, and None for a posterior.
        """
        refuse_keywords(others)
        arrays, fitted = self.arrays, new is self.data
        true = self.measured.is_true(x, fitted)
        rows, replicates = self.measured.new_readings(new, prefer_column=true and not fitted)
        matrix, offset = self.design.new(rows)

        @cache
        def errors(of_response: bool) -> Errors:
            return self.measured.new_errors(new, replicates, of_response=of_response, of_readings=not true)

        def variance(params: Array, drawn: Latent) -> Array:
            return predict.scatter(self.structure(params, ddof or 0, drawn), errors(True), ddof, measured=not true)

        def design(params: Array) -> Array:
            if (shifts := replicates.shifts) is None:
                return matrix
            shifted = matrix.copy()
            change = params[arrays.at.shift] - shifts.base
            shifted[:, arrays.at.beta[arrays.stated_by("replicates")]] -= shifts.moves(change)
            return shifted

        def line(params: Array) -> Array:
            return design(params) @ params[: arrays.coefficients] + offset

        if true:
            return Quantity(line, new.index, name=arrays.response, outcome=Outcome(variance))
        require_columns(new, self.population.instruments.source.columns if self.population.instruments else ())
        # A reading that is likely to be too high says something of a response whose error is correlated with it.
        means = self.population.new(matrix, new)
        by_row = errors(arrays.errors.shared is not None)

        def given(params: Array, drawn: Latent) -> Array:
            structure = self.structure(params, ddof or 0, drawn)
            return predict.from_readings(structure, design(params), means, by_row) + offset

        return Quantity(
            lambda params: given(params, {}),
            new.index,
            name=arrays.response,
            given_latent=given,
            outcome=Outcome(variance),
        )

    def inference(self, found: Estimate) -> Inference:
        return intervals.small_sample(self.sample, found)

    def likelihood(self, found: Estimate) -> Objective:
        return Objective(self.sample, found.options["ddof"])

    def error_range(self, found: Estimate, j: int) -> tuple[str, Array]:
        sample = self.sample
        moments = Moments(self.sample, found.options["ddof"])
        own = float(self.structure(found.values, found.options["ddof"]).reliability()[0][j])
        others, axis = moments.errors.copy(), sample.axes[1 + j]
        others[1 + j] = others[:, 1 + j] = others[0, 0] = 0
        precision = axis @ np.linalg.solve(np.eye(len(others)) - moments.turned(others), axis)
        return variances_up_to(own, 0.95 * sample.scale[1 + j] ** 2 * moments.inflation / abs(precision))

    def check_nested(self, smaller: Self) -> None:
        super().check_nested(smaller)
        if self.arrays.means.shape[1] > smaller.arrays.means.shape[1]:
            note = Doubt(
                "This tests jointly that the added terms are related neither to the response nor to "
                f"{listing(self.arrays.columns)}.",
                "wider_hypothesis",
                advice="For their coefficients alone, use ``wald_test or a profile interval "
                "<conf_int(method='profile')>``.",
                columns=self.arrays.columns,
            )
            warn_of([note])
