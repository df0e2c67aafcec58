"""Terms and a table to a design matrix, for the fitted rows and for new ones."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, floats
from mle_reference.errors import Doubt, InputError, Note, listing, unknown, warn_of
from mle_reference.formulas.elementwise import Number
from mle_reference.formulas.evaluate import Evaluator, FittedState, Value, column_of, stepwise_columns
from mle_reference.formulas.labels import Labels
from mle_reference.formulas.layout import Layout, Piece, Values
from mle_reference.formulas.limits import MAX_CELLS
from mle_reference.formulas.parse import Terms
from mle_reference.formulas.syntax import Expression, expression, idle_powers, term_list
from mle_reference.numerics.matrices import independent_columns
from mle_reference.tables import factors
from mle_reference.tables.columns import is_missing, numbers, rows_named, take
from mle_reference.tables.matching import known_codes

__all__ = ["MAX_CELLS", "NUDGED", "SET_DIRECTLY", "Design", "Factor", "build_design", "factors_of"]

_LARGEST = 1e140  # of a design's entries, so that their cross-products are finite
SET_DIRECTLY = "\0"  # a new row's column with this before a `Factor`'s name gives its value, whatever its columns hold
NUDGED = "\1"  # one with this before a covariate's name moves the row that far along its `Design.slope`


@dataclass(frozen=True)
class Factor:
    """One of the expressions that a term multiplies, such as ``arm``, ``I(visit > 2)`` or ``poly(x, 2)``."""

    name: str
    columns: tuple[str, ...]  # the table's columns that it is made from
    levels: tuple[Any, ...]  # in coding order; (False, True) for a comparison; empty for a number or a basis
    coded: bool = False  # whether contrasts code it, as they do not a comparison

    @classmethod
    def of(cls, expression: Expression, value: Value) -> Self:
        if isinstance(value, Labels):
            return cls(expression.name, expression.columns, value.levels, coded=True)
        return cls(expression.name, expression.columns, (False, True) if value.logical else ())

    @property
    def categorical(self) -> bool:
        return bool(self.levels)

    def set_to(self, setting: Array) -> Value:
        """Its value in rows where it is set directly, in the form of `Design.factor_values`."""
        if not self.coded:
            return Number(setting.astype(float).T)
        codes = known_codes(pd.Series(setting, name=self.name, dtype=object), self.levels)
        return Labels(codes, self.levels, self.name, self.levels)


@dataclass(frozen=True)
class _Encoder:
    """How rows become columns."""

    factors: Mapping[Expression, Factor]
    offsets: tuple[Expression, ...]
    memory: FittedState
    layout: Layout
    kept: Array
    set_aside: Array
    relation: Array  # the columns set aside, as combinations of the independent ones
    spreads: Array  # their ranges in the fitted rows

    def gap(self, full: Array) -> Array:
        """How far the columns set aside are from what the others imply, in units of their own size."""
        own = full[:, self.set_aside]
        others = np.delete(full, self.set_aside, axis=1)
        gap = own - others @ self.relation
        rounding = 1e-12 * np.abs(others) @ np.abs(self.relation)
        unit = np.where(self.spreads > 0, self.spreads, np.abs(own).max(axis=0, initial=1e-300))
        return np.where(np.abs(gap) > 1e-6 * unit + rounding, gap / unit, 0.0)


@dataclass(frozen=True, eq=False)
class Design:
    """A full-rank design matrix with its names. ``Intercept``, where there is one, is column 0.

    ``factor_levels`` holds the fitted levels, in coding order with the reference first, of each table column that
    enters as a factor as it stands: bare, wrapped as in ``C(x)``, or as labels that are compared, as in
    ``I(arm == "b")``. New rows may hold no other values there. Such a column may enter as a number too.

    ``term_factors`` holds the factors of every term, also of one that has no entry in ``terms`` because all its
    columns are set aside or absorbed. The intercept has none.
    """

    matrix: Array  # (rows, columns)
    offset: Array  # (rows,)
    names: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]]  # each term's columns
    uses: tuple[tuple[str, ...], ...]  # for each column, the table's columns that it is made from
    aliased: tuple[str, ...]
    aliased_terms: tuple[str, ...]  # the term of each
    notes: tuple[Note, ...]
    source: Terms
    factor_levels: Mapping[str, list[Any]]
    term_factors: Mapping[str, tuple[Factor, ...]]
    _encoder: _Encoder

    @property
    def has_intercept(self) -> bool:
        return self.names[:1] == ("Intercept",)

    @property
    def column_terms(self) -> list[str]:
        """The term that each column belongs to."""
        term_of = {j: term for term, columns in self.terms.items() for j in columns}
        return [term_of[j] for j in range(len(self.names))]

    @property
    def pieces(self) -> list[tuple[Piece, ...]]:
        """For each column, the factors and levels that it is the product of."""
        every = self._encoder.layout.pieces()
        return [every[j] for j in self._encoder.kept]

    @property
    def ranked_columns(self) -> set[str]:
        """The Categoricals that are counted or compared, so that a level matters even if no row has it."""
        return set(filter(None, self._encoder.memory.ranked))

    @property
    def is_stateful(self) -> bool:
        """Whether a row's columns may depend on the other rows, as those of ``scale(x)`` and of a spline do."""
        return any(self._encoder.memory.states.values())

    @property
    def factor_columns(self) -> tuple[str, ...]:
        """The table's columns that enter as factors."""
        return tuple(self.factor_levels)

    def new(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """The matrix and offset for new rows. A row with a missing covariate is all NaN."""
        encoder = self._encoder
        rows, complete = self._complete(frame)
        matrix = np.full((len(frame), len(self.names)), np.nan)
        offset = np.full(len(frame), np.nan)
        if len(rows):
            evaluator = Evaluator(rows, encoder.memory)
            full = encoder.layout.matrix(self._values(evaluator), len(rows))
            _require_finite(full, encoder.layout.names, rows)
            self._warn_of_gaps(full)
            matrix[complete] = full[:, encoder.kept]
            offset[complete] = _offset(encoder.offsets, evaluator)
        for name in self.source.columns:
            if NUDGED + name in frame.columns:
                steps = frame[NUDGED + name].to_numpy()
                moved = np.flatnonzero(steps)
                slopes, drift = self.slope(frame.iloc[moved], name)
                matrix[moved] += steps[moved, None] * slopes
                offset[moved] += steps[moved] * drift
        return matrix, offset

    def slope(self, frame: pd.DataFrame, column: str) -> tuple[Array, Array]:
        """The exact derivatives of `new`'s matrix and offset in one numeric column.

        They are inf or NaN at a pole, such as ``sqrt`` at 0, and NaN in a row with a missing covariate. At a kink,
        such as ``abs`` at 0, they are the mean of the two sides. Factors and `steps` count as flat, and a column that
        the design does not use gives zeros.
        """
        encoder = self._encoder
        rows, complete = self._complete(frame)
        matrix = np.full((len(frame), len(self.names)), np.nan)
        offset = np.full(len(frame), np.nan)
        if len(rows):
            evaluator = Evaluator(rows, encoder.memory, along=column)
            full = encoder.layout.slopes(self._values(evaluator), len(rows))
            if self.aliased and column in rows.columns and np.isfinite(full).all():
                self._warn_of_gaps(full * (np.ptp(numbers(rows[column])) or 1.0))
            matrix[complete] = full[:, encoder.kept]
            slopes = [evaluator.offset(each).slope for each in encoder.offsets]
            offset[complete] = sum(slope for slope in slopes if slope is not None)
        return matrix, offset

    def steps(self, column: str) -> tuple[str, ...]:
        """The terms and offsets in which a column passes through a step, so that `slope` misses some of its effect.

        Steps are comparisons and logic, rounding, ``sign``, remainders and whole division, the condition of
        ``ifelse``, a factor made of an expression, and a spline of degree 0. ``C(x)`` is in `factor_levels` instead.
        """
        terms = [
            term.name
            for term in self._encoder.layout.members
            if term.name in self.terms and any(column in stepwise_columns(factor.tree) for factor in term.factors)
        ]
        return (
            *terms,
            *(f"offset({each.name})" for each in self._encoder.offsets if column in stepwise_columns(each.tree)),
        )

    def factor_values(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Each `Factor`'s values in complete rows, by its name and in the form that `rows_at` takes.

        A categorical factor gives its levels, a number (rows,), and a basis (rows, columns).
        """
        found = {}
        for each, value in self._values(Evaluator(frame, self._encoder.memory)).items():
            if isinstance(value, Labels):
                found[each.name] = pd.Series(value.levels, dtype=object).to_numpy()[value.codes]
            else:
                found[each.name] = value.value.astype(bool) if value.logical else value.value.T
        return found

    def rows_at(self, settings: Mapping[str, Any]) -> tuple[Array, Array]:
        """Design rows with every `Factor` set directly, whether or not any row of a table could give those values.

        ``settings`` maps each factor's name to its values as in `factor_values`, with one row or the same number of
        rows for all. Returns the (rows, names) matrix and a (rows, aliased) gap: a combination of the rows is
        estimable just if the same combination of the gap is zero.
        """
        encoder = self._encoder
        if lacking := [factor.name for factor in encoder.factors.values() if factor.name not in settings]:
            raise InputError(f"There is no value for {listing(lacking, quote=True)}.")
        given = {name: np.atleast_1d(np.asarray(values, object)) for name, values in settings.items()}
        rows = max(map(len, given.values()), default=1)
        values = {
            each: factor.set_to(np.broadcast_to(given[factor.name], (rows, *given[factor.name].shape[1:])))
            for each, factor in encoder.factors.items()
        }
        full = encoder.layout.matrix(values, rows)
        return full[:, encoder.kept], encoder.gap(full)

    def _warn_of_gaps(self, full: Array) -> None:
        if self.aliased and self._encoder.gap(full).any():
            finding = f"The fitted rows say nothing of {listing(self.aliased)}, so its effect is taken as 0 here."
            warn_of([Doubt(finding, "unseen_combination")])

    def _values(self, evaluator: Evaluator) -> Values:
        frame, values = evaluator.frame, {}
        for each, factor in self._encoder.factors.items():
            key = SET_DIRECTLY + factor.name
            values[each] = factor.set_to(frame[key].to_numpy()) if key in frame.columns else evaluator.factor(each)
        return values

    def _complete(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        for name in self.source.columns:
            if name not in frame.columns:
                role = "covariate" if name in self.source.covariates else "offset's column"
                raise InputError(f"The new rows lack the {role} {name!r}.")
        frame = take(frame, [*self.source.columns, *(name for name in frame if name.startswith(SET_DIRECTLY))])
        complete = ~np.any([np.zeros(len(frame), bool), *(is_missing(frame[c]) for c in frame.columns)], axis=0)
        return frame if complete.all() else frame[complete], complete


def factors_of(designs: Iterable[Design], reference: factors.Reference) -> tuple[str, ...]:
    """The table's columns that enter any of a model's designs as factors. ``reference=`` may name no other."""
    found = tuple(dict.fromkeys(name for design in designs for name in design.factor_columns))
    for name in reference if isinstance(reference, Mapping) else ():
        if name not in found:
            raise unknown("factor", name, found)
    return found


def build_design(
    terms: Terms, frame: pd.DataFrame, *, absorb_intercept: bool = False, reference: factors.Reference = None
) -> Design:
    """The design of complete rows. Aliased columns are named in the notes and set aside.

    With ``absorb_intercept`` the model has thresholds in its place: factors are coded as if there were an
    intercept, whatever the formula says, and the matrix has no such column.
    """
    parsed = term_list(f"{terms.code} + 1" if absorb_intercept else terms.code)
    offsets = tuple(expression(code) for code in terms.offsets)
    memory = FittedState.of(frame, terms.columns, reference)
    evaluator = Evaluator(frame, memory)
    values = {each: evaluator.factor(each) for each in dict.fromkeys(f for term in parsed for f in term.variables)}
    notes = _factor_notes(values, frame, memory)
    notes += [
        Doubt(f"{power} adds no power as a term.", "idle_power", advice=f"Write I({power}).")
        for power in idle_powers(terms.code)
    ]

    layout = Layout(parsed, values, len(frame))
    names, full = layout.names, layout.matrix(values, len(frame))
    if len(set(names)) < len(names):
        raise InputError(f"Two terms would both be called {max(names, key=names.count)!r}. Rename the column.")
    _require_finite(full, names, frame)
    offset = _offset(offsets, evaluator)
    notes += dict.fromkeys(evaluator.notes)

    independent, relation = independent_columns(full, names[:1] == ["Intercept"])
    set_aside: Array = np.delete(np.arange(len(names)), independent)
    kept = independent[1:] if absorb_intercept else independent
    aliased = tuple(names[j] for j in set_aside)
    term_of = [term for term, columns in layout.members.items() for _ in columns]
    by_term = {name: tuple(own) for name, own in groupby(range(len(kept)), lambda i: term_of[kept[i]].name)}
    described = {each: Factor.of(each, value) for each, value in values.items()}
    spreads = np.ptp(full[:, set_aside], axis=0)
    return Design(
        matrix=full if len(kept) == len(names) else floats(full[:, kept]),
        offset=offset,
        names=tuple(names[j] for j in kept),
        terms=by_term,
        uses=tuple(term_of[j].columns for j in kept),
        aliased=aliased,
        aliased_terms=tuple(term_of[j].name for j in set_aside),
        notes=(*notes, *_aliasing_notes(aliased, layout)),
        source=terms,
        factor_levels={name: _coding_order(name, values, evaluator) for name in terms.columns if name in memory.levels},
        term_factors={term.name: tuple(described[each] for each in term.variables) for term in parsed},
        _encoder=_Encoder(described, offsets, memory, layout, kept, set_aside, relation, spreads),
    )


def _aliasing_notes(aliased: Sequence[str], layout: Layout) -> list[Note]:
    """On the columns that were set aside, and on the terms that made none."""
    notes: list[Note] = []
    if aliased:
        finding = f"Set aside {listing(aliased, 12)}: constant, empty or aliased with earlier terms."
        notes.append(Doubt(finding, "aliased", parameters=aliased))
    for term, members in layout.members.items():
        if term.columns and not members:
            finding = f"Set aside {term.name}: it has one level, or repeats earlier terms."
            notes.append(Doubt(finding, "aliased", columns=term.columns))
    return notes


def _factor_notes(values: Values, frame: pd.DataFrame, memory: FittedState) -> list[Note]:
    """What looks wrong in text that became a factor unasked, and in the order of levels."""
    categorical = {each: value for each, value in values.items() if isinstance(value, Labels)}
    wrapped = {value.column for value in categorical.values() if value.wrapped}
    notes = []
    for each, value in categorical.items():
        if column_of(each.tree) is not None and value.column not in wrapped:
            notes += factors.check_text(frame[value.name])
        declared = memory.declared.get(value.name)
        lists_levels = "[" in each.expr or "c(" in each.expr
        notes += value.order_notes(lists_levels or bool(declared and declared.ordered))
    return notes


def _coding_order(name: str, values: Values, evaluator: Evaluator) -> list[Any]:
    """A column's own levels, in the order of the first factor that is made of it."""
    levels = evaluator.memory.levels[name][0]
    for value in values.values():
        if isinstance(value, Labels) and value.column == name:
            if not value.wrapped:
                break
            rank = np.empty(len(levels))
            rank[evaluator.column_labels(name).codes] = np.where(value.codes == value.base, -1, value.codes)
            return [levels[j] for j in np.argsort(rank)]
    return list(levels)


def _offset(offsets: Sequence[Expression], evaluator: Evaluator) -> Array:
    total = np.zeros(len(evaluator.frame))
    for each in offsets:
        values = evaluator.offset(each).value
        if not np.isfinite(values).all():
            raise InputError(
                f"{each.name} is not finite in {rows_named(evaluator.frame, ~np.isfinite(values))}. "
                "A logarithm needs a value, such as an exposure, above zero."
            )
        total += values
    return total


def _require_finite(matrix: Array, names: Sequence[str], frame: pd.DataFrame) -> None:
    if not matrix.size or np.abs([matrix.min(), matrix.max()]).max() < _LARGEST:
        return
    bad = ~(np.abs(matrix) < _LARGEST)
    j = int(bad.any(axis=0).argmax())
    raise InputError(f"The term {names[j]} is not finite, or is beyond 1e140, in {rows_named(frame, bad[:, j])}.")
