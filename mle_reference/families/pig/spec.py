"""The model's description: counts, their formulas, and the arrays that both engines read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, floats, generator, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Block, LinearPredictor, Parameter, Params, Pointwise, Spec
from mle_reference.errors import Doubt, InputError, choose, listing, unknown
from mle_reference.families.pig import diagnostics, probability
from mle_reference.families.pig.arrays import CountArrays
from mle_reference.families.pig.counts import check_counts, read_counts, unlogged_offset
from mle_reference.families.pig.estimate import estimate
from mle_reference.families.pig.likelihood import CountLikelihood, pointwise
from mle_reference.families.pig.predict import predictor
from mle_reference.families.pig.search import Problem
from mle_reference.formulas.design import MAX_CELLS, Design, build_design
from mle_reference.formulas.parse import Terms, parse_formula, readable
from mle_reference.numerics.matrices import independent_columns
from mle_reference.tables.columns import as_frame, column_name, label
from mle_reference.tables.factors import Reference

MAX_RESPONSES = 200
MAX_PARAMETERS = 2_000


class CountSpec(Spec):
    """What stands behind `PoissonInverseGaussian`, whose arguments it takes."""

    family = "pig"
    title = "Poisson-inverse-Gaussian regression"
    ratio_name = "rate ratio"

    @quiet
    def __init__(
        self, formula: str | Sequence[str], data: Any, *, weights: str | None = None, reference: Reference = None
    ) -> None:
        table = as_frame(data)
        formula = list(formula) if isinstance(formula, list | tuple) else formula
        sides = _right_sides(formula, table)
        self.responses = tuple(sides)
        self.covariates = tuple(dict.fromkeys(name for terms in sides.values() for name in terms.covariates))
        reference = _plain(reference)
        self.bind(
            formula,
            table,
            {"weights": column_name("weights", weights), "reference": reference},
            required=[name for terms in sides.values() for name in terms.columns],
            any_of=[self.responses],
            weights=weights,
        )
        counts = np.column_stack([read_counts(self.data[name]) for name in sides])
        observed = ~np.isnan(counts)
        counts[~observed] = 0
        notes = check_counts(self.responses, counts, observed)
        built = {terms: build_design(terms, self.data, reference=reference) for terms in dict.fromkeys(sides.values())}
        self.designs = tuple(built[terms] for terms in sides.values())
        self.factors = tuple(dict.fromkeys(name for design in built.values() for name in design.factor_columns))
        for name in reference if isinstance(reference, Mapping) else ():
            if name not in self.factors:
                raise unknown("factor for reference=", name, self.factors)
        _check_size(self.designs)
        self.kept = tuple(_determined(design, seen) for design, seen in zip(self.designs, observed.T, strict=True))
        parameters, aliased, matrices, columns = [], [], [], []
        for response, design, kept in zip(sides, self.designs, self.kept, strict=True):
            lost = [f"{response}[{name}]" for j, name in enumerate(design.names) if j not in kept]
            if lost:
                notes.append(
                    Doubt(f"Set aside {listing(lost, 12)}: empty or aliased in the rows that have {response}.")
                )
            notes += design.notes
            aliased += [*lost, *(f"{response}[{name}]" for name in design.aliased)]
            parameters += _coefficients(response, design, kept)
            matrices.append(floats(design.matrix[:, kept]) if lost else design.matrix)
            columns.append(tuple(design.names[j] for j in kept))
        offsets = np.column_stack([design.offset for design in self.designs])
        self.aliased = tuple(aliased)
        self.arrays = CountArrays(
            self.responses, counts, observed, tuple(matrices), tuple(columns), offsets, self.frequencies
        )
        self.declare([*parameters, Parameter("tau", "spread")], notes)

    def estimate(self, method: str, cov: str, start: Params | None, tol: float, maxiter: int) -> Estimate:
        """The maximum, with the notes on the model and on its search."""
        problem = Problem(self.arrays)
        first = None if start is None else self.vector(start, fill=problem.likelihood.report(problem.default_start()))
        levels = [] if problem.vanishing is None else self._empty_levels(problem.vanishing.cells)
        found = estimate(
            problem, self.param_names, levels, method=method, cov=cov, start=first, tol=tol, maxiter=maxiter
        )
        notes = found.notes
        offsets = [readable(" + ".join(design.source.offsets)) for design in self.designs]
        if doubt := unlogged_offset(self.arrays, offsets):
            # The offset is why a search failed, so the usual advice on the search would mislead.
            notes = (
                (doubt, *notes) if found.converged else (doubt, Doubt("The fit did not converge. Do not report it."))
            )
        return replace(found, notes=(*self.notes, *notes))

    def _empty_levels(self, vanished: Array) -> list[str]:
        """Describe each level of a factor in which all of a response's counts are separated zeros."""
        levels = []
        for j in np.flatnonzero(vanished.any(axis=0)):
            seen = self.arrays.observed[:, j]
            for name in self.designs[j].source.covariates:
                column = self.data[name][seen]
                if name in self.factors or column.nunique() == 2:
                    cells = column.to_frame("level").assign(gone=vanished[seen, j])
                    whole = cells.groupby("level", observed=True)["gone"].all()
                    empty = whole.index[whole]
                    levels += [f"{self.responses[j]} is always 0 where {name} is {label(value)}" for value in empty]
        return levels

    @quiet
    def loglike(self, params: Params) -> float:
        return float(self.frequencies @ pointwise(self.arrays, self.vector(params)))

    @quiet
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        values, table, arrays = self.vector(params), self.unweighted(), self.arrays
        rows = np.repeat(np.arange(len(self.data)), self.frequencies.astype(np.int64))
        means = np.exp(arrays.log_means(values))[rows]
        if not np.isfinite(means).all():
            raise InputError("These parameters give a mean beyond 1e308, so no count can be drawn.")
        counts = np.where(arrays.observed[rows], probability.draw(means, values[-1], generator(seed)), np.nan)
        for j, name in enumerate(self.responses):
            table[name] = probability.whole(counts[:, j])
        return table

    def quantile_residuals(self, params: Array, rng: np.random.Generator) -> pd.DataFrame:
        rows = diagnostics.repeated_rows(self.arrays)
        values = diagnostics.quantile_residuals(self.arrays, params, rows, rng)
        return pd.DataFrame(values, self.data.index[rows], pd.Index(self.responses, name="response"))

    def predictor(self, new: pd.DataFrame, kind: str = "mean", count: int | None = None, **unused: Any) -> Quantity:
        for name in unused:
            raise unknown("keyword of predict", name, ["kind", "count", "interval", "level"])
        return predictor(self.arrays, self.designs, self.kept, new, kind, count, fitted=new is self.data)

    def slopes(self, rows: pd.DataFrame, column: str) -> Callable[[Array], Array]:
        means = self.predictor(rows).function
        moves = [design.slope(rows, column) for design in self.designs]
        moved = replace(
            self.arrays,
            designs=tuple(matrix[:, kept] for (matrix, _), kept in zip(moves, self.kept, strict=True)),
            offsets=np.column_stack([offset for _, offset in moves]),
        )
        return lambda params: means(params) * moved.log_means(params)

    def linear_predictors(self) -> list[LinearPredictor]:
        positions = np.arange(len(self.param_names))
        each = zip(self.designs, self.arrays.blocks, self.kept, self.arrays.observed.T, strict=True)
        return [
            LinearPredictor((Block(design, positions[at], np.array(kept, int)),), rows=None if seen.all() else seen)
            for design, at, kept, seen in each
        ]

    @quiet
    def at_zero(self, name: str) -> tuple[Array, float]:
        if name != "tau":
            return super().at_zero(name)
        problem = Problem(self.arrays)
        if problem.vanishing is not None:
            raise InputError("Some counts are always 0, so the Poisson model has no finite estimate to simulate from.")
        return problem.likelihood.report(problem.boundary.x), problem.boundary.at.value

    def likelihood(self, found: Estimate) -> CountLikelihood:
        likelihood = CountLikelihood.of(self.arrays)
        x = likelihood.coordinates(found.values)
        return likelihood.conditioned(x, likelihood.evaluate(x))[0]

    def pointwise(self, unit: str) -> Pointwise:
        choose("unit", unit, self.units)
        return Pointwise(quiet(lambda params, _: pointwise(self.arrays, params)), self.frequencies, self.data.index)

    def check_nested(self, smaller: Self) -> None:
        """Nested means that this model's terms can give the smaller one's terms and offset, whatever their names."""
        ours, theirs = self.arrays, smaller.arrays
        order = [theirs.responses.index(name) for name in ours.responses]
        shared = [name for name in smaller.data.columns if name in self.data.columns]
        if not smaller.data[shared].equals(self.data[shared]):
            super().check_nested(smaller)
            return
        for j, k in enumerate(order):
            both = np.column_stack([ours.designs[j], theirs.designs[k], ours.offsets[:, j] - theirs.offsets[:, k]])
            if len(independent_columns(both[ours.observed[:, j]], False)[0]) > len(ours.columns[j]):
                raise InputError(
                    f"The models are not nested: the larger one's terms for {ours.responses[j]} cannot give the "
                    "smaller one's terms and offset."
                )

    def row_facts(self) -> list[tuple[str, str]]:
        partial = int((~self.arrays.observed.all(axis=1)).sum())
        return [*super().row_facts(), *([("Rows with some counts missing", f"{partial:,}")] if partial else [])]


