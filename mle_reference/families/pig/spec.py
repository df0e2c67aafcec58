"""The model's description: counts, their formulas, and the arrays that both engines read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.replicator import Replicator
from mle_reference.contract.spec import Boundary, LinearPredictor, Params, Pointwise, Spec
from mle_reference.errors import Doubt, InputError, choose, listing, marked_text, unknown
from mle_reference.families.pig import diagnostics, nesting, predict, probability, variants
from mle_reference.families.pig.climbs import METHODS
from mle_reference.families.pig.coding import Coding
from mle_reference.families.pig.counts import unlogged_offset
from mle_reference.families.pig.estimate import Request, estimate
from mle_reference.families.pig.law import Law, draw_counts
from mle_reference.families.pig.likelihood import CountLikelihood
from mle_reference.families.pig.mixed import MixedCounts
from mle_reference.families.pig.predictors import VariantLikelihood
from mle_reference.families.pig.replicates import CountReplicator
from mle_reference.families.pig.rows import pointwise
from mle_reference.families.pig.search import MAXITER, TOL
from mle_reference.families.pig.statement import Statement, TermsText
from mle_reference.formulas.parse import readable
from mle_reference.latent import grouping, rules
from mle_reference.latent.effects import Conditional, shifts
from mle_reference.latent.levels import Level, check_correlations, depth_of, has_outermost
from mle_reference.latent.problem import Marginal
from mle_reference.latent.search import Settings
from mle_reference.numerics.adjusted import Variances
from mle_reference.numerics.inference import Inference
from mle_reference.numerics.optimise import Likelihood
from mle_reference.results.small_sample import small_sample
from mle_reference.tables.columns import as_frame, groups_of
from mle_reference.tables.factors import Reference

_INDEPENDENT = Doubt(
    "This rests on the likelihood, which takes the rows as independent: ``groups=`` changes only the standard errors.",
    "rests_on_likelihood",
    advice="Use Wald tests and intervals, the bootstrap of clusters, or a random intercept.",
)


class CountSpec(Spec):
    """What stands behind `PoissonInverseGaussian`, whose arguments it takes."""

    family = "pig"
    title = "Poisson-inverse-Gaussian regression"
    ratio_name = "rate ratio"
    averaging: ClassVar[Mapping[str, Any]] = {"effects": "population"}
    typical: ClassVar[Mapping[str, Any]] = {"effects": "typical"}

    @quiet
    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        *,
        weights: str | None = None,
        weight_type: str = "auto",
        reference: Reference = None,
        own_dispersion: bool = False,
        dispersion: TermsText = None,
        inflation: TermsText = None,
        hurdle: TermsText = None,
        tau: float | None = None,
        groups: TermsText = None,
        errors_by: str | None = None,
    ) -> None:
        table = as_frame(data)
        formula = list(formula) if isinstance(formula, list | tuple) else formula
        parts = {"dispersion": dispersion, "inflation": inflation, "hurdle": hurdle, "tau": tau, "groups": groups}
        statement = Statement.of(formula, table, weights, reference, own_dispersion=own_dispersion, **parts)
        self.responses = tuple(statement.means)
        self.covariates = tuple(dict.fromkeys(name for terms in statement.terms for name in terms.covariates))
        bind = partial(
            self.bind,
            formula,
            table,
            statement.options,
            required=statement.columns,
            any_of=[self.responses],
            weights=weights,
            weight_type=weight_type,
        )
        # Only the rows in use show which grouping is outermost, so a wrong guess is bound again.
        bind(groups=statement.random[0].groups if statement.random else statement.groups)
        groupings = grouping.groupings_of(statement.random, self.data)
        if groupings and (outermost := grouping.outermost_columns(groupings)) != self.group_columns:
            bind(groups=outermost)
        if statement.groups:
            self.choose_units(errors_by)
        elif errors_by is not None:
            raise InputError("``errors_by=`` chooses among ``groups=``, so it needs that too.")
        self.clusters = groups_of(self.data, self.unit_columns).codes if statement.groups else None
        if self.clusters is not None and not self.clusters.any():
            raise InputError(f"``groups={groups!r}`` has one cluster, which gives no standard error. Leave it out.")
        if self.clusters is not None:
            self.unmodelled = (_INDEPENDENT,)
        self.coding = Coding(statement, self.data, self.row_weights, groupings)
        self.arrays, self.designs, self.aliased = self.coding.arrays, self.coding.designs, tuple(self.coding.aliased)
        self.factors = tuple(dict.fromkeys(name for design in self.designs for name in design.factor_columns))
        for name in reference if isinstance(reference, Mapping) else ():
            if name not in self.factors:
                raise unknown("factor for reference=", name, self.factors)
        self.crossed = grouping.crossed_names(groupings) if groupings else ()
        self.units = ("row", "cluster") if groupings else ("row",)
        self.declare(self.coding.parameters(), self.coding.notes)

    def settings(
        self,
        method: str = "newton",
        cov: str | None = None,
        nodes: int | str = "auto",
        tol: float = TOL,
        maxiter: int = MAXITER,
    ) -> Settings:
        """The keywords of `PoissonInverseGaussian.fit`, checked."""
        choose("method", method, list(METHODS))
        if method != "newton" and not self.arrays.is_plain:
            raise InputError(f"``method={method!r}`` is for the model with one free τ and nothing else. Leave it out.")
        cov = "observed" if cov is None else cov
        given = {"method": "newton", "nodes": nodes, "adaptive": True, "cov": cov, "tol": tol, "maxiter": maxiter}
        return replace(Settings.checked(self.arrays.levels, np.ones(0), 0, **given), method=method)

    def estimate(self, settings: Settings, start: Params | None = None) -> Estimate:
        """The maximum, with the notes on the model and on its search."""
        first = None if start is None else partial(self.checked, start)
        request = Request(
            self.param_names, settings, first, self.clusters, self.coding.empty_levels, sampled=self.sampled
        )
        offsets = [readable(" + ".join(design.source.offsets)) for design in self.coding.means]
        doubt = unlogged_offset(self.arrays, offsets)
        try:
            found = estimate(self.arrays, request)
        except InputError as error:
            raise InputError(f"{marked_text(error)} {doubt or ''}".strip()) from None
        notes = found.notes
        if doubt and found.converged:
            notes = (doubt, *(note for note in notes if not isinstance(note, Doubt)))
        elif doubt:  # the offset is why the search failed, so the usual advice would mislead
            notes = (
                doubt,
                Doubt("The fit did not converge.", "not_converged", advice="Do not report it.", severity="error"),
            )
        return replace(found, notes=(*self.notes, *notes))

    def checked(self, params: Params, fill: Array | None = None) -> Array:
        vector = self.vector(params, fill)
        check_correlations(self.arrays.levels, vector)
        return vector

    @quiet
    def loglike(self, params: Params, nodes: int | str = "auto") -> float:
        rules.check_nodes(nodes, self.arrays.levels, True)
        if not self.arrays.levels:
            return float(self.row_weights @ pointwise(self.arrays, self.checked(params)))
        problem = MixedCounts(self.arrays)
        return problem.value(problem.coordinates(self.checked(params)), nodes)

    @quiet
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        values, arrays, rng = self.checked(params), self.arrays, generator(seed)
        table = self.kept_apart(self.unweighted())
        # Writing weights out repeats each row in place, and in its own cluster.
        rows = np.repeat(np.arange(len(self.data)), self.frequencies.astype(np.int64))
        counts = np.where(arrays.observed[rows], draw_counts(arrays, values, rows, rng), np.nan)
        for j, name in enumerate(self.responses):
            table[name] = probability.whole(counts[:, j])
        return table

    def replicator(self, found: Estimate) -> Replicator:
        settings, near = self.settings(**found.options), self.near(found)
        request = Request(self.param_names, settings, clusters=self.clusters, near=near, diagnose=False)
        return CountReplicator(self.arrays, request, found)

    def near(self, found: Estimate) -> Array | None:
        """Models of the zeros and of the dispersion often have several peaks, so their fits try several starts."""
        return None if self.arrays.own or self.arrays.dispersion or self.arrays.zero else super().near(found)

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.responses

    def fitted_law(self, params: Array) -> Law:
        """The fitted rows' counts, averaged over any random effects."""
        return Law.fitted(self.arrays, params)

    def quantile_residuals(self, params: Array, rng: np.random.Generator) -> pd.DataFrame:
        rows = diagnostics.repeated_rows(self.arrays)
        values = diagnostics.quantile_residuals(self.arrays, self.fitted_law(params), rows, rng)
        return pd.DataFrame(values, self.data.index[rows], pd.Index(self.responses, name="response"))

    def predictor(
        self, new: pd.DataFrame, kind: str = "mean", count: int | None = None, effects: str = "auto", **unused: Any
    ) -> Quantity:
        for name in unused:
            raise unknown("keyword of predict", name, ["kind", "count", "effects", "interval", "level"])
        return predict.predictor(self.coding, self.covariates, new, kind, count, effects)

    def slopes(self, rows: pd.DataFrame, column: str) -> Callable[[Array], Array]:
        return predict.slopes(self.coding, rows, column)

    def linear_predictors(self) -> list[LinearPredictor]:
        return self.coding.linear_predictors()

    def random_effects(self, group: str | None = None) -> Quantity:
        depth = depth_of(self.arrays.levels, group)
        level, conditional = self.arrays.levels[depth], Conditional(MixedCounts(self.arrays))
        return Quantity(
            lambda params: conditional.means(params)[depth],
            level.labels,
            pd.Index(level.names, name="effect"),
            latent_variance=lambda params: conditional.variances(params, depth),
            given_latent=lambda params, latent: latent[f"effect[{level.name}]"],
        )

    def nesting_of(self, group: str) -> tuple[str, ...]:
        return grouping.columns_of(self.coding.groupings, group) or super().nesting_of(group)

    def kept_apart(self, table: pd.DataFrame) -> pd.DataFrame:
        return grouping.kept_apart(self.coding.groupings, table, self.design_columns)

    @quiet
    def at_zero(self, name: str) -> tuple[Array, float]:
        arrays, j = self.arrays, self.param_names.index(name)
        if j not in arrays.tau_positions:
            return super().at_zero(name)
        if name != "tau":
            likelihood = VariantLikelihood(arrays)
            x, free = next(variants.starts(likelihood))[0], np.arange(len(self.param_names)) != j
            search = variants.climb_holding(likelihood.evaluate, x * free, free)
            return likelihood.report(search.x), search.at.value
        others = self.param_names[:j] + self.param_names[j + 1 :]
        found = estimate(replace(arrays, held=True), Request(others, self.settings(cov="observed")))
        if not found.converged:
            raise InputError("With tau at 0 the model has no finite estimate, as when some counts are always 0.")
        return np.insert(found.values, j, 0.0), found.llf

    def likelihood(self, found: Estimate) -> Likelihood:
        if self.arrays.levels:
            return Marginal(MixedCounts(self.arrays), found.details["nodes"])
        if not self.arrays.is_plain:
            return VariantLikelihood(self.arrays)
        likelihood = CountLikelihood.of(self.arrays)
        x = likelihood.coordinates(found.values)
        return likelihood.conditioned(x, likelihood.evaluate(x))[0]

    @property
    def levels(self) -> Sequence[Level]:
        return self.arrays.levels

    def inference(self, found: Estimate) -> Inference:
        def describe() -> tuple[Likelihood, Variances]:
            arrays, size = self.arrays, len(found.values)
            if not arrays.levels:
                return VariantLikelihood(arrays), Variances.of(arrays.tau_positions, np.zeros((2, 0)), size, sinh=True)
            problem = MixedCounts(arrays)
            variances = Variances.of(arrays.tau_positions, problem.factors.elements, size, sinh=True)
            return Marginal(problem, found.details["nodes"]), variances

        return small_sample(self, found, describe)

    def pointwise(self, unit: str) -> Pointwise:
        """Rows are scored given a draw of any random effects, and clusters with those integrated out."""
        choose("unit", unit, self.units)
        arrays, levels = self.arrays, self.arrays.levels
        z, clusters = [level.z for level in levels], [level.codes for level in levels]

        def by_row(params: Array, latent: Mapping[str, Array]) -> Array:
            return pointwise(arrays, params, shifts([latent[f"effect[{level.name}]"] for level in levels], z, clusters))

        if unit == "row":
            return Pointwise(by_row, self.row_weights, self.data.index)
        groups = groups_of(self.data, self.group_columns)
        if has_outermost(levels):
            conditional = Conditional(MixedCounts(arrays))
            return Pointwise(
                lambda params, _: conditional.log_likelihoods(params), np.ones(groups.count), groups.labels
            )
        return Pointwise(
            lambda params, latent: np.bincount(groups.codes, arrays.weights * by_row(params, latent)),
            np.ones(groups.count),
            groups.labels,
        )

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

    def common_rule(self, found: Estimate, smaller: Self, other: Estimate) -> Mapping[str, Any] | None:
        if not self.arrays.levels:
            return None
        rule, smaller_rule = (
            rules.rule_of({"nodes": "auto", "adaptive": True, **each.options}, {"nodes": 1, **each.details})
            for each in (found, other)
        )
        common = rules.common_rule(self.arrays.levels, rule, smaller.arrays.levels, smaller_rule)
        return None if common is None else {"nodes": common["nodes"]}

    def row_facts(self) -> list[tuple[str, str]]:
        facts = super().row_facts()
        if partial_rows := int((~self.arrays.observed.all(axis=1)).sum()):
            facts.append(("Rows with some counts missing", f"{partial_rows:,}"))
        if self.clusters is not None:
            facts.append((f"Clusters ({', '.join(self.unit_columns)})", f"{self.clusters.max() + 1:,}"))
        facts += [(f"Clusters ({level.name})", f"{len(level.labels):,}") for level in self.arrays.levels]
        for key, name in (("dispersion", "log τ"), ("inflation", "Logit of extra zeros"), ("hurdle", "Logit of zeros")):
            if terms := self.options.get(key):
                facts.append((name, terms if isinstance(terms, str) else " + ".join(terms)))
        return [*facts, ("Shared τ" if self.arrays.own else "τ", "held at 0")] if self.arrays.held else facts
