"""A formula's columns by a second route: NumPy for its expressions, and formulaic's own model matrix for its terms.

Both are fed from the checked syntax tree. formulaic sees only placeholders, so no text of the user's is run.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import chain
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bayes_models.graphs.base import IncomparableError
from mle_reference.arrays import Array
from mle_reference.formulas.syntax import term_list
from mle_reference.formulas.tokens import COLUMN, TEXT, decoded
from mle_reference.formulas.vocabulary import CONSTANTS, CONTRASTS
from mle_reference.tables.columns import is_text

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_NUMPY = "log2 log10 log1p exp expm1 sqrt square power abs sin cos tan tanh minimum maximum sign floor ceil trunc"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*_NUMPY.split(), "clip")},
    "log": lambda x, base=None: np.log(x) / (1 if base is None else np.log(base)),
    "round": lambda x, decimals=0, digits=0: np.round(x, int(decimals or digits)),
    "ceiling": np.ceil,
    "pmin": lambda *each: reduce(np.minimum, each),
    "pmax": lambda *each: reduce(np.maximum, each),
    **dict.fromkeys(("where", "ifelse"), lambda test, yes, no: np.where(test, yes, no)),
    **dict.fromkeys(("as.numeric", "as.double"), lambda x: x),
    "as.integer": np.trunc,
}
_LEARNT = ("center", "scale", "standardize", "poly", "bs", "cr")  # formulaic's transforms of the same names
NO_ROUTE = "it has no second route"


class CodedFactor(NamedTuple):
    """Each row's position among some levels, of which the first is the reference."""

    codes: Array
    levels: list[Any]
    contrasts: Any = None


def key(level: object) -> float | str:
    """The same for 3, 3.0 and "3"."""
    try:
        return float(level) if np.isfinite(float(level)) else str(level)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return {"True": 1.0, "False": 0.0}.get(str(level), str(level))


def ordered_levels(column: pd.Series) -> list[Any]:
    """The values that occur: in a Categorical's order, or else by size, or else by their text."""
    seen = pd.Index(column.dropna().unique()).tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().cat.categories.tolist()
    if column.dtype.kind == "m" or isinstance(column.dtype, pd.IntervalDtype):
        return sorted(seen)
    by_size = all(isinstance(key(level), float) for level in seen)
    return sorted(seen, key=lambda level: (key(level) if by_size else 0, str(level)))


def numeric(column: pd.Series) -> Array:
    """With NaN where it holds no number."""
    values = pd.to_numeric(column.astype(object) if is_text(column) else column, errors="coerce")
    return values.to_numpy(float, na_value=np.nan)


