"""The nested ordinal GEE model: its description, checked once for both engines."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, floats, generator, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.parameters import Parameter, Params
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.replicator import Replicator
from mle_reference.contract.spec import DesignBlock, LinearPredictor, Ratings, Spec
from mle_reference.errors import InputError, Note, listing
from mle_reference.families.gee import clustering, copula, estimate, predict
from mle_reference.families.gee.arrays import MAX_PARAMETERS, GeeArrays, GeeCovariates
from mle_reference.families.gee.replicates import GeeReplicator
from mle_reference.families.gee.structures import TIMELESS, check_choice, check_size, fixed_structure
from mle_reference.formulas.design import build_design, factors_of
from mle_reference.formulas.nominal import proportional_columns
from mle_reference.formulas.parse import Terms, parse_formula, parse_terms
from mle_reference.numerics.links import link_named
from mle_reference.tables import factors
from mle_reference.tables.columns import (
    Groups,
    as_frame,
    column_name,
    groups_of,
    label,
    numbers,
    per_cluster,
    rows_named,
)
from mle_reference.tables.frequencies import require_no_proportion
from mle_reference.tables.sampling import Sampling
from mle_reference.tables.survey import survey_of

MAX_CELLS = 40_000_000  # rows times thresholds


class GeeSpec(Spec):
    """What stands behind `OrdinalGEE`, whose arguments it takes."""

    family = "gee"
    title = "Ordinal GEE"
    units = ()

    @quiet
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        groups: str | Sequence[str] | None = None,
        time: str | None = None,
        correlation: Any = None,
        link: str = "logit",
        levels: Sequence[Any] | None = None,
        group_weights: str | None = None,
        scale_weights: str | None = None,
        reference: factors.Reference = None,
        nominal: str | Sequence[str] | None = None,
        weight_type: str = "auto",
        **how_sampled: Any,
    ) -> None:
        table = as_frame(data)
        self.link = link_named(link)
        named = {"time": time, "scale_weights": scale_weights, "group_weights": group_weights}
        for key, name in named.items():
            column_name(key, name)
        sampling = Sampling.of(groups=groups, **how_sampled)
        choice = check_choice(correlation, default="independent")
        clustering.check_sampling(sampling, choice)
        sampling.refuse_beside(group_weights=group_weights, scale_weights=scale_weights)
        nesting = list(sampling.groups)

        parsed = parse_formula(formula, table.columns)
        sides = [parsed.terms] if nominal in (None, "", [], ()) else [parsed.terms, parse_terms(nominal, table.columns)]
        self.responses = parsed.plain_responses()
        if len(self.responses) > 1:
            raise InputError(f"OrdinalGEE takes one response, but the formula has {listing(self.responses)}.")
        response = self.responses[0]
        if response in (*named.values(), *sampling.columns, *sampling.weight_columns):
            raise InputError(f"The response {response!r} cannot also be a group, the time or a weight.")
        if response in sides[-1].columns:
            raise InputError(f"The response {response!r} cannot also be a covariate.")

        options = {
            "correlation": choice if isinstance(choice, str) else choice.tolist(),
            "link": link,
            "reference": reference,
            **named,
            **sampling.options,
            "groups": groups if groups is None or isinstance(groups, str) else nesting,
        }
        if len(sides) > 1:
            options["nominal"] = nominal if isinstance(nominal, str) else list(nominal or ())
        others = [*filter(None, (time, scale_weights)), *(name for name in sampling.columns if name not in nesting)]
        self.bind(
            formula,
            table,
            options,
            required=[*self.responses, *(name for terms in sides for name in terms.columns), *others],
            group_weights=group_weights,
            sampling_weights=sampling.weight_columns,
            groups=sampling.cluster_columns,
            weight_type=weight_type,
        )
        if levels is None:
            require_no_proportion(self.data, response, (group_weights, scale_weights, *sampling.weight_columns))
        self.response = factors.ordered_response(self.data[response], levels)
        self.options["levels"] = None if levels is None else list(self.response.declared)
        notes = self._build_designs(sides, reference)
        notes += self._find_clusters(sampling)
        self.ratio_name = "odds ratio" if link == "logit" else None
        self.arrays, self.times = self._assemble(choice)
        notes += [*clustering.group_notes(self), *clustering.time_notes(self, self.arrays.structure, self.times)]
        self.declare(self._list_parameters(), [*self.response.notes, *notes])

    def solve(self, start: Params | None, options: dict[str, Any]) -> Estimate:
        """The root of the estimating equations, with the model's notes before its own."""
        if self.survey is not None:
            self.survey.require_design_based(options["cov"])
        first = None if start is None else self.vector(start, estimate.starting_values(self.arrays))
        found = estimate.estimate(self.arrays, self.param_names, first, options, self._separating_levels)
        return replace(found, notes=(*self.notes, *found.notes))

    @quiet
    def simulate(self, params: Params, seed: Seed = None, *, latent_correlation: float | None = None) -> pd.DataFrame:
        values = self.vector(params)
        if self.arrays.nominal.size:
            if (np.diff(predict.bounds_of(self.arrays, values)) < 0).any():
                raise InputError("The thresholds must rise in every row, but these nominal effects make them cross.")
        elif (np.diff(values[: self.arrays.categories - 1]) <= 0).any():
            raise InputError("The thresholds must rise from the first to the last.")
        table = self.unweighted()
        arrays = self.arrays if len(table) == len(self.data) else self.with_data(table).arrays
        dependence = self.dependence if latent_correlation is None else copula.stated(arrays, latent_correlation)
        codes = copula.draw(arrays, values, dependence, generator(seed))
        table[self.response.name] = self.response.decode(codes, table[self.response.name])
        return table

    def simulation_keywords(self) -> dict[str, Any]:
        return {"latent_correlation": self.dependence}

    def replicator(self, found: Estimate) -> Replicator:
        plain = self.survey is None and self.arrays.fixed is None
        return GeeReplicator(self.arrays, found, self.near(found)) if plain else Replicator()

    @cached_property
    def dependence(self) -> Array:
        return copula.estimate(self.arrays)

    def predictor(self, new: pd.DataFrame, **how: Any) -> Quantity:
        """Population-averaged probabilities, which are the same for a known cluster, a new one and none."""
        if how:
            keyword = next(iter(how))
            raise InputError(
                f"predict takes no ``{keyword}=`` here: GEE predicts for the population, whatever the cluster."
            )
        outcomes = pd.Index(self.response.declared, name=self.response.name)
        cells = predict.probabilities(self.link, self.coded(new), self.response)
        return Quantity(cells, new.index, outcomes, scale="logit")

    def ratings(self) -> Ratings:
        return Ratings(self.response, lambda params: params[: self.response.count - 1])

    def linear_predictors(self) -> list[LinearPredictor]:
        """One for each threshold where there are nominal effects."""
        m, q = self.arrays.categories - 1, len(self.proportional)
        common = DesignBlock(self.designs[0], np.arange(m, m + q), self.proportional)
        if len(self.designs) == 1:
            return [LinearPredictor((common,))]
        at = np.arange(m + q, self.arrays.width).reshape(-1, m)
        return [LinearPredictor((common, DesignBlock(self.designs[1], at[:, k]))) for k in range(m)]

    def coded(self, table: pd.DataFrame) -> GeeCovariates:
        """The columns of any table's rows."""
        parts = [(design.matrix, design.offset) if table is self.data else design.new(table) for design in self.designs]
        fixed, offset = parts[0]
        if len(parts) == 1:
            return GeeCovariates(fixed, np.zeros((len(fixed), 0)), offset)
        nominal, nominal_offset = parts[1]
        return GeeCovariates(floats(fixed[:, self.proportional]), nominal, offset + nominal_offset)

    def _build_designs(self, sides: list[Terms], reference: factors.Reference) -> list[Note]:
        """The formula's design and then any nominal one, with their notes."""
        self.designs = tuple(
            build_design(terms, self.data, absorb_intercept=True, reference=reference) for terms in sides
        )
        self.covariates = tuple(dict.fromkeys(name for terms in sides for name in terms.covariates))
        self.factors = factors_of(self.designs, reference)
        fixed = self.designs[0]
        self.proportional, notes = proportional_columns(fixed, self.designs[1] if len(sides) > 1 else None)
        replaced = [name for j, name in enumerate(fixed.names) if j not in self.proportional]
        self.aliased = (*(name for design in self.designs for name in design.aliased), *replaced)
        return [*(note for design in self.designs for note in design.notes), *notes]

    def _find_clusters(self, sampling: Sampling) -> tuple[Note, ...]:
        """Set ``groups`` and any ``survey``, whose notes it returns."""
        self.choose_units(sampling)
        if sampling.groups:  # under independence a survey's sampling units can be the clusters
            self.groups = groups_of(self.data, self.unit_columns if sampling.is_survey else self.group_columns)
        else:  # each row is a cluster
            self.groups = Groups(np.arange(len(self.data)), self.data.index)
        if sampling.is_survey:
            self.survey = survey_of(sampling, self.source, self.selection.kept, self.unit_columns, self.groups.codes)
            return self.survey.notes
        if self.groups.count < 2:
            raise InputError(
                f"All rows lie in one cluster of {listing(self.group_columns)}. GEE needs several clusters."
            )
        return ()

    def _list_parameters(self) -> list[Parameter]:
        cuts = self.response.cuts
        names, terms = self.designs[0].names, self.designs[0].column_terms
        parameters = [Parameter(f"threshold[{cut}]", "threshold") for cut in cuts]
        parameters += [Parameter(names[j], "coefficient", terms[j]) for j in self.proportional]
        for nominal in self.designs[1:]:
            for name, term in zip(nominal.names, nominal.column_terms, strict=True):
                parameters += [Parameter(f"{name}[{cut}]", "coefficient", term) for cut in cuts]
        return parameters

    def _assemble(self, choice: str | Array) -> tuple[GeeArrays, pd.Index]:
        """The arrays, and the labels of the times."""
        data, options, groups = self.data, self.options, self.groups
        m = self.response.count - 1
        if len(data) * m > MAX_CELLS:
            raise InputError(
                f"{len(data):,} rows by {m} thresholds is over the limit of {MAX_CELLS:,}. Merge categories, or count "
                "identical clusters with ``group_weights=``."
            )
        scale = self._scale_weights()
        weights = np.ones(groups.count)
        if options["group_weights"]:
            weights = per_cluster(data, options["group_weights"], groups)
        ranks, times = clustering.time_ranks(data, options["time"], groups.codes)
        structure = self._structure(choice, ranks, len(times))
        rows = self.coded(data)
        arrays = GeeArrays(
            link=self.link.name,
            categories=m + 1,
            response=self.response.codes,
            design=rows.design,
            nominal=rows.nominal,
            nominal_names=tuple(name for design in self.designs[1:] for name in design.names),
            offset=rows.offset,
            scale_weights=scale,
            cluster=groups.codes,
            cluster_weights=weights * self.weight_scales[1],
            time=ranks,
            time_count=len(times),
            timed=options["time"] is not None,
            structure=structure,
            fixed=None if isinstance(choice, str) else choice,
            strata=self.survey.strata if self.survey else None,
            replicates=self.survey.replicates if self.survey else None,
            unit=self._outer_units(),
            sampled=self.sampled,
        )
        if arrays.width > MAX_PARAMETERS:
            raise InputError(
                f"The model would have {arrays.width:,} parameters; the limit is {MAX_PARAMETERS:,}. "
                "Merge categories of the response, or use fewer nominal effects."
            )
        return arrays, times

    def _scale_weights(self) -> Array:
        """A survey's sampling weights enter the equations as these do."""
        if self.survey is not None:
            return self.survey.weights
        if not (name := self.options["scale_weights"]):
            return np.ones(len(self.data))
        scale = numbers(self.data[name], "scale weight")
        if (scale <= 0).any():
            raise InputError(f"The scale weight {name!r} is not above zero in {rows_named(self.data, scale <= 0)}.")
        return scale

    def _structure(self, choice: str | Array, ranks: Array, times: int) -> str:
        """`GeeArrays.structure`, checked against the clusters and their rows' ``ranks`` of time."""
        groups, time = self.groups, self.options["time"]
        m = self.response.count - 1
        if isinstance(choice, str):
            structure = choice
        else:
            shares = np.bincount(self.response.codes, self.frequencies)[:m] / self.frequencies.sum()
            structure = fixed_structure(choice, shares, times, int(groups.sizes.max()))
        check_size(structure, groups.sizes, times, time is not None, m)
        if time is None:
            return "uniform" if structure == "category-exchangeable" else structure
        if structure not in TIMELESS and (twice := pd.Index(groups.codes * times + ranks).duplicated(keep=False)).any():
            raise InputError(
                f"The time {time!r} repeats within a cluster, in {rows_named(self.data, twice)}. Each row needs its "
                "own; check ``groups=``, or use ``correlation='exchangeable'``, or 'uniform' without ``time=``."
            )
        return structure

    def _outer_units(self) -> Array | None:
        """Each cluster's outer group, where standard errors go by those."""
        if self.survey is not None or self.unit_columns == self.group_columns:
            return None
        outer = groups_of(self.data, self.unit_columns)
        if outer.count < 2:
            raise InputError(f"All rows lie in one {self.unit_columns[-1]}, so ``errors_by=`` must be an inner group.")
        unit = np.empty(self.groups.count, np.int64)
        unit[self.groups.codes] = outer.codes
        return unit

    def _separating_levels(self, unbounded: list[str], perfect: Array) -> list[str]:
        """The levels, or cells of several factors, whose rows are all predicted perfectly."""
        design, found = self.designs[0], []
        uses = dict.fromkeys(use for name, use in zip(design.names, design.uses, strict=True) if name in unbounded)
        for use in uses:
            if all(name in design.factor_columns or self.data[name].nunique() == 2 for name in use):
                cells = groups_of(self.data, use)
                for key in cells.labels[np.bincount(cells.codes[perfect], minlength=cells.count) == cells.sizes]:
                    values = key if len(use) > 1 else [key]
                    found.append(" with ".join(f"{name} = {label(v)}" for name, v in zip(use, values, strict=True)))
        return found
