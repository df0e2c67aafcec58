"""From rows to what their true values do: the multipliers of their slopes, and the design of their mean."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import InputError, muted
from mle_reference.formulas.design import Design, build_design
from mle_reference.formulas.parse import Terms, term_list, token
from mle_reference.measurement import roles
from mle_reference.measurement.arrays import MismeasuredArrays, Sharing
from mle_reference.measurement.measured import Measured
from mle_reference.measurement.population import TruthDesign
from mle_reference.measurement.readings import Errors
from mle_reference.regression.mismeasured.sharing import is_constant
from mle_reference.regression.spec import RegressionSpec
from mle_reference.tables.columns import numbers


class Coding:
    """The true values' mean has every exact covariate of the fixed terms, or each that is constant in their cluster."""

    def __init__(self, measured: Measured, naive: RegressionSpec, sharing: Sharing) -> None:
        location, columns, data = naive.location, measured.columns, naive.data
        self.measured, self.design = measured, location.design
        used = np.arange(len(self.design.names)) if location.columns is None else location.columns
        uses = np.array([[name in each for each in self.design.uses] for name in columns]).reshape(len(columns), -1)
        if len(lost := np.array(columns)[~uses[:, used].any(axis=1)]):
            raise InputError(f"{lost[0]} is constant or repeats other covariates, so it has no slope. Leave it out.")
        self.owners, among = np.nonzero(uses[:, used])
        self.slopes, self._columns = location.at[among], used[among]
        self._plain = roles.is_plain(self.design.source, columns)
        self._steps = np.abs(self.readings(data)).max(axis=0)

        def is_shared(values: Array) -> bool:
            return sharing.name is None or is_constant(values, sharing.owner)

        exact = np.array([j for j in np.flatnonzero(~uses.any(axis=0)) if is_shared(self.design.matrix[:, j])], int)
        codes = dict.fromkeys(_further_terms(naive, columns, lambda name: is_shared(pd.factorize(data[name])[0])))
        reference = naive.options.get("reference")
        further = build_design(Terms(" + ".join(codes)), data, reference=reference) if codes else None
        self.population = TruthDesign(self.design, exact, further, [], sharing.weights)

    def readings(self, rows: pd.DataFrame) -> Array:
        """(rows, k), from rows that have their mean readings under the covariates' names."""
        return np.column_stack([numbers(rows[name]) for name in self.measured.columns])

    def multipliers(self, rows: pd.DataFrame) -> Array:
        """(rows, m). The design is linear in each covariate, so one step of any size gives its slope."""
        found = np.ones((len(rows), len(self.owners)))
        if self._plain:
            return found
        with muted():
            here = self.design.new(rows)[0]
            for j, (name, step) in enumerate(zip(self.measured.columns, self._steps, strict=True)):
                there = self.design.new(rows.assign(**{name: numbers(rows[name]) + step}))[0]
                found[:, self.owners == j] = (there - here)[:, self._columns[self.owners == j]] / step
        return found

    def new(self, fitted: MismeasuredArrays, rows: pd.DataFrame, errors: Errors) -> MismeasuredArrays:
        """The arrays with new rows in the place of the ``fitted`` ones. Their ``sharing`` is not known."""
        means = self.population.new(self.design.new(rows)[0], rows)
        return replace(fitted, x=self.readings(rows), multipliers=self.multipliers(rows), means=means, errors=errors)


def _other_designs(naive: RegressionSpec) -> list[Design]:
    """Those of the fixed terms that are not the location's: nominal effects, a scale, a dispersion or zeros."""
    designs = dict.fromkeys(block.design for each in naive.linear_predictors() for block in each.blocks)
    return [design for design in designs if design is not naive.location.design]


def _further_terms(naive: RegressionSpec, columns: Sequence[str], is_shared: Callable[[str], bool]) -> Iterator[str]:
    """Exact terms that the location's design lacks: those of other predictors, and those that multiply a slope."""
    own = term_list(naive.location.design.source.code)
    held = {frozenset(factor.expr for factor in term.factors) for term in own}
    for term in (*own, *(term for design in _other_designs(naive) for term in term_list(design.source.code))):
        exact = {each.expr: each.columns for each in term.factors if not set(each.columns) & set(columns)}
        inside = (name for each in term.factors if each.expr not in exact for name in each.columns)
        alone: list[dict[str, tuple[str, ...]]] = [{token(name): (name,)} for name in inside if name not in columns]
        for factors in (exact, *alone):
            names = [name for each in factors.values() for name in each]
            if names and frozenset(factors) not in held and all(map(is_shared, names)):
                yield ":".join(factors)
