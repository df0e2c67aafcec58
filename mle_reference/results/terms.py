"""Type III hypotheses: each term's contrasts among the marginal means, on the linear scale.

The other factors, and numbers with two values, are averaged over equally. The other numbers are held at their means.
So a hypothesis depends on neither a factor's coding nor its reference level. A nested factor is averaged over, and
compared, within the factors that it lies in.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.spec import LinearPredictor, Spec
from mle_reference.errors import InputError
from mle_reference.formulas.design import Design, Factor
from mle_reference.results.grid import usual_values
from mle_reference.results.linear import NO_GAP, PredictorRows, rows_at
from mle_reference.results.nested import combinations_of, nesting
from mle_reference.tables.matching import codes_of

Effect = frozenset[Factor]  # a main effect, or a pure interaction
Cell = dict[Factor, Any]  # a setting of some factors


@dataclass(frozen=True)
class Hypothesis:
    """``matrix @ params = 0``."""

    matrix: Array
    partial: bool  # whether empty cells took some of the term's contrasts away
    log_unit: Array | float = 0.0  # times the parameters, the mean logarithm of a scale that divides the contrasts

    def linearised(self, values: Array) -> tuple[Array, Array]:
        """The matrix and target to test at these estimates.

        With scale effects, the coefficients are in units of the spread at the reference levels. The contrasts are
        tested in units of the grid's average spread instead, which no reference level changes.
        """
        contrasts = self.matrix @ values
        moved = np.outer(contrasts, self.log_unit * np.ones(len(values)))
        return self.matrix - moved, -moved @ values


def term_names(spec: Spec) -> dict[str, list[int]]:
    """The terms that have coefficients, with the positions of those."""
    members: dict[str, list[int]] = {}
    for i, parameter in enumerate(spec.parameters):
        if parameter.term is not None:
            members.setdefault(parameter.term, []).append(i)
    return members


def type_three(spec: Spec) -> dict[str, Hypothesis]:
    """Each term's hypothesis. A term of several counts, or with nominal effects, is tested in all at once."""
    found: dict[str, list[Hypothesis]] = {name: [] for name in term_names(spec)}
    log_unit: Array | float = 0.0
    for predictor in spec.linear_predictors():
        contrasts = _Contrasts(spec, predictor)
        if predictor.divides:
            log_unit = contrasts.of(frozenset()).matrix[0]
        for term, effects in contrasts.effects_by_term():
            if (name := predictor.term_name.format(term)) in found:
                found[name].append(_estimable_part([contrasts.of(effect) for effect in effects], len(spec.parameters)))
    divided = {parameter.term for parameter in spec.parameters if parameter.kind == "coefficient"}
    return {
        name: Hypothesis(
            np.vstack([part.matrix for part in parts]),
            any(part.partial for part in parts),
            log_unit if name in divided else 0.0,
        )
        for name, parts in found.items()
    }


