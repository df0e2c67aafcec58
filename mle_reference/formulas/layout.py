"""Which columns each term makes from its factors, and their values and derivatives.

A factor inside a term loses a column for each margin that earlier terms already span. The rule is patsy's and
formulaic's, and so are the order and the names of the columns.
"""

import ast
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from mle_reference.arrays import Array
from mle_reference.formulas.evaluate import Value, naming_errors
from mle_reference.formulas.labels import Labels
from mle_reference.formulas.limits import check_size
from mle_reference.formulas.syntax import Expression, FormulaTerm
from mle_reference.tables.columns import label

Values = Mapping[Expression, Value]
_Scope = dict[Expression, bool]  # the factors of a block, and whether each has lost a column


class Piece(NamedTuple):
    """One factor's share in a column of the design, for a label."""

    name: str  # the table's column, also inside ``C()``, or else the expression
    columns: tuple[str, ...]  # the table's columns that it is made from
    level: str = ""  # or the name of a contrast, or of a basis function
    reference: str = ""


@dataclass(frozen=True)
class _Part:
    """One factor as a block codes it."""

    factor: Expression
    names: list[str]
    coding: Array | None = None  # (columns, levels), for a categorical factor
    first: int = 0  # a basis that spans the intercept may lose its first column
    column: str | None = None  # the table's, if the factor is one as it stands
    levels: tuple[object, ...] = ()

    def pieces(self) -> list[Piece]:
        piece = partial(Piece, self.column or self.factor.name, self.factor.columns)
        if self.coding is not None and np.isin(self.coding, (0, 1)).all() and (self.coding.sum(axis=1) == 1).all():
            # Each column indicates one level, and the reference is the level that has no column.
            reference = "".join(label(self.levels[j]) for j in np.flatnonzero(~self.coding.any(axis=0))[:1])
            return [piece(label(self.levels[j]), reference) for j in self.coding.argmax(axis=1)]
        endings = [name.removeprefix(self.factor.name) for name in self.names]
        return [piece(ending.removeprefix("[").removesuffix("]")) for ending in endings]

    def columns(self, values: Values) -> Array:
        value = values[self.factor]
        if isinstance(value, Labels):
            assert self.coding is not None
            return self.coding[:, value.codes]
        return np.atleast_2d(value.value)[self.first :]

    def slopes(self, values: Values) -> Array | None:
        value = values[self.factor]
        if isinstance(value, Labels) or value.slope is None:
            return None
        return np.atleast_2d(np.broadcast_to(value.slope, value.value.shape))[self.first :]


class Layout:
    """The columns of a design before aliased ones are set aside."""

    def __init__(self, terms: Sequence[FormulaTerm], values: Values, rows: int) -> None:
        check_size({term.name: math.prod(_width(values[f]) for f in term.variables) for term in terms}, rows)
        self.names: list[str] = []
        self.members: dict[FormulaTerm, range] = {}
        self._blocks: list[tuple[slice, float, list[_Part]]] = []
        spanned: list[_Scope] = []
        for term in terms:
            start = len(self.names)
            multiple = math.prod(float(f.expr) for f in term.factors if isinstance(f.tree, ast.Constant))
            fresh = [scope for scope in _margins(term.variables, values) if scope not in spanned]
            spanned += fresh
            for scope in _merged(fresh):
                parts = [_part(factor, values[factor], reduced) for factor, reduced in scope.items()]
                # The first factor varies fastest.
                products = itertools.product(*(part.names for part in reversed(parts)))
                names = [":".join(reversed(product)) or "Intercept" for product in products]
                self._blocks.append((slice(len(self.names), len(self.names) + len(names)), multiple, parts))
                self.names += names
            self.members[term] = range(start, len(self.names))

    def pieces(self) -> list[tuple[Piece, ...]]:
        """What each column is the product of."""
        return [
            product[::-1]
            for _, _, parts in self._blocks
            for product in itertools.product(*(part.pieces() for part in reversed(parts)))
        ]

    def matrix(self, values: Values, rows: int) -> Array:
        """(rows, columns)."""
        matrix = np.empty((rows, len(self.names)))
        for place, multiple, parts in self._blocks:
            matrix[:, place] = _product([part.columns(values) for part in parts], multiple, rows)
        return matrix

    def slopes(self, values: Values, rows: int) -> Array:
        """The derivative of `matrix`, by the product rule."""
        matrix = np.zeros((rows, len(self.names)))
        for place, multiple, parts in self._blocks:
            for moving in parts:
                if (slopes := moving.slopes(values)) is not None:
                    columns = [slopes if part is moving else part.columns(values) for part in parts]
                    with np.errstate(invalid="ignore"):
                        matrix[:, place] += _product(columns, multiple, rows)
        return matrix


def _width(value: Value) -> int:
    return len(value.levels) if isinstance(value, Labels) else len(np.atleast_2d(value.value))


def _margins(factors: Sequence[Expression], values: Values) -> list[_Scope]:
    """The pieces of a term's span: each factor that spans the intercept is either reduced or absent."""
    choices: list[list[_Scope]] = []
    for factor in factors:
        value = values[factor]
        spans = isinstance(value, Labels) or value.spans_intercept
        choices.append([{factor: True}, {}] if spans else [{factor: False}])
    return [dict(item for piece in choice for item in piece.items()) for choice in itertools.product(*choices)]


def _merged(scopes: list[_Scope]) -> list[_Scope]:
    """Join pieces where a reduced factor and its absence add up to the whole factor."""
    done: list[_Scope] = []
    for scope in sorted(scopes, key=len):
        for smaller in done:
            extra = [factor for factor, reduced in scope.items() if smaller.get(factor) is not reduced]
            if len(smaller) == len(scope) - 1 and len(extra) == 1 and scope[extra[0]]:
                done = _merged([*(other for other in done if other is not smaller), scope | {extra[0]: False}])
                break
        else:
            done.append(scope)
    return done


def _part(factor: Expression, value: Value, reduced: bool) -> _Part:
    name = factor.name
    if isinstance(value, Labels):
        with naming_errors(factor):
            coding, endings = value.coding(reduced)
        return _Part(factor, [name + ending for ending in endings], coding, column=value.column, levels=value.levels)
    if value.value.ndim == 1:
        return _Part(factor, [name])
    fields = value.fields or tuple(map(str, range(len(value.value))))
    first = 1 if reduced else 0
    return _Part(factor, [f"{name}[{field}]" for field in fields[first:]], first=first)


def _product(columns: Sequence[Array], multiple: float, rows: int) -> Array:
    """Every product of one column from each factor, as (rows, products)."""
    if not columns:
        return np.full((rows, 1), multiple)
    with np.errstate(all="ignore"):
        product = reduce(lambda fast, slow: (slow[:, None] * fast).reshape(len(slow) * len(fast), rows), columns)
    return (product if multiple == 1 else multiple * product).T
