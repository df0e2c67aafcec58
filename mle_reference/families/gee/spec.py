"""The nested ordinal GEE model: its description, checked once for both engines."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, integers, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Block, LinearPredictor, Parameter, Params, Ratings, Spec
from mle_reference.errors import Doubt, InputError, listing, unknown
from mle_reference.families.gee import copula, estimate
from mle_reference.families.gee.arrays import GeeArrays
from mle_reference.families.gee.correlation import ALIKE, check_choice, check_size, fixed_structure
from mle_reference.formulas.design import build_design
from mle_reference.formulas.parse import parse_formula
from mle_reference.numerics.links import link_named
from mle_reference.numerics.optimise import row_derivative
from mle_reference.tables import factors
from mle_reference.tables.columns import (
    as_frame,
    column_name,
    groups_of,
    is_text,
    label,
    numbers,
    per_cluster,
    rows_named,
    sorted_levels,
)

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
        correlation: Any = "exchangeable",
        link: str = "logit",
        levels: Sequence[Any] | None = None,
        group_weights: str | None = None,
        scale_weights: str | None = None,
        reference: factors.Reference = None,
    ) -> None:
        table, nesting = as_frame(data), _nesting(groups)
        parsed, choice, self.link = parse_formula(formula, table.columns), check_choice(correlation), link_named(link)
        self.responses = parsed.plain_responses()
        if len(self.responses) > 1:
            raise InputError(f"OrdinalGEE takes one response, but the formula has {listing(self.responses)}.")
        named = {"time": time, "scale_weights": scale_weights, "group_weights": group_weights}
        extra = [name for key, value in named.items() if (name := column_name(key, value)) and key != "group_weights"]
        if self.responses[0] in (*nesting, *named.values()):
            raise InputError(f"The response {self.responses[0]!r} cannot also be a group, the time or a weight.")
        options = {
            "groups": groups if isinstance(groups, str) else nesting,
            "correlation": choice if isinstance(choice, str) else choice.tolist(),
            "link": link,
            "reference": reference,
            **named,
        }
        required = [*self.responses, *parsed.terms.columns, *extra]
        self.bind(formula, table, options, required=required, group_weights=group_weights, groups=nesting)
        self.response = factors.ordered_response(self.data[self.responses[0]], levels)
        self.options["levels"] = None if levels is None else list(self.response.declared)
        self.groups = groups_of(self.data, nesting)
        self.design = design = build_design(parsed.terms, self.data, absorb_intercept=True, reference=reference)
        for name in reference if isinstance(reference, dict) else ():
            if name not in design.factor_columns:
                raise unknown("factor", name, design.factor_columns)
        self.covariates, self.factors, self.aliased = parsed.terms.covariates, design.factor_columns, design.aliased
        self.designs = (design,)
        self.ratio_name = "odds ratio" if link == "logit" else None
        self.arrays, self.times = self._assemble(choice)
        term_of = {j: term for term, members in design.terms.items() for j in members}
        self.declare(
            [
                *(Parameter(f"threshold[{cut}]", "threshold") for cut in self.response.cuts),
                *(Parameter(name, "coefficient", term_of[j]) for j, name in enumerate(design.names)),
            ],
            [*self.response.notes, *design.notes, *self._stratum_notes(), *self._time_notes()],
        )

    def solve(self, start: Params | None, options: dict[str, Any]) -> Estimate:
        """The root of the estimating equations, with the model's notes before its own."""
        first = None if start is None else self.vector(start, estimate.starting_values(self.arrays))
        found = estimate.estimate(self.arrays, self.param_names, first, options, self._cells)
        return replace(found, notes=(*self.notes, *found.notes))

    @quiet
    def simulate(self, params: Params, seed: Seed = None, *, latent_correlation: float | None = None) -> pd.DataFrame:
        values, m = self.vector(params), self.arrays.categories - 1
        if (np.diff(values[:m]) <= 0).any():
            raise InputError("The thresholds must rise from the first to the last.")
        table = self.unweighted()
        arrays = self.arrays if len(table) == len(self.data) else self.with_data(table).arrays
        dependence = self.dependence if latent_correlation is None else copula.stated(arrays, latent_correlation)
        codes = copula.draw(arrays, values, dependence, generator(seed))
        table[self.response.name] = self.response.decode(codes, table[self.response.name])
        return table

    @cached_property
    def dependence(self) -> Array:
        return copula.estimate(self.arrays)

    def predictor(self, new: pd.DataFrame, **how: Any) -> Quantity:
        """Population-averaged probabilities, which are the same for a known cluster, a new one and none."""
        for name in how:
            raise InputError(f"predict takes no {name}= here: GEE predicts for the population, whatever the cluster.")
        design, offset = (self.design.matrix, self.design.offset) if new is self.data else self.design.new(new)
        response, link, m = self.response, self.link, self.response.count - 1

        def probabilities(params: Array) -> Array:
            return response.widen(link.cells(params[:m] - (design @ params[m:] + offset)[:, None]))

        return Quantity(probabilities, new.index, pd.Index(response.declared, name=response.name), scale="logit")

    def slopes(self, rows: pd.DataFrame, column: str) -> Callable[[Array], Array]:
        (design, offset), (d_design, d_offset) = self.design.new(rows), self.design.slope(rows, column)
        m = self.response.count - 1

        def function(params: Array) -> Array:
            bounds = params[:m] - (design @ params[m:] + offset)[:, None]
            move = -(d_design @ params[m:] + d_offset)[:, None]
            return self.response.widen(row_derivative(self.link.cells, [bounds], [move]))

        return function

    def ratings(self) -> Ratings:
        return Ratings(self.response, lambda params: params[: self.response.count - 1])

    def linear_predictors(self) -> list[LinearPredictor]:
        return [LinearPredictor((Block(self.design, np.arange(self.response.count - 1, len(self.param_names))),))]

    def _assemble(self, choice: str | Array) -> tuple[GeeArrays, pd.Index]:
        """The arrays, and the labels of the times."""
        data, options, groups, m = self.data, self.options, self.groups, self.response.count - 1
        if groups.count < 2:
            raise InputError(
                f"All rows lie in one cluster of {listing(self.group_columns)}. GEE needs several clusters."
            )
        if len(data) * m > MAX_CELLS:
            raise InputError(
                f"{len(data):,} rows by {m} thresholds is over the limit of {MAX_CELLS:,}. Merge categories, or count "
                "identical clusters with group_weights=."
            )
        scale = np.ones(len(data))
        if name := options["scale_weights"]:
            scale = numbers(data[name], "scale weight")
            if (scale <= 0).any():
                raise InputError(f"The scale weight {name!r} is not above zero in {rows_named(data, scale <= 0)}.")
        weights = per_cluster(data, name, groups) if (name := options["group_weights"]) else np.ones(groups.count)
        ranks, times = _ranks(data, options["time"], groups.codes)
        if isinstance(choice, str):
            structure, fixed = choice, None
        else:
            shares = np.bincount(self.response.codes, self.frequencies)[:m] / self.frequencies.sum()
            structure, fixed = fixed_structure(choice, shares, len(times), int(groups.sizes.max())), choice
        check_size(structure, len(times), m)
        if options["time"] and structure not in ALIKE:
            twice = pd.Index(groups.codes * len(times) + ranks).duplicated(keep=False)
            if twice.any():
                raise InputError(
                    f"The time {options['time']!r} repeats within a cluster, in {rows_named(data, twice)}. "
                    "Each row needs its own; check groups=, or use correlation='exchangeable'."
                )
        rows = (self.response.codes, self.design.matrix, self.design.offset, scale, groups.codes)
        return GeeArrays(self.link.name, m + 1, *rows, weights, ranks, len(times), structure, fixed), times

    def _cells(self, unbounded: list[str], perfect: Array) -> list[str]:
        """The levels, or cells of several factors, whose rows are all predicted perfectly."""
        design, found = self.design, []
        uses = dict.fromkeys(use for name, use in zip(design.names, design.uses, strict=True) if name in unbounded)
        for use in uses:
            if all(name in design.factor_columns or self.data[name].nunique() == 2 for name in use):
                cells = groups_of(self.data, use)
                for key in cells.labels[np.bincount(cells.codes[perfect], minlength=cells.count) == cells.sizes]:
                    values = key if len(use) > 1 else [key]
                    found.append(" with ".join(f"{name} = {label(v)}" for name, v in zip(use, values, strict=True)))
        return found

    def _stratum_notes(self) -> list[str]:
        return [
            Doubt(f"The group {name} is numeric, so the formula gives it a slope. For its levels, write C({name}).")
            for name in self.group_columns
            if name in self.covariates and name not in self.factors and self.data[name].nunique() > 2
        ]

    def _time_notes(self) -> list[str]:
        time = self.options["time"]
        if self.arrays.structure in ALIKE:
            return []
        if time is None:
            return [
                "No time= was given, so a row's time is its position among the rows used in its cluster: "
                "the order of rows matters, and a missing visit moves the later ones forward."
            ]
        column = self.data[time]
        ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
        words = is_text(column) and not ordered and pd.to_numeric(self.times.astype(object), errors="coerce").hasnans
        if words and self.arrays.structure != "unstructured":
            return [
                Doubt(
                    f"The time {time} is in words, taken in the order {listing(map(label, self.times), 12)}. "
                    "If that is wrong, give numbers or an ordered Categorical."
                )
            ]
        return []


def _nesting(groups: object) -> list[str]:
    names = [groups] if isinstance(groups, str) else groups
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            "groups= must name the column of clusters, or list several columns with the outermost first, "
            "such as groups=['province', 'district']."
        )
    return list(dict.fromkeys(names))


def _ranks(data: pd.DataFrame, time: str | None, clusters: Array) -> tuple[Array, pd.Index]:
    """Each row's rank of time, and the times in order."""
    if time is None:
        ranks = integers(pd.Series(clusters).groupby(clusters, sort=False).cumcount())
        return ranks, pd.RangeIndex(1, ranks.max() + 2, name="position")
    if is_text(data[time]):
        levels = sorted_levels(data[time])
        return factors.codes_of(data[time], levels), pd.Index(levels, name=time)
    ranks, times = pd.factorize(data[time], sort=True)
    return integers(ranks), times.rename(time)