def _right_sides(formula: Any, table: pd.DataFrame) -> dict[str, Terms]:
    """Each response's terms."""
    sides: dict[str, Terms] = {}
    for text in formula if isinstance(formula, list) else [formula]:
        parsed = parse_formula(text, table.columns)
        for name in parsed.plain_responses():
            if name in sides:
                raise InputError(f"The response {name!r} has two formulas. Give each response one.")
            sides[name] = parsed.terms
    if not sides:
        raise InputError("The list of formulas is empty. Give one for each response, such as ['a ~ x', 'b ~ z'].")
    if len(sides) > MAX_RESPONSES or len(sides) * len(table) > MAX_CELLS // 4:
        raise InputError(
            f"There are {len(sides):,} responses in {len(table):,} rows; the limits are {MAX_RESPONSES} responses and "
            f"{MAX_CELLS // 4:,} counts. Add related counts together, or count equal rows in a column of weights."
        )
    for name in (name for terms in sides.values() for name in terms.columns if name in sides):
        raise InputError(f"The column {name!r} is a response, so it cannot also explain another response.")
    return sides


def _plain(reference: Reference) -> Reference:
    """``reference=`` as plain JSON values."""
    if isinstance(reference, Mapping):
        return {str(name): label(level) for name, level in reference.items()}
    choose("reference", reference, [None, "first", "last"])
    return reference


def _check_size(designs: Sequence[Design]) -> None:
    count = sum(len(design.names) for design in designs)
    if count > MAX_PARAMETERS:
        raise InputError(
            f"The model would have {count:,} coefficients; the limit is {MAX_PARAMETERS:,}. "
            "Merge rare levels, or give each response a shorter formula of its own."
        )


def _determined(design: Design, seen: Array) -> list[int]:
    """The columns that the rows with this response can tell apart."""
    if seen.all() or not design.names:
        return list(range(len(design.names)))
    return independent_columns(design.matrix[seen], design.has_intercept)[0].tolist()


def _coefficients(response: str, design: Design, kept: Sequence[int]) -> list[Parameter]:
    terms = {j: term for term, members in design.terms.items() for j in members}
    return [
        Parameter(f"{response}[Intercept]", "intercept")
        if j == 0 and design.has_intercept
        else Parameter(f"{response}[{design.names[j]}]", "coefficient", terms[j])
        for j in kept
    ]