class _Contrasts:
    """The contrasts of one linear predictor."""

    def __init__(self, spec: Spec, predictor: LinearPredictor) -> None:
        self.spec, self.predictor = spec, predictor
        designs = [block.design for block in predictor.blocks]
        self.terms = {name: frozenset(factors) for design in designs for name, factors in design.term_factors.items()}
        fitted = {name: values for design in designs for name, values in design.factor_values(spec.data).items()}
        self.usual = {factor: own for design in designs for factor, own in _usual_settings(spec, design, fitted)}
        crossed = {factor.name: factor for factor, values in self.usual.items() if len(values) > 1}
        named = [{factor.name for factor in term} for term in self.terms.values()]
        self.outers = {
            crossed[inner]: [crossed[name] for name in around]
            for inner, around in nesting({name: fitted[name] for name in crossed}, named).items()
        }
        self.positions = {
            factor: codes_of(pd.Series(fitted[factor.name]), self.usual[factor])
            for inner, around in self.outers.items()
            for factor in (inner, *around)
        }
        # For each nested factor, its levels within each setting of those around it.
        self.inside: dict[Factor, dict[tuple[Any, ...], list[Any]]] = {inner: {} for inner in self.outers}
        for inner, around in self.outers.items():
            for cell in self._occurring([*around, inner]):
                self.inside[inner].setdefault(tuple(cell[factor] for factor in around), []).append(cell[inner])

    def effects_by_term(self) -> Iterator[tuple[str, list[Effect]]]:
        """A term owns its own effect and the margins that the formula leaves to it, as ``a / b`` leaves b's."""
        taken: set[Effect] = set()
        for name, factors in sorted(self.terms.items(), key=lambda item: len(item[1])):
            margins = [factors - dropped for dropped in _subsets([factor for factor in factors if factor.coded])]
            margins = list(dict.fromkeys(effect - self._around(effect) for effect in margins))
            yield name, [effect for effect in margins if effect not in taken]
            taken.update(margins)

    def of(self, effect: Effect) -> PredictorRows:
        """Differences from the first setting in each of the effect's factors, averaged over all other factors."""
        around = sorted(self._around(effect), key=lambda factor: factor.name)
        return _stacked([self._within(effect, held) for held in (self._occurring(around) if around else [{}])])

    def _within(self, effect: Effect, held: Cell) -> PredictorRows:
        """`of`, at one setting of the factors that the effect's own are nested in."""
        factors = sorted(effect, key=lambda factor: factor.name)
        compared = [self._levels(each, held) if each in self.outers else self._compared(each) for each in factors]
        others = list(self._average_over(effect, held))
        cells = [
            {**other, **dict(zip(factors, values, strict=True))} for values in product(*compared) for other, _ in others
        ]
        rows = self._rows(cells, [inner for inner in self.outers if inner not in effect and inner not in held])
        differences: Array = np.ones((1, 1))
        for values in compared:
            differences = np.kron(differences, np.eye(len(values))[1:] - np.eye(len(values))[0])
        weights = np.array([weight for _, weight in others])

        def contrasted(values: Array) -> Array:
            # Differences come first, so that a column which does not change cancels exactly, however large it is.
            by_cell = values.reshape(differences.shape[1], len(weights), values.shape[1])
            return weights @ np.tensordot(differences, by_cell, 1)

        return PredictorRows(contrasted(rows.matrix), contrasted(rows.gaps))

    def _rows(self, cells: Sequence[Cell], nested: Sequence[Factor]) -> PredictorRows:
        """The predictor in each cell, averaged over the levels that some ``nested`` factors have there."""
        parts = [(i, cell, 1.0) for i, cell in enumerate(cells)]
        for inner in nested:
            levels = [self._levels(inner, cell) for _, cell, _ in parts]
            parts = [
                (i, {**cell, inner: level}, share / len(own))
                for (i, cell, share), own in zip(parts, levels, strict=True)
                for level in own
            ]
        owners, expanded, shares = zip(*parts, strict=True)
        settings = {factor.name: [cell[factor] for cell in expanded] for factor in self.usual}
        rows = rows_at(self.spec, self.predictor, settings, len(parts), whole_terms=False)
        starts = np.searchsorted(owners, range(len(cells)))
        matrix, gaps = (np.add.reduceat(each * np.c_[list(shares)], starts) for each in (rows.matrix, rows.gaps))
        return PredictorRows(matrix, gaps)

    def _around(self, factors: Iterable[Factor]) -> set[Factor]:
        """The factors that these are nested in."""
        return {outer for factor in factors for outer in self.outers.get(factor, ())}

    def _occurring(self, factors: Sequence[Factor]) -> list[Cell]:
        table, _ = combinations_of({factor.name: self.positions[factor] for factor in factors}, self.spec.row_weights)
        return [{each: self.usual[each][k] for each, k in zip(factors, row, strict=True)} for row in table.to_numpy()]

    def _levels(self, inner: Factor, cell: Cell) -> list[Any]:
        """A nested factor's levels in a cell. Where it has none, any level leaves the gap of an empty cell."""
        return self.inside[inner].get(tuple(cell[factor] for factor in self.outers[inner]), self.usual[inner][:1])

    def _compared(self, factor: Factor) -> list[Any]:
        """A factor's levels. For a number or a basis, zero and then a unit of each column."""
        if factor.categorical:
            return list(factor.levels)
        first = self.usual[factor][0]
        return [0.0, 1.0] if np.ndim(first) == 0 else [np.zeros(len(first)), *np.eye(len(first))]

    def _average_over(self, effect: Effect, held: Cell) -> Iterator[tuple[Cell, float]]:
        """Settings of the other factors, with weights that give the average over their whole grid.

        That grid can be vast. But the predictor is a sum of terms, so it is enough to vary together the factors that
        share a term with the effect, and to count each set of them by inclusion and exclusion.
        """
        varying = {factor for factor, values in self.usual.items() if len(values) > 1} - {*effect, *held, *self.outers}
        terms = [term | self._around(term) for term in self.terms.values()]
        sets = {frozenset(), *(s for term in terms if effect <= term for s in _subsets(term & varying))}
        baseline = {factor: values[0] for factor, values in self.usual.items()} | held
        for chosen in sorted(sets, key=lambda each: sorted(factor.name for factor in each)):
            times = sum((-1) ** len(larger - chosen) for larger in sets if chosen <= larger)
            factors = sorted(chosen, key=lambda factor: factor.name)
            cells = list(product(*(self.usual[factor] for factor in factors))) if times else []
            for values in cells:
                yield {**baseline, **dict(zip(factors, values, strict=True))}, times / len(cells)