class Columns:
    """Expressions in all of some rows, since levels, means and knots depend on all. ``reference`` is the model's."""

    def __init__(self, rows: pd.DataFrame, reference: Any = None) -> None:
        self.rows, self.reference = rows, reference

    def matrix(self, code: str, at: Array, splines: Callable[[str], Array]) -> dict[str, Array]:
        """The columns of some terms in the rows ``at``, by name. ``splines`` gives the library's basis for ``ns``."""
        terms = term_list(code)
        table, context = {}, {}
        spelt, names = {}, dict[str, str]()  # each factor's placeholder, and each placeholder's name
        for k, factor in enumerate(dict.fromkeys(factor for term in terms for factor in term.factors)):
            if isinstance(factor.tree, ast.Constant):
                spelt[factor] = factor.expr
                continue
            natural = isinstance(factor.tree, ast.Call) and factor.expr.startswith("ns(")
            value = self._natural_spline(factor.tree, splines(factor.name)) if natural else self.value(factor.tree)
            spelt[factor] = name = f"f{k}_"
            if isinstance(value, CodedFactor):
                labels = [f"l{k}_{j}_" for j in range(len(value.levels))]
                table[name] = pd.Categorical.from_codes(value.codes[at], labels)
                names |= dict(zip(labels, map(str, value.levels), strict=True))
                if value.contrasts is not None:
                    context[f"k{k}_"] = value.contrasts
                    spelt[factor] = f"C({name}, k{k}_)"
            elif isinstance(value, Mapping):
                context[name] = {field: np.asarray(column)[at] for field, column in value.items()}
            else:
                table[name] = np.broadcast_to(value, len(self.rows))[at].astype(float)
            names[spelt[factor]] = factor.name
        if not names:
            return {"Intercept": np.ones(len(at))} if terms else {}
        text = " + ".join(["0", *(":".join(spelt[factor] for factor in term.factors) for term in terms)])
        formula = formulaic.Formula(text, _ordering="none")
        frame = pd.DataFrame(table, range(len(at)))
        matrix = formulaic.model_matrix(formula, frame, context=context, na_action="ignore")
        placeholder = re.compile(r"C\(f\d+_, k\d+_\)|f\d+_|l\d+_\d+_")
        return {placeholder.sub(lambda m: names[m[0]], name): own.to_numpy(float) for name, own in matrix.items()}

    def number(self, node: ast.expr) -> Any:
        value = self.value(node)
        if isinstance(value, CodedFactor):
            keys = [key(level) for level in value.levels]
            if not all(isinstance(each, float) for each in keys):
                raise IncomparableError(NO_ROUTE)
            return np.array(keys)[value.codes]
        if isinstance(value, str | Mapping):
            raise IncomparableError(NO_ROUTE)
        return 1.0 * value if isinstance(value, np.ndarray) else value

    def value(self, node: ast.expr) -> Any:
        """A constant, a number in each row, a `CodedFactor`, or a basis as a mapping of columns."""
        match node:
            case ast.Name(id=word) if COLUMN.fullmatch(word):
                column = self.rows[decoded(word)]
                return self._factor(column) if is_text(column) or column.dtype.kind in "mM" else numeric(column)
            case ast.Name(id=word) if TEXT.fullmatch(word):
                return decoded(word)
            case ast.Name(id=word) if word in CONSTANTS:
                return CONSTANTS[word]
            case ast.Constant(value=value):
                return value
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Call(func=ast.Name(id="c"), args=items):
                lists = (item if isinstance(item, list) else [item] for item in map(self.value, items))
                return list(chain.from_iterable(lists))
            case ast.UnaryOp(op=sign, operand=operand):
                return _OPERATORS[type(sign)](self.number(operand))
            case ast.BinOp(left=left, op=sign, right=right):
                return _OPERATORS[type(sign)](1.0 * self.number(left), self.number(right))
            case ast.Compare(left=left, ops=signs, comparators=others):
                return reduce(np.logical_and, map(self._compared, [left, *others], signs, others))
            case ast.Call(func=ast.Name(id=name), args=[first, *rest], keywords=keywords):
                return self._call(name.removeprefix("np."), first, rest, {str(k.arg): k.value for k in keywords})
        raise IncomparableError(NO_ROUTE)

    def _call(self, name: str, first: ast.expr, rest: Sequence[ast.expr], keywords: Mapping[str, ast.expr]) -> Any:
        if name in ("C", "factor", "as.factor", "relevel"):
            return self._coded(name, first, rest, keywords)
        if name == "I":
            value = self.value(first)
            numerals = isinstance(first, ast.Name) and isinstance(value, CodedFactor)
            return self.number(first) if numerals and isinstance(key(value.levels[0]), float) else value
        arguments = map(self.number, (first, *rest))
        named = {word: self.value(v) for word, v in keywords.items()}
        if name in _FUNCTIONS and not {"min", "max"} & set(named):
            return _FUNCTIONS[name](*arguments, **named)
        if name not in _LEARNT or not set(named) <= {"df", "degree", "knots", "raw", "lower_bound", "upper_bound"}:
            raise IncomparableError(NO_ROUTE)
        if "knots" in named:
            named["knots"] = np.sort(np.atleast_1d(named["knots"])).tolist()
        found = TRANSFORMS[name](*arguments, **named, _state={})
        if name == "poly":
            return dict(enumerate(np.asarray(found).T, 0 if named.get("raw") or len(rest) > 1 else 1))
        return dict(found) if name in ("bs", "cr") else np.asarray(found)

    def _compared(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> Array:
        if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](self.number(left), self.number(right))
        one, other = self.value(left), self.value(right)
        if isinstance(one, CodedFactor) and not isinstance(other, CodedFactor | np.ndarray):
            wanted = set(map(key, other if isinstance(other, list) else [other]))
            same = np.array([key(level) in wanted for level in one.levels])[one.codes]
        elif isinstance(other, list):
            same = np.isin(one, list(map(key, other)))
        else:
            same = self.number(left) == self.number(right)
        return ~same if isinstance(sign, ast.NotEq) else same

    def _factor(self, column: pd.Series) -> CodedFactor:
        levels = ordered_levels(column)
        factor = CodedFactor(pd.Index(levels).get_indexer(column), levels)
        chosen = self.reference
        if isinstance(chosen, Mapping):
            chosen = chosen.get(column.name)
        return factor if chosen is None or column.name is None else _with_reference(factor, chosen)

    def _coded(
        self, name: str, first: ast.expr, rest: Sequence[ast.expr], keywords: Mapping[str, ast.expr]
    ) -> CodedFactor:
        """``C(x)``, with a reference level or the name of some contrasts."""
        plain = isinstance(first, ast.Name) and COLUMN.fullmatch(first.id)
        factor = self._factor(self.rows[decoded(plain[0])]) if plain else self.value(first)
        factor = factor if isinstance(factor, CodedFactor) else self._factor(pd.Series(factor))
        match [*rest, *keywords.values()]:
            case []:
                return factor
            case [ast.Name(id=word)] | [ast.Call(func=ast.Name(id=word), args=[], keywords=[])] if word in CONTRASTS:
                if self.reference is None:
                    return factor._replace(contrasts=CONTRASTS[word]())
            case [ast.Call(func=ast.Name(id="Treatment" | "contr.treatment"), args=given, keywords=named)]:
                return _with_reference(factor, self.value(given[0] if given else named[0].value))
            case [level] if "reference" in keywords or (name == "relevel" and isinstance(level, ast.Name)):
                return _with_reference(factor, self.value(level))
            case [levels] if name != "relevel" and set(keywords) <= {"levels"} and isinstance(self.value(levels), list):
                if sorted(map(str, map(key, self.value(levels)))) == sorted(map(str, map(key, factor.levels))):
                    return reduce(_with_reference, reversed(self.value(levels)), factor)
        raise IncomparableError(NO_ROUTE)

    def _natural_spline(self, node: Any, basis: Array) -> dict[int, Array]:
        """The library's basis, projected on the natural splines with the same knots. That changes no right one."""
        x = self.number(node.args[0])
        named = {each.arg: self.value(each.value) for each in node.keywords}
        if not set(named) <= {"df", "knots"}:
            raise IncomparableError(NO_ROUTE)
        df = self.value(node.args[1]) if len(node.args) > 1 else named.get("df", 1)
        knots = np.atleast_1d(named.get("knots", np.quantile(x, np.arange(1, df) / df))).tolist()
        span = np.column_stack(list(TRANSFORMS["cr"](x, knots=knots, _state={}).values())) if knots else np.c_[x**0, x]
        return dict(enumerate((span @ np.linalg.lstsq(span, basis)[0]).T, 1))


def _with_reference(factor: CodedFactor, level: object) -> CodedFactor:
    """With a reference level first, which may be called "first" or "last"."""
    places = {"first": 0, "last": len(factor.levels) - 1} | {key(own): j for j, own in enumerate(factor.levels)}
    if key(level) not in places:
        raise IncomparableError(NO_ROUTE)
    order = np.argsort(np.arange(len(factor.levels)) != places[key(level)], kind="stable")
    return factor._replace(codes=np.argsort(order)[factor.codes], levels=[factor.levels[j] for j in order])
