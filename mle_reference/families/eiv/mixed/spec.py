"""Linear regression with any groupings and censoring, which takes its covariates as exact."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.parameters import Parameter
from mle_reference.contract.quantity import Latent, Outcome, Quantity
from mle_reference.contract.replicator import Drawn, Replicator, has_full_rank
from mle_reference.contract.rowwise import Linear
from mle_reference.contract.spec import DesignBlock, LinearPredictor
from mle_reference.errors import InputError, choose, counted, listing
from mle_reference.families.eiv.agreement import Line
from mle_reference.families.eiv.linear import LinearSpec
from mle_reference.families.eiv.mixed import censoring
from mle_reference.families.eiv.mixed.problem import RESIDUAL, NormalArrays, NormalProblem
from mle_reference.families.eiv.response import ResponseExpression
from mle_reference.formulas.design import Design, build_design
from mle_reference.formulas.parse import parse_formula
from mle_reference.latent import grouping
from mle_reference.latent.search import Settings
from mle_reference.measurement.measured import require_columns
from mle_reference.measurement.readings import row_variances
from mle_reference.measurement.statement import STATED_DIFFERENTLY
from mle_reference.numerics.matrices import in_span, offset_gap
from mle_reference.regression import latent_scale
from mle_reference.regression.mismeasured.sharing import is_constant
from mle_reference.regression.predict import EFFECTS
from mle_reference.regression.problem import Separated
from mle_reference.regression.replicates import RegressionReplicator
from mle_reference.regression.spec import RegressionSpec, ShiftOf
from mle_reference.regression.weighting import resampled_weighting
from mle_reference.tables.columns import as_frame, column_name, is_missing, numbers, rows_named
from mle_reference.tables.factors import Reference
from mle_reference.tables.sampling import Sampling


class NormalSpec(RegressionSpec[NormalProblem], Line):
    """The linear mixed model and the tobit model. ``response_sd`` is the column that ``error_sd=`` gives y."""

    family, title, variant = LinearSpec.family, LinearSpec.title, "mixed"
    averaging = MappingProxyType({"effects": "population"})
    typical = MappingProxyType({"effects": "typical"})
    predict_keywords = ("kind", "effects")
    identity_link = is_normal = True

    @quiet
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        censored: str | None = None,
        response_sd: str | None = None,
        reference: Reference = None,
        **how_sampled: Any,
    ) -> None:
        table = as_frame(data)
        parsed = parse_formula(formula, table.columns, random=True)
        self.response = ResponseExpression(parsed.responses[0])
        self.censored = column_name("censored", censored)
        self.response_sd = response_sd
        all_terms = [parsed.terms, *(term.terms for term in parsed.random)]
        used = [name for terms in all_terms for name in terms.columns]
        used += [name for term in parsed.random for name in term.groups]
        self.responses = (self.response.column, *filter(None, [censored]))
        if both := [name for name in self.responses if name in used or self.responses.count(name) > 1]:
            raise InputError(f"{both[0]!r} describes the response, so it can have no other role in the model.")
        options = {
            "censored": censored,
            "error_sd": response_sd and {self.response.column: response_sd},
            "reference": dict(reference) if isinstance(reference, Mapping) else reference,
        }
        self.bind_grouped(
            formula,
            table,
            {key: value for key, value in options.items() if value is not None},
            parsed.random,
            Sampling.of(**how_sampled),
            required=[*self.response.columns, *filter(None, [censored, response_sd]), *used],
            covariates=[name for terms in all_terms for name in terms.covariates],
        )
        self._require_whole_censored_rows()
        self.design = design = build_design(parsed.terms, self.data, reference=reference)
        if not design.names:
            raise InputError("The model has no coefficient. Keep its intercept, or give it a term.")
        effects, random = grouping.build_levels(self.groupings, self.data, reference)
        self.arrays = arrays = NormalArrays(
            self.response.values(self.data),
            self.sides(self.data),
            self.known_variances(self.data),
            x=design.matrix,
            x_names=design.names,
            offset=design.offset,
            **self.weighting(effects),
        )
        self.y = arrays.y - arrays.offset
        _require_scatter(arrays, self.response.label)
        self.designs = (design, *(each for own in random for each in own if isinstance(each, Design)))
        self.aliased = design.aliased
        coefficients = [
            Parameter(name, "intercept" if name == "Intercept" else "coefficient", term)
            for name, term in zip(design.names, design.column_terms, strict=True)
        ]
        notes = [*(note for each in self.designs for note in each.notes), *self.response.notes(self.data)]
        if censored:
            column = numbers(self.data[self.response.column])
            notes += censoring.doubts(column, numbers(self.data[censored]), censored)
        self.declare([*coefficients, Parameter(RESIDUAL, "spread"), *self.complete(random, reference)], notes)

    def _require_whole_censored_rows(self) -> None:
        """To drop a row because it is censored would bias the fit, which is what ``censored=`` is there to prevent."""
        if self.censored is None:
            return
        marked = np.abs(censoring.read_marks(self.source, self.censored)) == 1
        for name, value in {self.response.column: "its limit", self.response_sd: "0"}.items():
            if name and (lacking := marked & np.asarray(is_missing(self.source[name]))).any():
                raise InputError(
                    f"{name} is missing in {rows_named(self.source, lacking)}, which {self.censored} marks as "
                    f"censored. To drop such rows would bias the fit: give {name} {value} there."
                )

    def sides(self, rows: pd.DataFrame) -> Array:
        """`NormalArrays.sides` of rows that have a response. Without a mark it is taken as measured."""
        if self.censored is None or self.censored not in rows.columns:
            return np.zeros(len(rows))
        return np.nan_to_num(censoring.read_marks(rows, self.censored)) * censoring.rising(self.response, rows)

    def known_variances(self, rows: pd.DataFrame) -> Array:
        if self.response_sd is None:
            return np.zeros(len(rows))
        require_columns(rows, [self.response_sd])
        name = self.response.column
        variances = row_variances(rows, {name: self.response_sd}, [name])
        assert variances is not None
        return variances[:, 0]

    def with_data(self, data: Any) -> Self:
        options = {key: value for key, value in self.options.items() if key != "error_sd"}
        return type(self)(self.formula, data, response_sd=self.response_sd, **options)

    @property
    def sample(self) -> NormalArrays:
        return self.arrays

    @property
    def location(self) -> DesignBlock:
        return DesignBlock(self.design, np.arange(len(self.design.names)))

    def linear_predictors(self) -> list[LinearPredictor]:
        return [LinearPredictor((self.location,))]

    def new_problem(self, adaptive: bool = True, collapse: bool = True) -> NormalProblem:
        return NormalProblem(self.arrays)

    def recorded(self, settings: Settings, with_nodes: bool) -> dict[str, Any]:
        return {name: getattr(settings, name) for name in ("nodes", "cov", "tol", "maxiter")}

    def separating_levels(self, separated: Separated) -> Sequence[str]:
        sides = self.arrays.sides
        ends = {"every response lies below its limit": sides < 0, "every response lies above its limit": sides > 0}
        return latent_scale.levels_at_one_end(self.data, self.covariates, self.factors, ends)

    def common_rule(self, found: Estimate, smaller: Self, other: Estimate) -> Mapping[str, Any] | None:
        return super().common_rule(found, smaller, other) if self.arrays.sides.any() else None

    def drawn(self, params: Array, shift: Array | float, rng: np.random.Generator) -> pd.DataFrame:
        table, arrays = self.data.copy(), self.arrays.draw(params, rng, shift)
        self.response.write(table, arrays.y)
        if self.censored:
            table[self.censored] = (arrays.sides * censoring.rising(self.response, self.data)).astype(np.int64)
        return table

    def replicator(self, found: Estimate) -> Replicator:
        return NormalReplicator(self, found)

    def prediction(
        self, rows: pd.DataFrame, shift_of: ShiftOf, kind: str = "response", effects: str = "auto"
    ) -> Quantity:
        if isinstance(kind, str) and kind in EFFECTS and effects == "auto":
            kind, effects = "response", kind  # as for ratings
        choose("kind of prediction", kind, ["response", "link"])
        shift, count = shift_of(effects), len(self.design.names)
        x, offset = (self.design.matrix, self.design.offset) if rows is self.data else self.design.new(rows)

        def variance(params: Array, latent: Latent) -> Array:
            return params[count] + self.known_variances(rows) + shift.mean_and_variance(params, latent)[1]

        location = Linear.of(x, lambda params: params[:count], offset)
        quantity = shift.quantity(lambda eta, _: eta[:, 0], [location], None, "identity")
        return replace(quantity, name=self.response.label, outcome=Outcome(variance))

    def intraclass(self) -> Quantity:
        return latent_scale.intraclass(self.levels, self.param_names, RESIDUAL) or super().intraclass()

    def check_nested(self, smaller: Self) -> None:
        small, large = smaller.arrays, self.arrays
        self.require_same_response(smaller)
        if not isinstance(small, NormalArrays) or self.response_sd != smaller.response_sd:
            raise InputError(STATED_DIFFERENTLY)
        extra = [name for name in small.names if name not in large.names]
        if smaller.data.index.equals(self.data.index) and np.array_equal(small.y, large.y):
            # A column may be there under another name, as a slope is within a factor or a spline.
            inside = in_span(large.x, np.column_stack([small.x, offset_gap(large.offset, small.offset)]))
            lacking = [name for name, held in zip([*small.x_names, "its offset"], inside, strict=True) if not held]
            extra = [*lacking, *(name for name in extra if name not in small.x_names)]
        if extra:
            raise InputError(f"The models are not nested: only the smaller one has {listing(extra)}.")

    def row_facts(self) -> list[tuple[str, str]]:
        if self.censored is None:
            return super().row_facts()
        below, above = (np.sum(numbers(self.data[self.censored]) == side) for side in (-1, 1))
        return [*super().row_facts(), ("Censored", f"{below:,} below their value, and {above:,} above")]


def _require_scatter(arrays: NormalArrays, label: str) -> None:
    """Refuse responses whose likelihood rises without end as their variance vanishes."""
    grouping.check_replication(arrays.levels, np.ones(len(arrays.y)), arrays.cluster_weights)
    measured, count = arrays.sides == 0, len(arrays.x_names)
    if measured.sum() <= count:
        rows = counted(measured.sum(), "row" if measured.all() else "uncensored row")
        raise InputError(f"The model has {counted(count, 'coefficient')} and {rows}. It needs more rows than that.")
    y, x = (arrays.y - arrays.offset)[measured], arrays.x[measured]
    if not np.abs(y).max() < 1e140:
        raise InputError(f"The response {label} is beyond 1e140. Use larger units.")
    if arrays.known.all():
        return
    if arrays.x_names[0] == "Intercept":
        x, y = x - np.append(0, x[:, 1:].mean(axis=0)), y - y.mean()
    x = x / np.abs(x).max(axis=0).clip(1e-300)
    if np.linalg.norm(y - x @ np.linalg.lstsq(x, y)[0]) <= 1e-11 * np.linalg.norm(y) or not np.ptp(y):
        raise InputError(f"{label} is constant, or an exact function of the covariates, so it has no scatter to model.")
    for level in arrays.levels:
        if "Intercept" in level.names and is_constant(arrays.y, level.codes):
            raise InputError(
                f"{label} is constant within each {level.name}, so it has no scatter there to model. Analyse one row "
                f"for each {level.name}."
            )


class NormalReplicator(RegressionReplicator[NormalProblem]):
    def __init__(self, spec: NormalSpec, found: Estimate) -> None:
        super().__init__(spec.settings(**found.options), spec.near(found))
        self.arrays, self.params, self.response = spec.arrays, found.values, spec.response

    def simulated_problem(self, rng: np.random.Generator) -> NormalProblem | None:
        """A transformed response may draw a value that no row could hold, which only the table shows."""
        return None if self.response.transformed else self._problem(self.arrays.draw(self.params, rng))

    def resampled_problem(self, drawn: Drawn) -> NormalProblem | None:
        arrays = replace(self.arrays.take(drawn.rows), **resampled_weighting(self.arrays, drawn))
        return self._problem(arrays) if all(map(has_full_rank, [arrays.x, *(e.z for e in arrays.levels)])) else None

    def _problem(self, arrays: NormalArrays) -> NormalProblem:
        _require_scatter(arrays, self.response.label)
        return NormalProblem(arrays)
