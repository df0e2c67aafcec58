"""A count model's description: counts, their formulas, and the arrays that both engines read."""

from collections.abc import Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.replicator import Replicator
from mle_reference.contract.spec import Boundary, DesignBlock, LinearPredictor
from mle_reference.counts import diagnostics, nesting, predict
from mle_reference.counts.arrays import MAX_VARIANT_RESPONSES, CountArrays
from mle_reference.counts.coding import CountCoding
from mle_reference.counts.columns import unlogged_offset
from mle_reference.counts.intraclass import intraclass
from mle_reference.counts.law import Law, draw_counts
from mle_reference.counts.plain.likelihood import CountLikelihood
from mle_reference.counts.plain.optimisers import METHODS
from mle_reference.counts.problem import CountProblem, problem_of
from mle_reference.counts.replicates import CountReplicator
from mle_reference.counts.statement import Statement, TermsText
from mle_reference.errors import Doubt, InputError, choose, listing
from mle_reference.formulas.parse import readable
from mle_reference.latent.problem import Marginal
from mle_reference.latent.search import Settings
from mle_reference.numerics.optimise import Likelihood, maximise_holding
from mle_reference.regression.estimate import Request, estimate
from mle_reference.regression.problem import Problem, Separated
from mle_reference.regression.spec import RegressionSpec, ShiftOf
from mle_reference.responses.counts import CountDistribution, whole
from mle_reference.responses.linear_variance import linear_variance
from mle_reference.results.ratings import repeated_rows
from mle_reference.tables.columns import as_frame
from mle_reference.tables.factors import Reference
from mle_reference.tables.sampling import Sampling


