"""The ordinal mixed model of Hedeker and Gibbons (1994), with nominal and scale effects, for any groupings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.parameters import Parameter
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.replicator import Replicator
from mle_reference.contract.spec import DesignBlock, LinearPredictor, Ratings
from mle_reference.errors import Doubt, InputError, Note, choose, counted, listing
from mle_reference.families.ordinal import diagnostics, predict
from mle_reference.families.ordinal.arrays import ODDS, STRUCTURES, RatingArrays
from mle_reference.families.ordinal.categories import Categories, categories_of, censor
from mle_reference.families.ordinal.coding import RatingCoding
from mle_reference.families.ordinal.knots import Knotted
from mle_reference.families.ordinal.problem import RatingProblem
from mle_reference.families.ordinal.replicates import RatingReplicator
from mle_reference.formulas.design import Design
from mle_reference.formulas.parse import parse_formula, parse_terms
from mle_reference.latent import grouping
from mle_reference.latent.problem import Marginal
from mle_reference.numerics.adjusted import Variances
from mle_reference.numerics.links import link_named
from mle_reference.regression import latent_scale
from mle_reference.regression.problem import Separated
from mle_reference.regression.spec import RegressionSpec, ShiftOf
from mle_reference.responses.odds import MAX_CATEGORIES
from mle_reference.tables.columns import as_frame, column_name, groups_of, rows_named
from mle_reference.tables.factors import Reference
from mle_reference.tables.frequencies import require_no_proportion
from mle_reference.tables.sampling import Sampling

_RATIOS = {"logit": ("odds ratio", 1), "cloglog": ("hazard ratio", -1)}


class OrdinalSpec(RegressionSpec[RatingProblem]):
    """What stands behind `OrdinalMixed`, whose arguments it takes."""

    family = "ordinal"
    title = "Ordinal mixed regression"
    averaging = MappingProxyType({"kind": "population"})
    typical = MappingProxyType({"kind": "typical"})

    @quiet
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        link: str = "logit",
        odds: str = "cumulative",
        levels: Sequence[Any] | None = None,
        weights: str | None = None,
        group_weights: str | None = None,
        weight_type: str = "auto",
        nominal: str | Sequence[str] | None = None,
        scale: str | Sequence[str] | None = None,
        reference: Reference = None,
        thresholds: str = "flexible",
        censored: str | None = None,
        **how_sampled: Any,
    ) -> None:
        table = as_frame(data)
        self.link = link_named(link)
        choose("structure of thresholds", thresholds, STRUCTURES)
        choose("kind of odds", odds, list(ODDS))
        if odds == "adjacent" and link != "logit":
            raise InputError(f"``odds='adjacent'`` is defined by logits, so it takes no ``link={link!r}``.")
        parsed = parse_formula(formula, table.columns, random=True)
        self.responses = parsed.plain_responses()
        if len(self.responses) > 1:
            raise InputError(f"An ordinal model has one response, not {listing(self.responses)}.")
        sides = {"x": parsed.terms}
        for key, text in (("nominal", nominal), ("scale", scale)):
            if text not in (None, "", [], ()):
                sides[key] = parse_terms(text, table.columns)
        every_side = (*sides.values(), *(term.terms for term in parsed.random))
        used = [name for terms in every_side for name in terms.columns]
        used += [name for term in parsed.random for name in term.groups]
        if self.responses[0] in used:
            raise InputError(f"The response {self.responses[0]!r} cannot also be a covariate or a grouping.")
        options = {
            "link": link,
            "levels": None,
            "weights": column_name("weights", weights),
            "group_weights": column_name("group_weights", group_weights),
            "nominal": list(nominal) if isinstance(nominal, tuple) else nominal,
            "scale": list(scale) if isinstance(scale, tuple) else scale,
            "reference": dict(reference) if isinstance(reference, Mapping) else reference,
        }
        if odds != "cumulative":
            options["odds"] = odds
        if thresholds != "flexible":
            options["thresholds"] = thresholds
        if censored is not None:
            options["censored"] = column_name("censored", censored)
            if censored in (*self.responses, *used, weights, group_weights):
                raise InputError(f"The censoring column {censored!r} cannot have another part in the model.")
            self.responses += (censored,)
        sampling = Sampling.of(**how_sampled)
        if self.responses[0] in (*sampling.columns, *sampling.weight_columns):
            raise InputError(f"The response {self.responses[0]!r} cannot also be a group, a stratum or a weight.")
        bind = partial(
            self.bind_grouped,
            formula,
            options=options,
            random=parsed.random,
            sampling=sampling,
            required=[*self.responses, *used],
            covariates=[name for terms in every_side for name in terms.covariates],
            weights=weights,
            group_weights=group_weights,
            weight_type=weight_type,
        )
        self.categories = self._choose_rows(bind, table, levels)
        if levels is not None:
            self.options["levels"] = list(self.categories.declared)
        if not ODDS[odds].ordered and (count := self.categories.response.count) > MAX_CATEGORIES:
            raise InputError(
                f"The response has {count:,} categories, and the limit under ``odds={odds!r}`` is {MAX_CATEGORIES}. "
                "Merge some, or use cumulative odds."
            )
        self.coding = coding = RatingCoding(
            self.data,
            self.categories,
            sides,
            self.groupings,
            link=link,
            odds=odds,
            structure=thresholds,
            weighting=self.weighting,
            reference=reference,
        )
        self.arrays, self.response, self.aliased = coding.arrays, coding.response, coding.aliased
        grouping.check_replication(self.arrays.levels, self.arrays.weights, self.arrays.cluster_weights)
        if link in _RATIOS and not self.arrays.scale_names:
            self.ratio_name, self.ratio_sign = _RATIOS[link]
        self.designs = tuple(design for design in coding.designs if isinstance(design, Design))
        self.declare([*self._fixed_parameters(), *self.complete(coding.random, reference)], coding.notes)

    def _choose_rows(self, bind: Callable[..., None], table: pd.DataFrame, levels: Sequence[Any] | None) -> Categories:
        """Bind the rows, and code their response."""
        bind(table)
        options = self.options
        name = self.responses[0]
        structure = options.get("thresholds", "flexible")
        if levels is None:
            require_no_proportion(self.data, name, self.weight_columns)
        categories = categories_of(self.data, name, levels, options.get("censored"), structure)
        if (early := categories.response.codes < 0).any():
            blank = np.zeros(len(table), bool)
            blank[self.selection.kept] = early
            table = self.source.assign(**{name: self.source[name].mask(blank)})
            categories = self._choose_rows(bind, table, levels)
            self.notes += (
                Note(
                    f"Censoring before the first event says nothing: {counted(early.sum(), 'row')} of those.",
                    "early_censoring",
                    columns=name,
                ),
            )
        return categories

    def _fixed_parameters(self) -> list[Parameter]:
        arrays = self.arrays
        term = {key: dict(zip(each.names, each.column_terms, strict=True)) for key, each in self.coding.fixed.items()}
        kinds: list[Any] = [("threshold", None)] * len(arrays.free_cuts)
        kinds += [("coefficient", term["x"][name]) for name in arrays.x_names]
        kinds += [("coefficient", term["nominal"][name]) for name in arrays.nominal_names for _ in arrays.free_cuts]
        kinds += [("other", f"scale[{term['scale'][name]}]") for name in arrays.scale_names]
        return [Parameter(name, *kind) for name, kind in zip(arrays.names, kinds, strict=False)]

    @property
    def sample(self) -> RatingArrays:
        return self.arrays

    @property
    def location(self) -> DesignBlock:
        at = self.arrays.split(np.arange(len(self.param_names))).coefficients
        return DesignBlock(self.coding.fixed["x"], at, self.coding.proportional)

    def new_problem(self, adaptive: bool = True, collapse: bool = True) -> RatingProblem:
        return RatingProblem(self.arrays, adaptive, collapse)

    def separating_levels(self, separated: Separated) -> Sequence[str]:
        arrays, response = self.arrays, self.response
        top = response.labels[-1] + (" or censored" if arrays.censored.any() and response.labels[-1][:1] != ">" else "")
        ends = {response.labels[0]: arrays.codes == 0, top: arrays.tops == response.count - 1}
        phrases = {f"{response.name} is always {end}": marks for end, marks in ends.items()}
        return latent_scale.levels_at_one_end(self.data, self.covariates, self.factors, phrases)

    def offset_doubt(self) -> Doubt | None:
        if not self.arrays.offset.any():
            return None
        problem = self.problem()
        columns = np.vstack([problem.ratings.whole_nominal, problem.ratings.x])
        return latent_scale.wild_offset(self.link, problem.ratings.offset, columns, problem.frequencies)

    def drawn(self, params: Array, shift: Array | float, rng: np.random.Generator) -> pd.DataFrame:
        table, arrays = self.unweighted(), self.arrays
        if (self.frequencies != 1).any():
            table = self.kept_apart(table)
            levels = tuple(
                replace(level, z=z, codes=groups_of(table, each.columns).codes)
                for level, z, each in zip(self.levels, self.random.z(table), self.groupings, strict=True)
            )
            arrays = replace(self.coding.new(table), levels=levels)
        simulator = predict.Simulator(replace(arrays, offset=arrays.offset + shift), params)
        if simulator.crossed.any():
            where = rows_named(table, simulator.crossed)
            raise InputError(f"At these parameters the thresholds are out of order in {where}.")
        codes, response = simulator.draw(rng), self.response
        if "censored" in self.options:
            # Writing weights out repeats each row in place.
            origins = np.repeat(np.arange(len(self.data)), np.rint(self.frequencies).astype(np.int64))
            ends = censor(self.categories, origins, self.frequencies, rng)
            marks = self.options["censored"]
            table[marks] = pd.Series(codes > ends, table.index).astype(bool if table[marks].dtype == bool else np.int64)
            codes = np.minimum(codes, ends)
            declared = set(self.categories.declared)
            response = replace(response, levels=tuple(level for level in response.levels if level in declared))
        table[response.name] = response.decode(codes, table[response.name])
        return table

    def replicator(self, found: Estimate) -> Replicator:
        if self.arrays.many:  # a replicate hardly ever has every category
            return Replicator()
        if "censored" in self.options:
            return Replicator(self.near(found))
        return RatingReplicator(self.problem(found.options["adaptive"]), found, self.near(found))

    def adjustable(self, found: Estimate, problem: RatingProblem | None = None) -> tuple[Marginal, Variances]:
        if not self.arrays.many:
            return super().adjustable(found, problem)
        rule = found.details["nodes"], found.options["adaptive"]
        return Knotted.about((problem or self).arrays, found.values, *rule)

    def prediction(self, rows: pd.DataFrame, shift_of: ShiftOf, kind: str = "auto") -> Quantity:
        return predict.probabilities(self.coding, rows, shift_of(kind))

    def linear_predictors(self) -> list[LinearPredictor]:
        """The location, which nominal effects make different at each free threshold, and the scale's logarithm."""
        designs = self.coding.fixed
        at = self.arrays.split(np.arange(len(self.param_names)))
        found = [LinearPredictor((self.location,))]
        if "nominal" in designs:
            found = [LinearPredictor((self.location, DesignBlock(designs["nominal"], own))) for own in at.nominal.T]
        if "scale" in designs:
            found.append(
                LinearPredictor((DesignBlock(designs["scale"], at.scale),), term_name="scale[{}]", divides=True)
            )
        return found

    def ratings(self) -> Ratings:
        return Ratings(self.response, self.thresholds, self.arrays.censored if self.arrays.censored.any() else None)

    def thresholds(self, params: Array) -> Array:
        """One for each cut, also where a structure leaves only some of them as parameters."""
        return self.arrays.implied(params).thresholds

    def intraclass(self) -> Quantity:
        return (
            latent_scale.intraclass(self.levels, self.param_names, self.link.error_variance()) or super().intraclass()
        )

    def check_nested(self, smaller: Self) -> None:
        diagnostics.check_nested(smaller.arrays, self.arrays, smaller.data.index.equals(self.data.index))
