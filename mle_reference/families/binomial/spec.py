"""Binomial regression, for any link and any groupings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.parameters import Parameter, Params
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.replicator import Drawn, Replicator, has_full_rank
from mle_reference.contract.spec import DesignBlock, LinearPredictor
from mle_reference.errors import Doubt, InputError, choose, listing
from mle_reference.families.binomial import predict
from mle_reference.families.binomial.columns import Successes
from mle_reference.families.binomial.problem import BinomialArrays, BinomialProblem
from mle_reference.formulas.design import Design, build_design
from mle_reference.formulas.parse import Terms, parse_formula
from mle_reference.latent import grouping
from mle_reference.latent.effects import Conditional, shifts
from mle_reference.latent.search import Settings
from mle_reference.numerics.links import link_named
from mle_reference.numerics.matrices import in_span, offset_gap
from mle_reference.numerics.sandwich import POWERS
from mle_reference.regression import latent_scale
from mle_reference.regression.predict import EFFECTS
from mle_reference.regression.problem import Separated
from mle_reference.regression.replicates import RegressionReplicator
from mle_reference.regression.spec import RegressionSpec, ShiftOf
from mle_reference.regression.weighting import resampled_weighting
from mle_reference.tables.columns import as_frame, column_name
from mle_reference.tables.factors import Reference
from mle_reference.tables.sampling import Sampling

_RATIOS = {"logit": "odds ratio", "cloglog": "hazard ratio"}
# Overdispersion must be both clear and, as in a vast table any is clear, large enough to matter.
_OVERDISPERSION_P, _OVERDISPERSION_RATIO = 0.01, 1.2
_LEAST_VARIANCE = 0.1  # of a row's successes. Under it, one rare event would decide the test


class BinomialSpec(RegressionSpec[BinomialProblem]):
    """What stands behind `Binomial`, whose arguments it takes."""

    family = "binomial"
    title = "Binomial regression"
    averaging = MappingProxyType({"effects": "population"})
    typical = MappingProxyType({"effects": "typical"})
    predict_keywords = ("kind", "effects")

    @quiet
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        link: str = "logit",
        trials: str | int | None = None,
        levels: Sequence[Any] | None = None,
        weights: str | None = None,
        group_weights: str | None = None,
        weight_type: str = "auto",
        reference: Reference = None,
        **how_sampled: Any,
    ) -> None:
        table = as_frame(data)
        self.link = link_named(link)
        self.ratio_name = _RATIOS.get(link)
        parsed = parse_formula(formula, table.columns, random=True, pair=True)
        stated = Successes.of(parsed, trials, levels)
        sides = [parsed.terms, *(term.terms for term in parsed.random)]
        self.responses = stated.random_columns
        used = [*(name for terms in sides for name in terms.columns), *(g for t in parsed.random for g in t.groups)]
        if both := [name for name in self.responses if name in (*used, trials)]:
            raise InputError(f"The response {both[0]!r} cannot also be a covariate, a grouping or the trials.")
        options = {
            "link": link,
            "trials": stated.trials,
            "levels": list(stated.levels) or None,
            "weights": column_name("weights", weights),
            "group_weights": column_name("group_weights", group_weights),
            "reference": dict(reference) if isinstance(reference, Mapping) else reference,
        }
        table, dropped = stated.without_trials(table)
        self.bind_grouped(
            formula,
            table,
            options,
            parsed.random,
            Sampling.of(**how_sampled),
            required=[*stated.columns, *used],
            covariates=[name for terms in sides for name in terms.covariates],
            weights=weights,
            group_weights=group_weights,
            weight_type=weight_type,
        )
        self.successes, notes = stated.settled(self.data, weights)
        parameters = self._build_arrays(parsed.terms, reference)
        self.declare(parameters, [*dropped, *notes, *(note for design in self.designs for note in design.notes)])

    def _build_arrays(self, terms: Terms, reference: Reference) -> list[Parameter]:
        """Set the designs and the ``arrays`` of the bound rows, and list the parameters."""
        self.design = design = build_design(terms, self.data, reference=reference)
        if not design.names:
            raise InputError("The model has no coefficient. Keep its intercept, or give it a term.")
        effects, random = grouping.build_levels(self.groupings, self.data, reference)
        self.arrays = arrays = BinomialArrays(
            *self.successes.read(self.data),
            link=self.link.name,
            x=design.matrix,
            x_names=design.names,
            offset=design.offset,
            **self.weighting(effects),
        )
        if not arrays.varies:
            outcome = "Every" if arrays.successes.any() else "No"
            raise InputError(f"{outcome} trial of {self.responses[0]} is a success, so there is nothing to estimate.")
        grouping.check_replication(effects, arrays.weights * arrays.trials, arrays.cluster_weights)
        self.designs = (design, *(each for own in random for each in own if isinstance(each, Design)))
        self.aliased = design.aliased
        coefficients = [
            Parameter(name, "intercept" if name == "Intercept" else "coefficient", term)
            for name, term in zip(design.names, design.column_terms, strict=True)
        ]
        return [*coefficients, *self.complete(random, reference)]

    @property
    def sample(self) -> BinomialArrays:
        return self.arrays

    @property
    def location(self) -> DesignBlock:
        return DesignBlock(self.design, np.arange(len(self.design.names)))

    @property
    def totals(self) -> tuple[Array, Array]:
        """The successes and the trials of all rows."""
        return self.frequencies @ self.arrays.successes, self.frequencies @ self.arrays.trials

    def linear_predictors(self) -> list[LinearPredictor]:
        return [LinearPredictor((self.location,))]

    def new_problem(self, adaptive: bool = True, collapse: bool = True) -> BinomialProblem:
        return BinomialProblem(self.arrays, adaptive, collapse)

    def separating_levels(self, separated: Separated) -> Sequence[str]:
        successes = self.arrays.successes
        ends = {"no trial succeeds": successes == 0, "every trial succeeds": successes == self.arrays.trials}
        return latent_scale.levels_at_one_end(self.data, self.covariates, self.factors, ends)

    def offset_doubt(self) -> Doubt | None:
        if not self.arrays.offset.any():
            return None
        problem = self.problem()
        return latent_scale.wild_offset(self.link, problem.mean.offset, problem.mean.columns, problem.frequencies)

    @quiet
    def estimate(self, settings: Settings, start: Params | None = None) -> Estimate:
        found = super().estimate(settings, start)
        robust = self.survey or settings.cov in POWERS  # such errors allow for overdispersion
        if robust or not found.at_supremum or any(note.code == "offset" for note in found.notes):
            return found
        return replace(found, notes=(*found.notes, *self._overdispersion(found.values)))

    def _overdispersion(self, params: Array) -> list[Doubt]:
        """The score test of an effect for each row, given the clusters' effects.

        With r = k − np, (r² − (1 − 2p)r) / np(1 − p) has the mean 1 and the variance 2(1 − 1/n) (Farrington 1996).
        Fitting takes a row's leverage from that mean.
        """
        arrays, n = self.arrays, self.arrays.trials
        if n.max() == 1 or any(len(level.labels) == len(n) and "Intercept" in level.names for level in self.levels):
            return []
        eta = arrays.fixed_predictor(params)
        effect_variances = np.zeros(1)
        if self.levels:
            known = Conditional(self.problem(), nodes=3)
            rows = (self.random.z(self.data), [e.codes for e in self.levels])
            eta = eta + shifts(known.means(params), *rows)
            effect_variances = known.shift_variances(params, *rows)
        p = self.link.cdf(eta)
        variance = n * p * self.link.sf(eta)
        expected = 1 - (n * self.link.pdf(eta)) ** 2 * effect_variances / variance
        expected *= 1 - len(arrays.x_names) / self.nobs
        used = (n > 1) & (variance > _LEAST_VARIANCE)
        residuals = arrays.successes - n * p
        weights = self.frequencies[used]
        if not (freedom := weights @ expected[used]) > 1:
            return []
        ratio = weights @ (residuals * (residuals - (1 - 2 * p)) / variance)[used] / freedom
        df = freedom / np.average(1 - 1 / n[used], weights=weights)
        if not (ratio > _OVERDISPERSION_RATIO and special.chdtrc(df, ratio * df) < _OVERDISPERSION_P):
            return []
        too_wide = Doubt(
            f"The successes have {ratio:,.1f} times the variance that this model allows, so its standard errors are "
            "too small.",
            "overdispersion",
            advice="Number the rows in a column, and add an effect for each, as in (1 | row); or use "
            "``cov='kauermann-carroll'``.",
            columns=self.responses,
        )
        return [too_wide]

    def drawn(self, params: Array, shift: Array | float, rng: np.random.Generator) -> pd.DataFrame:
        table, rows, levels = self.written_out()
        arrays = replace(self.arrays.take(rows), levels=levels)
        self.successes.write(table, arrays.draw(params, rng, shift), arrays.trials)
        return table

    def replicator(self, found: Estimate) -> Replicator:
        return BinomialReplicator(self.arrays, found, self.near(found))

    def prediction(
        self, rows: pd.DataFrame, shift_of: ShiftOf, kind: str = "probability", effects: str = "auto"
    ) -> Quantity:
        if isinstance(kind, str) and kind in EFFECTS and effects == "auto":
            kind, effects = "probability", kind  # as for ratings
        choose("kind of prediction", kind, list(predict.KINDS))
        trials = self.successes.read_new(rows)[1] if kind == "successes" else np.ones(1)
        return predict.prediction(self.design, self.link, rows, shift_of(effects), kind, trials)

    def intraclass(self) -> Quantity:
        return (
            latent_scale.intraclass(self.levels, self.param_names, self.link.error_variance()) or super().intraclass()
        )

    def check_nested(self, smaller: Self) -> None:
        small, large = smaller.arrays, self.arrays
        if small.link != large.link:
            raise InputError("The models are not nested: their links differ. Compare their AIC.")
        if not np.allclose(smaller.totals, self.totals, rtol=1e-12):
            raise InputError("The models are not nested: their successes or their trials differ.")
        extra = [name for name in small.names if name not in large.names]
        if smaller.data.index.equals(self.data.index) and np.array_equal(small.successes, large.successes):
            # A column may be there under another name, as a slope is within a factor or a spline.
            inside = in_span(large.x, np.column_stack([small.x, offset_gap(large.offset, small.offset)]))
            lacking = [name for name, held in zip([*small.x_names, "its offset"], inside, strict=True) if not held]
            extra = [*lacking, *(name for name in extra if name not in small.x_names)]
        if extra:
            raise InputError(f"The models are not nested: only the smaller one has {listing(extra)}.")

    def row_facts(self) -> list[tuple[str, str]]:
        successes, trials = self.totals
        return [
            ("Link", f"{self.link.name}; a positive coefficient makes a success more likely"),
            *super().row_facts(),
            ("Successes", f"{successes:,.0f} of {trials:,.0f} trials ({self.successes.describe()})"),
        ]


class BinomialReplicator(RegressionReplicator[BinomialProblem]):
    def __init__(self, arrays: BinomialArrays, found: Estimate, near: Array | None) -> None:
        super().__init__(Settings(**found.options), near)
        self.arrays, self.params = arrays, found.values

    def simulated_problem(self, rng: np.random.Generator) -> BinomialProblem | None:
        return self._problem(replace(self.arrays, successes=1.0 * self.arrays.draw(self.params, rng)))

    def logit_counts(self, rng: np.random.Generator) -> Array | None:
        successes = self.arrays.draw(self.params, rng)
        return np.column_stack([self.arrays.trials - successes, successes]) if self.arrays.link == "logit" else None

    def resampled_problem(self, drawn: Drawn) -> BinomialProblem | None:
        arrays = replace(self.arrays.take(drawn.rows), **resampled_weighting(self.arrays, drawn))
        grouping.check_replication(arrays.levels, arrays.weights * arrays.trials, arrays.cluster_weights)
        return self._problem(arrays) if all(map(has_full_rank, [arrays.x, *(e.z for e in arrays.levels)])) else None

    def _problem(self, arrays: BinomialArrays) -> BinomialProblem | None:
        return BinomialProblem(arrays, self.request.settings.adaptive) if arrays.varies else None