def _usual_settings(spec: Spec, design: Design, fitted: Mapping[str, Array]) -> Iterator[tuple[Factor, list[Any]]]:
    """Each factor's values in the grid: its levels, its two values, or its value at the columns' means."""
    centre = pd.DataFrame({name: usual_values(spec, name)[:1] for name in design.source.covariates})
    try:
        central = design.factor_values(centre)
    except InputError:  # the means give a level that no row has, as C(round(x)) may
        central = {}
    for factor in dict.fromkeys(factor for factors in design.term_factors.values() for factor in factors):
        values = fitted[factor.name]
        if factor.categorical:
            yield factor, list(factor.levels)
        elif values.ndim == 1 and len(distinct := pd.unique(values)) == 2:
            yield factor, sorted(distinct)
        elif factor.name in central and np.isfinite(central[factor.name]).all():
            yield factor, [central[factor.name][0]]
        else:
            yield factor, [np.average(values, axis=0, weights=spec.row_weights)]


def _stacked(parts: Sequence[PredictorRows]) -> PredictorRows:
    return PredictorRows(np.vstack([part.matrix for part in parts]), np.vstack([part.gaps for part in parts]))


def _estimable_part(contrasts: Sequence[PredictorRows], width: int) -> Hypothesis:
    """The combinations of the contrasts that need no empty cell."""
    if not contrasts:
        return Hypothesis(np.zeros((0, width)), False)
    matrix, gaps, _ = _stacked(contrasts)
    if not (np.abs(gaps) > NO_GAP).any():
        return Hypothesis(matrix[matrix.any(axis=1)], False)
    gaps = np.where(np.abs(gaps) > NO_GAP, gaps, 0.0)
    left, sizes, _ = np.linalg.svd(gaps / np.maximum(np.abs(gaps).max(axis=0), NO_GAP))
    return Hypothesis(left[:, int(np.sum(sizes > 1e-6)) :].T @ matrix, True)


def _subsets(factors: Iterable[Factor]) -> list[Effect]:
    ordered = sorted(factors, key=lambda factor: factor.name)
    return [frozenset(chosen) for size in range(len(ordered) + 1) for chosen in combinations(ordered, size)]