class CountSpec(RegressionSpec[CountProblem]):
    """What stands behind a `CountModel`, whose arguments it takes. A family gives it a name and a distribution."""

    distribution: ClassVar[CountDistribution]
    ratio_name = "rate ratio"
    log_link = True
    averaging = MappingProxyType({"effects": "population"})
    typical = MappingProxyType({"effects": "typical"})
    predict_keywords = ("kind", "count", "effects")

    @quiet
    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        *,
        weights: str | None = None,
        group_weights: str | None = None,
        weight_type: str = "auto",
        reference: Reference = None,
        variance: str = "quadratic",
        own_dispersion: bool = False,
        dispersion: TermsText = None,
        inflation: TermsText = None,
        hurdle: TermsText = None,
        tau: float | None = None,
        **how_sampled: Any,
    ) -> None:
        table = as_frame(data)
        formula = list(formula) if isinstance(formula, list | tuple) else formula
        parts = {"dispersion": dispersion, "inflation": inflation, "hurdle": hurdle, "tau": tau, "variance": variance}
        sampling = Sampling.of(**how_sampled)
        statement = Statement.of(
            formula,
            table,
            weights,
            reference,
            group_weights=group_weights,
            own_dispersion=own_dispersion,
            sampling=sampling,
            **parts,
        )
        self.responses = tuple(statement.means)
        rows: dict[str, Any] = {
            "required": statement.columns,
            "covariates": [name for terms in statement.terms for name in terms.covariates],
            "any_of": [self.responses],
            "weights": weights,
            "group_weights": group_weights,
            "weight_type": weight_type,
        }
        self.bind_grouped(formula, table, statement.options, statement.random, sampling, **rows)
        distribution = linear_variance(self.distribution) if variance == "linear" else self.distribution
        self.coding = CountCoding(statement, self.data, self.weighting, self.groupings, distribution=distribution)
        self.arrays, self.designs = self.coding.arrays, self.coding.designs
        self.aliased = tuple(self.coding.aliased)
        if len(self.responses) > MAX_VARIANT_RESPONSES and not self.arrays.is_plain:
            raise InputError(
                f"There are {len(self.responses)} responses, and the limit is {MAX_VARIANT_RESPONSES} for any model "
                "but the Poisson-inverse-Gaussian with one free τ and nothing else. Add related counts together."
            )
        effects = self.complete(self.coding.random, reference)
        self.declare([*self.coding.parameters(), *effects], self.coding.notes)

    @property
    def sample(self) -> CountArrays:
        return self.arrays

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.responses

    @property
    def location(self) -> DesignBlock:
        return self.linear_predictors()[0].blocks[0]

    def linear_predictors(self) -> list[LinearPredictor]:
        return self.coding.linear_predictors()

    def new_problem(self, adaptive: bool = True, collapse: bool = True) -> CountProblem:
        return CountProblem(self.arrays, collapse)

    def searched(self, settings: Settings) -> Problem:
        refitted = self.survey is not None and self.survey.replicates is not None
        return problem_of(self.arrays) if self.arrays.is_plain and not refitted else self.problem()

    def settings(self, method: str = "newton", **keywords: Any) -> Settings:
        choose("method", method, list(METHODS))
        if method != "newton" and not self.arrays.is_plain:
            raise InputError(
                f"``method={method!r}`` is for the Poisson-inverse-Gaussian with one free τ and nothing else. "
                "Leave it out."
            )
        return replace(super().settings(**keywords), method=method)

    def recorded(self, settings: Settings, with_nodes: bool) -> dict[str, Any]:
        options = {name: getattr(settings, name) for name in ("method", "cov", "tol", "maxiter")}
        return {**options, "nodes": settings.nodes} if with_nodes else options

    def separating_levels(self, separated: Separated) -> Sequence[str]:
        return () if separated.cells is None else self.coding.empty_levels(separated.cells)

    def offset_doubt(self) -> Doubt | None:
        return unlogged_offset(self.arrays, [readable(" + ".join(each.source.offsets)) for each in self.coding.means])

    def likelihood(self, found: Estimate) -> Likelihood:
        if not self.arrays.is_plain:
            return super().likelihood(found)
        likelihood = CountLikelihood.of(self.arrays)
        x = likelihood.coordinates(found.values)
        return likelihood.conditioned(x, likelihood.evaluate(x))[0]

    def drawn(self, params: Array, shift: Array | float, rng: np.random.Generator) -> pd.DataFrame:
        table, rows, levels = self.written_out()
        drawn = draw_counts(self.arrays, params, rows, levels, rng, shift)
        counts = np.where(self.arrays.observed[rows], drawn, np.nan)
        for j, name in enumerate(self.responses):
            table[name] = whole(counts[:, j])
        return table

    def replicator(self, found: Estimate) -> Replicator:
        return CountReplicator(self.arrays, found.values, self.settings(**found.options), self.near(found))

    def prediction(
        self, rows: pd.DataFrame, shift_of: ShiftOf, kind: str = "mean", count: int | None = None, effects: str = "auto"
    ) -> Quantity:
        return predict.prediction(self.coding, rows, shift_of, kind, count, effects)

    @quiet
    def at_zero(self, name: str) -> tuple[Array, float]:
        arrays, j = self.arrays, self.param_names.index(name)
        if j not in arrays.tau_positions:
            return super().at_zero(name)
        if name != "tau":
            problem = self.problem()
            free = np.arange(len(self.param_names)) != j
            search = maximise_holding(Marginal(problem, 1).evaluate, next(problem.starts()).x * free, free)
            return problem.report(search.x), search.at.value
        found = estimate(CountProblem(replace(arrays, held=True)), Request(check_fit=False))
        if not found.converged:
            raise InputError("With tau at 0 the model has no finite estimate, as when some counts are always 0.")
        return np.insert(found.values, j, 0.0), found.llf

    def intraclass(self) -> Quantity:
        return intraclass(self.arrays, self.row_weights) if self.levels else super().intraclass()

    def check_nested(self, smaller: Self) -> None:
        nesting.check_variants(smaller.arrays, self.arrays)
        shared = [name for name in smaller.data.columns if name in self.data.columns]
        if smaller.data[shared].equals(self.data[shared]):
            nesting.check_designs(smaller.arrays, self.arrays)
        elif extra := [name for name in smaller.param_names if name not in (*self.param_names, "tau")]:
            raise InputError(f"The models are not nested: only the smaller one has {listing(extra)}.")

    @quiet
    def boundary(self, smaller: Self) -> Boundary:
        return nesting.boundary(smaller.arrays, self.arrays)

    def row_facts(self) -> list[tuple[str, str]]:
        facts = super().row_facts()
        if partial_rows := int((~self.arrays.observed.all(axis=1)).sum()):
            facts.append(("Rows with some counts missing", f"{partial_rows:,}"))
        facts += [(f"Clusters ({level.name})", f"{len(level.labels):,}") for level in self.arrays.levels]
        if "variance" in self.options:
            facts.append(("Variance", "μ + τμ"))
        for key, name in (("dispersion", "log τ"), ("inflation", "Logit of extra zeros"), ("hurdle", "Logit of zeros")):
            if terms := self.options.get(key):
                facts.append((name, terms if isinstance(terms, str) else " + ".join(terms)))
        if self.arrays.held:
            facts.append(("Shared τ" if self.arrays.own else "τ", "held at 0"))
        return facts


def count_arrays(spec: RegressionSpec) -> CountArrays:
    """Those of a count model, with any readings in the place of their true values."""
    assert isinstance(spec.naive, CountSpec)
    return spec.naive.arrays


def fitted_law(spec: RegressionSpec, params: Array, effects: str = "population") -> Law:
    """The fitted rows' counts given any readings, and by default averaged over any random effects."""
    return Law.of(count_arrays(spec), params, *spec.shift(spec.data, effects).moments(params, {}))


def residual_table(spec: RegressionSpec, params: Array, rng: np.random.Generator) -> pd.DataFrame:
    """See `CountFit.quantile_residuals`."""
    arrays = count_arrays(spec)
    rows = repeated_rows(spec)
    values = diagnostics.quantile_residuals(arrays, fitted_law(spec, params), rows, rng)
    return pd.DataFrame(values, spec.data.index[rows], pd.Index(arrays.responses, name="response"))
