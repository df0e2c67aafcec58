"""York's line, weighted Deming regression, and the line with error in the response alone."""

from collections.abc import Mapping
from functools import cache, cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.parameters import Parameter, Params
from mle_reference.contract.quantity import Latent, Outcome, Quantity
from mle_reference.contract.replicator import Replicator
from mle_reference.errors import InputError, Note, counted, listing
from mle_reference.families.eiv.linear import LinearSpec, UserStart, refuse_keywords
from mle_reference.families.eiv.lines.arrays import LineArrays
from mle_reference.families.eiv.lines.estimate import estimate, objective_of
from mle_reference.families.eiv.lines.intervals import small_sample
from mle_reference.families.eiv.lines.points import Points, levels_of
from mle_reference.families.eiv.lines.replicates import LineReplicator
from mle_reference.measurement.normal import as_correlations, covariance_roots
from mle_reference.measurement.readings import Errors
from mle_reference.measurement.sensitivity import variances_up_to
from mle_reference.measurement.statement import WAYS
from mle_reference.numerics.inference import Inference
from mle_reference.numerics.optimise import Likelihood
from mle_reference.tables.columns import rows_named

_KNOWN = ("error_sd", "error_var", "error_cov")


class LineSpec(LinearSpec):
    """What stands behind `ErrorsInVariables` where no population of true values is modelled."""

    variant = "lines"

    def describe(self, rows: pd.DataFrame, coefficients: list[Parameter], notes: list[Note]) -> None:
        measured, label = self.measured, self.response.label
        count, kind = len(coefficients), self._kind()
        if not count or len(rows) <= (count + 1 if kind == "scattered" else count):
            raise InputError(
                f"The line has {counted(count, 'coefficient')} and {counted(len(rows), 'complete row')}. It needs a "
                "coefficient, and more rows than parameters."
            )
        errors = self.errors_of(measured.errors, len(rows))
        self.arrays = LineArrays(kind, label, measured.columns, self.y, self.design.matrix, self.slopes_at, errors)
        _require_errors(self.arrays, rows)
        further = {"proportional": [f"cv[{label}]"], "scattered": ["residual_var"], "york": []}[kind]
        self.units = () if kind == "proportional" else ("row",)
        self.declare([*coefficients, *(Parameter(name, "spread") for name in further)], notes)

    def solve(self, options: Mapping[str, Any], start: UserStart | None) -> Estimate:
        return estimate(self.arrays, self.param_names, self.data.index, options, start)

    def structure(self, params: Array, ddof: int = 0, drawn: Mapping[str, Array] | None = None) -> Points:
        return Points(self.arrays, params)

    def inference(self, found: Estimate) -> Inference:
        return small_sample(self.arrays, found)

    def likelihood(self, found: Estimate) -> Likelihood:
        if self.arrays.kind == "proportional":
            raise InputError("Weighted Deming regression has no likelihood to profile. Use the default interval.")
        return objective_of(self.arrays)

    def error_range(self, found: Estimate, j: int) -> tuple[str, Array]:
        if self.arrays.kind == "proportional":
            return "variance_ratio", 2.0 ** np.linspace(-2, 2, 9) / self.arrays.errors[0, 1, 1]
        own = float(self.arrays.errors[:, 1 + j, 1 + j].mean())
        return variances_up_to(own, 3 * own or self.x[:, j].var() / 2)

    @cached_property
    def true_design(self) -> Array:
        """The design at the true values that simulations hold fixed: the adjusted points of the model's own fit."""
        found = self.estimate(ddof=0, cov="normal", tol=1e-6, maxiter=200)
        return self.structure(found.values).adjusted_design()

    @quiet
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        values, rng, table = self.vector(params), generator(seed), self.data.copy()
        y, *readings = self._draw(values, rng)
        self.response.write(table, y + self.design.offset)
        self.measured.write(table, np.array(readings), np.zeros(0), np.zeros(0), rng)
        return table

    def _draw(self, values: Array, rng: np.random.Generator) -> Array:
        """(1 + k, rows): new responses and readings."""
        arrays = self.arrays
        true = np.column_stack([self.true_design @ values[: arrays.coefficients], self.true_design[:, arrays.slopes]])
        roots = covariance_roots(self._scaled(arrays.errors, values, true))[0]
        return (true + (roots @ rng.standard_normal((*true.shape, 1)))[..., 0]).T

    def replicator(self, found: Estimate) -> Replicator:
        draw = None if self.response.transformed else partial(self._draw, found.values)
        return LineReplicator(self.arrays, found, draw)

    def predictor(self, new: pd.DataFrame, x: str | None = None, ddof: int | None = None, **others: Any) -> Quantity:
        """The line. With no population to shrink towards, a reading is the best guess at its own true value."""
        refuse_keywords(others)
        arrays = self.arrays
        true = self.measured.is_true(x, new is self.data)
        matrix, offset = self.design.new(new)

        @cache
        def errors() -> Array:
            by_row = self.measured.new_errors(new, Errors(), of_response=True, of_readings=not true)
            return self.errors_of(by_row, len(new))

        def line(params: Array) -> Array:
            return matrix @ params[: arrays.coefficients] + offset

        def variance(params: Array, drawn: Latent) -> Array:
            along = np.append(1, np.where(true, 0.0, -params[arrays.slopes]))
            points = np.column_stack([line(params), matrix[:, arrays.slopes]])
            return self._scaled(errors(), params, points) @ along @ along

        return Quantity(line, new.index, name=arrays.response, outcome=Outcome(variance))

    def errors_of(self, by_row: Errors, rows: int) -> Array:
        """`LineArrays.errors` for some rows."""
        size = 1 + len(self.measured.columns)
        if "proportional" in self.options:
            return np.tile(np.diag([1, *(1 / self.measured.each("variance_ratio", np.inf))]), (rows, 1, 1))
        return self.measured.known + np.broadcast_to(np.moveaxis(by_row.matrices(size), -1, 0), (rows, size, size))

    def _scaled(self, errors: Array, params: Array, true: Array) -> Array:
        """The errors' covariances at these parameters, and at (rows, 1 + k) true values of the response and of x."""
        if self.arrays.kind == "proportional":
            return errors * (params[-1] * levels_of(self.arrays, *true.T))[:, None, None] ** 2
        return errors + params[-1] if self.arrays.kind == "scattered" else errors

    def _kind(self) -> Literal["york", "proportional", "scattered"]:
        measured = self.measured
        ways = [way for way in WAYS if way in measured.stated]
        if "proportional" in self.options:
            if ways != ["variance_ratio"] or len(measured.columns) > 1:
                raise InputError(
                    "``proportional=True`` is weighted Deming regression. It needs ``variance_ratio=`` for one "
                    f"covariate, and no other statement of error, but has {listing(f'{way}=' for way in ways)} for "
                    f"{listing(measured.columns) or measured.response}."
                )
            if "scatter" in self.options or self.design.source.offsets:
                raise InputError("``proportional=True`` takes neither ``scatter=False`` nor an offset. Leave that out.")
            return "proportional"
        if "scatter" not in self.options:
            return "scattered"
        if unknown := [f"``{way}=``" for way in ways if way not in _KNOWN]:
            raise InputError(
                "``scatter=False`` is York's line, for errors that are known. It takes ``error_sd=``, ``error_var=`` "
                f"or ``error_cov=``, and not {listing(unknown)}."
            )
        return "york"


def _require_errors(arrays: LineArrays, rows: pd.DataFrame) -> None:
    """Refuse rows that would have an infinite weight."""
    names = [arrays.response, *arrays.columns]
    if arrays.kind == "proportional":
        for name, values in zip(names, [arrays.y, *arrays.x.T], strict=True):
            if (values <= 0).any():
                raise InputError(
                    f"With ``proportional=True`` an error is a share of the level, but {name} is 0 or negative in "
                    f"{rows_named(rows, values <= 0)}. Drop those rows, or leave out ``proportional=``."
                )
        return
    sd, correlations = as_correlations(arrays.errors)
    if (exact := sd.sum(axis=1) == 0).any():
        raise InputError(
            f"The error of {listing(names)} is 0 in {rows_named(rows, exact)}, which would have an infinite weight. "
            "Give each row an error, however small."
        )
    correlations += (sd == 0)[:, None] * np.eye(len(names))  # an exact reading counts as uncorrelated
    if (tied := np.linalg.det(correlations) < 1e-12).any():
        raise InputError(
            f"The errors of {listing(names)} are perfectly correlated in {rows_named(rows, tied)}, so that a line in "
            "their direction would give it an infinite weight. Give the correlation with more digits."
        )
