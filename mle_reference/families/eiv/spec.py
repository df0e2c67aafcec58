"""The errors-in-variables model with a normal population of true values, and its parameters."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.parameters import Parameter, Params
from mle_reference.contract.quantity import Latent, Outcome, Quantity
from mle_reference.contract.replicator import Replicator
from mle_reference.errors import Note
from mle_reference.families.eiv import intervals, predict
from mle_reference.families.eiv.arrays import EivArrays, EivPositions
from mle_reference.families.eiv.estimate import estimate
from mle_reference.families.eiv.likelihood import Objective
from mle_reference.families.eiv.linear import LinearSpec, UserStart, refuse_keywords
from mle_reference.families.eiv.moments import MomentEstimator
from mle_reference.families.eiv.replicates import EivReplicator
from mle_reference.families.eiv.sample import StandardisedSample
from mle_reference.families.eiv.structure import Structure
from mle_reference.formulas.design import build_design
from mle_reference.formulas.parse import parse_terms
from mle_reference.measurement.measured import require_columns
from mle_reference.measurement.parameters import add_parameters, variance_kind
from mle_reference.measurement.population import TruthDesign
from mle_reference.measurement.readings import Errors
from mle_reference.measurement.sensitivity import variances_up_to
from mle_reference.numerics.inference import Inference


class EivSpec(LinearSpec):
    """What stands behind `ErrorsInVariables`, whose arguments it takes."""

    def describe(self, rows: pd.DataFrame, coefficients: list[Parameter], notes: list[Note]) -> None:
        measured, design = self.measured, self.design
        instruments = None
        if columns := measured.instruments:
            instruments = build_design(parse_terms(columns, columns), rows, reference=self.options.get("reference"))
        self.population = TruthDesign(design, self.exact_at, instruments, list(measured.stated.get("instruments", {})))
        parameters = list(coefficients)
        at = add_parameters(parameters, measured, self.population.names, 1)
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
            at=EivPositions(**vars(at), alpha=self.exact_at, beta=self.slopes_at, residual_var=len(parameters)),
        )
        parameters.append(Parameter("residual_var", variance_kind(measured)))
        self.declare(parameters, [*notes, *self.population.notes])
        self.sample = StandardisedSample(self.arrays, design.has_intercept)

    def solve(self, options: Mapping[str, Any], start: UserStart | None) -> Estimate:
        return estimate(self.sample, self.param_names, self.data.index, options, start)

    def structure(self, params: Array, ddof: int = 0, drawn: Mapping[str, Array] | None = None) -> Structure:
        return Structure(self.arrays, params, ddof, drawn)

    @quiet
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        values, rng = self.vector(params), generator(seed, "true values")
        structure = self.structure(values)
        y, *means = predict.Simulator(structure).draw(rng)
        table = self.data.copy()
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
        at, fitted = self.arrays.at, new is self.data
        true = self.measured.is_true(x, fitted)
        table, replicates = self.measured.new_readings(new, prefer_column=true and not fitted)
        matrix, offset = self.design.new(table)
        rows = replace(self.arrays, x=matrix[:, at.beta], exact=matrix[:, at.alpha], errors=replicates)

        @cache
        def errors(of_response: bool) -> Errors:
            return self.measured.new_errors(new, replicates, of_response=of_response, of_readings=not true)

        def variance(params: Array, drawn: Latent) -> Array:
            return predict.scatter(self.structure(params, ddof or 0, drawn), errors(True), ddof, measured=not true)

        def line(params: Array) -> Array:
            return rows.exact @ params[at.alpha] + rows.shifted(params).x @ params[at.beta] + offset

        quantity = Quantity(line, new.index, name=rows.response, outcome=Outcome(variance))
        if true:
            return quantity
        require_columns(new, self.population.instruments.source.columns if self.population.instruments else ())
        # A reading that is likely to be too high says something of a response whose error is correlated with it.
        correlated = self.arrays.errors.shared is not None
        measured = replace(rows, means=self.population.new(matrix, new), errors=errors(correlated))

        def given(params: Array, drawn: Latent) -> Array:
            structure = self.structure(params, ddof or 0, drawn)
            return line(params) + predict.expected_residuals(structure, measured.shifted(params))

        return replace(quantity, function=lambda params: given(params, {}), given_latent=given)

    def inference(self, found: Estimate) -> Inference:
        return intervals.small_sample(self.sample, found)

    def likelihood(self, found: Estimate) -> Objective:
        return Objective(self.sample, found.options["ddof"])

    def error_range(self, found: Estimate, j: int) -> tuple[str, Array]:
        """Up to nearly the error variance that would, beside the others', leave some variance 0."""
        sample, ddof = self.sample, found.options["ddof"]
        moments = MomentEstimator(sample, ddof)
        own = float(self.structure(found.values, ddof).reliability()[0][j])
        others, axis = moments.errors.copy(), sample.axes[1 + j]
        others[1 + j] = others[:, 1 + j] = others[0, 0] = 0
        precision = axis @ np.linalg.solve(np.eye(len(others)) - moments.whitened(others), axis)
        return variances_up_to(own, 0.95 * sample.scale[1 + j] ** 2 * moments.inflation / abs(precision))

    def check_nested(self, smaller: Self) -> None:
        super().check_nested(smaller)
        self.arrays.warn_of_wider_hypothesis(smaller.arrays)
