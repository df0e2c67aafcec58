"""The value of a syntax tree on a table's rows, with its derivative in one column if that is wanted."""

import ast
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, Note, listing
from mle_reference.formulas import elementwise
from mle_reference.formulas.bases import STATEFUL, State, first_state
from mle_reference.formulas.elementwise import ELEMENTWISE, Number, choose_by, truth
from mle_reference.formulas.labels import Labels, as_factor, as_ordered, relevel
from mle_reference.formulas.syntax import Expression, spelt
from mle_reference.formulas.tokens import COLUMN, TEXT, columns_in, decoded, readable
from mle_reference.formulas.vocabulary import CHOOSERS, CONSTANTS, CONTRASTS, CONVERSIONS, FACTOR_MAKERS
from mle_reference.tables import factors
from mle_reference.tables.columns import as_numbers, columns_of_kind, is_text, label, numbers, sorted_levels
from mle_reference.tables.matching import codes_of, known_codes, position_of

Value = Number | Labels

_ARITHMETIC: dict[type, Callable[[Number, Number], Number]] = {
    ast.Add: elementwise.add,
    ast.Sub: elementwise.subtract,
    ast.Mult: elementwise.multiply,
    ast.Div: elementwise.divide,
    ast.FloorDiv: elementwise.floor_divide,
    ast.Mod: elementwise.remainder,
    ast.Pow: elementwise.power,
    ast.BitAnd: lambda a, b: _logical(np.logical_and(a.value, b.value), a, b),
    ast.BitOr: lambda a, b: _logical(np.logical_or(a.value, b.value), a, b),
}
_ORDERINGS = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal}
_MAKERS: dict[str, Callable[..., Labels]] = {"ordered": as_ordered, "as.ordered": as_ordered, "relevel": relevel}


@dataclass
class FittedState:
    """What the fitted rows settle for all rows. New rows' dtypes and values decide nothing."""

    text: frozenset[str]  # the columns that hold labels
    declared: dict[str, pd.CategoricalDtype]
    reference: factors.Reference
    levels: dict[str, tuple[tuple[Any, ...], tuple[Any, ...]]] = field(default_factory=dict)  # coded, natural
    states: dict[ast.expr, State] = field(default_factory=dict)
    ranked: set[str | None] = field(default_factory=set)  # the columns whose declared levels count, used or not

    @classmethod
    def of(cls, frame: pd.DataFrame, names: tuple[str, ...], reference: factors.Reference) -> "FittedState":
        numeric = columns_of_kind(frame, "iufb")
        others = {name: frame[name] for name in names if name not in numeric}
        text = {name: column.dtype for name, column in others.items() if is_text(column)}
        declared = {name: dtype for name, dtype in text.items() if isinstance(dtype, pd.CategoricalDtype)}
        return cls(frozenset(text), declared, reference)


class Evaluator:
    """Expressions on complete rows. The first rows that a FittedState meets are the fitted ones."""

    def __init__(self, frame: pd.DataFrame, memory: FittedState, along: str | None = None) -> None:
        self.frame, self.memory, self.along = frame, memory, along
        self.notes: list[Note] = []

    def factor(self, expression: Expression) -> Value:
        """One factor of a term, with a value for each row."""
        with naming_errors(expression):
            value = self._value(expression.tree)
        return value if isinstance(value, Labels) else self._in_each_row(value)

    def offset(self, expression: Expression) -> Number:
        """An expression that must be one number in each row."""
        with naming_errors(expression):
            value = self._in_each_row(self._number(expression.tree, "column"))
            if value.value.ndim > 1:
                raise ValueError("an offset must be one column.")
        return value

    def column_labels(self, name: str) -> Labels:
        """A column as a factor."""
        column = self.frame[name]
        if name not in self.memory.levels:
            natural = factors.levels_of(column, None)
            coded = natural if self.memory.reference is None else factors.levels_of(column, self.memory.reference)
            self.memory.levels[name] = (tuple(coded), tuple(natural))
            self.notes += factors.unused_levels(column, natural)
        levels, order = self.memory.levels[name]
        return Labels(known_codes(column, levels), levels, name, order, column=name)

    def _in_each_row(self, x: Number) -> Number:
        return x if x.value.ndim else Number(np.full(len(self.frame), x.value), logical=x.logical)

    def _value(self, node: ast.expr) -> Value:
        match node:
            case ast.Name(id=word) if COLUMN.fullmatch(word):
                return self.column_labels(decoded(word)) if self._holds_labels(node) else self._number(node)
            case ast.Name(id=word) if TEXT.fullmatch(word):
                text = decoded(word)
                return Labels(np.zeros(len(self.frame), np.int64), (text,), repr(text), (text,))
            case ast.Name(id=word) if CONSTANTS.get(word) is not None:
                return Number(np.array(CONSTANTS[word], float), logical=isinstance(CONSTANTS[word], bool))
            case ast.Constant(value=value):
                return Number(np.array(value, float))
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                x = self._number(operand)
                return _logical(x.value == 0, x)
            case ast.UnaryOp(op=sign, operand=operand):
                x = self._number(operand)
                return elementwise.negative(x) if isinstance(sign, ast.USub) else Number(x.value, x.slope)
            case ast.BinOp(left=left, op=operator, right=right):
                result = _ARITHMETIC[type(operator)](self._number(left), self._number(right))
                if isinstance(operator, ast.Pow) and not result.value.ndim and np.isinf(result.value):
                    raise ValueError("a number so large is not allowed in a formula.")
                return result
            case ast.Compare(left=left, ops=signs, comparators=others):
                parts = [self._compare(*each) for each in zip([left, *others], signs, others, strict=False)]
                return parts[0] if len(parts) == 1 else _logical(np.all([self._in_each_row(p).value for p in parts], 0))
            case ast.Call(func=ast.Name(id=name)) if name not in ("c", "offset", *CONTRASTS):
                return self._call(name.removeprefix("np."), node)
        raise ValueError(f"{readable(spelt(node))} is not allowed there.")

    def _holds_labels(self, node: ast.expr) -> bool:
        return column_of(node) in self.memory.text

    def _number(self, node: ast.expr, role: str = "covariate") -> Number:
        if (name := column_of(node)) is not None:
            values = numbers(self.frame[name], role)
            return Number(values, np.ones(len(values)) if name == self.along else None)
        value = self._value(node)
        if isinstance(value, Labels):
            raise ValueError(f"arithmetic on the text or factor {readable(spelt(node))} is not allowed.")
        return value

    def _labels(self, node: ast.expr) -> Labels:
        if (name := column_of(node)) is not None:
            return self.column_labels(name)
        value = self._value(node)
        if isinstance(value, Labels):
            return value
        values = self._in_each_row(value).value
        if values.ndim > 1 or not np.isfinite(values).all():
            raise ValueError("a factor needs one finite value in each row.")
        return self._learn_levels(node, values.astype(bool) if value.logical else values)

    def _learn_levels(self, node: ast.expr, values: Array) -> Labels:
        column = pd.Series(values, name=readable(spelt(node)))
        state = self.memory.states.setdefault(node, {})
        if "levels" not in state:
            state["levels"] = tuple(sorted_levels(column))
        return Labels(known_codes(column, state["levels"]), state["levels"], str(column.name), state["levels"])

    def _constant(self, node: ast.expr) -> Any:
        """An argument that is the same for all rows, as a plain Python value."""
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Name(id=word) if TEXT.fullmatch(word):
                return decoded(word)
            case ast.Name(id=word) if word in CONSTANTS:
                return CONSTANTS[word]
            case ast.Name(id=word) if word in CONTRASTS:
                return CONTRASTS[word]()
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._constant(item) for item in items]
            case ast.Call(func=ast.Name(id="c"), args=items, keywords=[]):
                return [part for item in items for part in _listed(self._constant(item))]
            case ast.Call(func=ast.Name(id=word)) if word in CONTRASTS:
                keywords = {"base" if k == "reference" else k: v for k, v in self._keywords(node).items()}
                return CONTRASTS[word](*map(self._constant, node.args), **keywords)
        if columns_in(spelt(node)):
            raise ValueError(f"{readable(spelt(node))} must be a constant there, not a column. Put a level in quotes.")
        number = float(self._number(node).value)
        return int(number) if number.is_integer() else number

    def _keywords(self, node: ast.Call) -> dict[str, Any]:
        return {str(keyword.arg).replace(".", "_"): self._constant(keyword.value) for keyword in node.keywords}

    def _call(self, name: str, node: ast.Call) -> Value:
        if not node.args:
            raise ValueError(f"{name}() needs a column as its first argument. To compare, write ==.")
        first, *rest = node.args
        if name in ELEMENTWISE:
            keywords = {str(keyword.arg): self._optional(keyword.value) for keyword in node.keywords}
            return ELEMENTWISE[name](self._number(first), *map(self._optional, rest), **keywords)
        if name in STATEFUL:
            x = self._in_each_row(self._number(first))
            state = self.memory.states.setdefault(node, {})
            if "learnt" not in state:
                state["learnt"] = first_state(spelt(node))
            return STATEFUL[name](state["learnt"], x, *map(self._constant, rest), **self._keywords(node))
        if name in FACTOR_MAKERS:
            return _MAKERS.get(name, as_factor)(self._labels(first), *map(self._constant, rest), **self._keywords(node))
        if name in CHOOSERS:
            return self._choose(node)
        if rest or node.keywords:
            raise ValueError(f"{name}() takes one argument.")
        if name in CONVERSIONS:
            x = self._converted(first)
            return Number(np.trunc(x.value)) if name == "as.integer" else Number(x.value, x.slope)
        return self._numbers_if_numerals(first)  # I()

    def _optional(self, node: ast.expr) -> Number | None:
        return None if isinstance(node, ast.Name) and node.id == "None" else self._number(node)

    def _numbers_if_numerals(self, node: ast.expr) -> Value:
        """Its value, where a column of text whose fitted values are all numerals gives those numbers."""
        if not self._holds_labels(node):
            return self._value(node)
        state = self.memory.states.setdefault(node, {})
        if "words" not in state:
            state["words"] = bool(np.isnan(as_numbers(self.frame[column_of(node)].unique())).any())
        return self._value(node) if state["words"] else self._number(node)

    def _converted(self, node: ast.expr) -> Number:
        """``as.numeric``: numerals give their values, and other levels their positions from 1."""
        name = column_of(node)
        declared = self.memory.declared.get(name or "")
        if name is not None and declared is None:
            return self._number(node)
        x = self._value(node)
        if isinstance(x, Number):
            return x
        order = x.natural if declared is None else declared.categories.tolist()
        self.memory.ranked.add(name)
        numerals = as_numbers(x.levels)
        positions = codes_of(pd.Series(x.levels, dtype=object), order) + 1.0
        if np.isnan(numerals).any():
            finding = f"As numbers, the levels {listing(map(label, order), quote=True)} count 1, 2 and so on."
            self.notes.append(Note(finding, "levels_counted", columns=x.name))
            self.notes += factors.text_order_notes(x.name, order)
            self.memory.states.setdefault(node, {})["counted"] = True  # a place depends on which levels occur
            return Number(positions[x.codes])
        if (numerals != positions).any() and not spelt(node).startswith("as.character("):
            finding = f"As a number, {x.name} has its levels' values. R would take their positions."
            self.notes.append(Doubt(finding, "levels_as_values", columns=x.name))
        return Number(numerals[x.codes])

    def _choose(self, node: ast.Call) -> Value:
        by_name = {keyword.arg: keyword.value for keyword in node.keywords}
        parts = [*node.args, *(by_name.pop(word) for word in ("yes", "no") if word in by_name)]
        if len(parts) != 3 or by_name:
            raise ValueError("write ifelse(condition, yes, no).")
        test = self._number(parts[0]).value
        yes, no = map(self._numbers_if_numerals, parts[1:])
        if isinstance(yes, Number) and isinstance(no, Number):
            x = choose_by(test != 0, yes, no)
            return Number(np.where(np.isnan(test), np.nan, x.value), x.slope, x.logical)
        if np.isnan(test).any():
            raise ValueError("its condition is undefined in some rows.")
        return self._learn_levels(node, np.where(test != 0, self._as_text(yes), self._as_text(no)))

    def _as_text(self, x: Value) -> Array:
        if isinstance(x, Labels):
            return np.array([label(level) for level in x.levels], object)[x.codes]
        return np.array([label(value) for value in self._in_each_row(x).value], object)

    def _compare(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> Number:
        if isinstance(sign, ast.In):
            return self._is_in(left, _listed(self._constant(right)))
        if type(sign) in _ORDERINGS:
            a, b = self._ranked(left, right), self._ranked(right, left)
            return _logical(_ORDERINGS[type(sign)](a.value, b.value), a, b)
        if not columns_in(spelt(left)):
            left, right = right, left
        if columns_in(spelt(right)):
            one, other = self._value(left), self._value(right)
            if isinstance(one, Number) and isinstance(other, Number):
                same = _logical(one.value == other.value, one, other)
            else:
                same = truth(self._as_text(one) == self._as_text(other))
        elif isinstance(level := self._constant(right), list):
            raise ValueError("to compare with several values, write x %in% c(1, 2).")
        else:
            same = self._is_in(left, [level])
        return same if isinstance(sign, ast.Eq) else Number(1 - same.value, logical=True)

    def _is_in(self, node: ast.expr, wanted: list[Any]) -> Number:
        x = self._labels(node) if self._holds_dates(node) else self._value(node)
        if isinstance(x, Labels):
            at = [position_of(level, x.levels) for level in wanted]
            if absent := [label(level) for level, found in zip(wanted, at, strict=True) if found < 0]:
                finding = f"{x.name} is compared with {listing(absent, quote=True)}, which it never is."
                self.notes.append(Doubt(finding, "absent_level", columns=x.name))
            return truth(np.isin(x.codes, at))
        numerals = as_numbers([{"true": 1, "false": 0}.get(str(level).casefold(), level) for level in wanted])
        if np.isnan(numerals).any():
            raise ValueError(f"{readable(spelt(node))} holds numbers, but is compared with text.")
        return _logical(np.isin(x.value, numerals), x)

    def _holds_dates(self, node: ast.expr) -> bool:
        if (name := column_of(node)) is None:
            return False
        return bool(self.memory.states.setdefault(node, {}).setdefault("dates", self.frame[name].dtype.kind == "M"))

    def _ranked(self, node: ast.expr, other: ast.expr) -> Number:
        """One side of < or >: a number, or a position in an ordered Categorical if the other side names a level."""
        for column, level in ((node, other), (other, node)):
            if not (isinstance(level, ast.Name) and TEXT.fullmatch(level.id)):
                continue
            declared = self.memory.declared.get(column_of(column) or "")
            if declared is None or not declared.ordered:
                raise ValueError("< and > compare labels only in an ordered Categorical. Write x %in% c('a', 'b').")
            self.memory.ranked.add(column_of(column))
            order = declared.categories.tolist()
            x = self._labels(column).arranged(order)
            self.notes += factors.text_order_notes(x.name, order)
            return Number(np.asarray(x.codes if node is column else x.position(decoded(level.id)), float))
        return self._number(node)


def column_of(node: ast.expr) -> str | None:
    """The column that a node is, if it is one."""
    return decoded(node.id) if isinstance(node, ast.Name) and COLUMN.fullmatch(node.id) else None


def stepwise_columns(node: ast.AST) -> set[str]:
    """The columns that pass through a step somewhere in a tree."""
    inside: list[ast.expr] = []
    match node:
        case ast.Compare() | ast.UnaryOp(op=ast.Not() | ast.Invert()):
            inside = [node]
        case ast.BinOp(op=ast.Mod() | ast.FloorDiv() | ast.BitAnd() | ast.BitOr()):
            inside = [node]
        case ast.Call(func=ast.Name(id=name), args=[first, *rest]):
            degrees = [*rest[2:3], *(keyword.value for keyword in node.keywords if keyword.arg == "degree")]
            if (
                name.removeprefix("np.") in (*elementwise.STEPS, *CHOOSERS, "as.integer")
                or (name in FACTOR_MAKERS and not _is_column(first))
                or (name == "bs" and "0" in map(spelt, degrees))
            ):
                inside = [first]
    found = {name for part in inside for name in columns_in(spelt(part))}
    return found.union(*map(stepwise_columns, ast.iter_child_nodes(node)))


@contextmanager
def naming_errors(expression: Expression) -> Iterator[None]:
    """Turn a wrong argument into an error that names the expression."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, LookupError, ArithmeticError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        if keyword := re.search(r"unexpected keyword argument '(\w+)'", reason):
            reason = f"the keyword {keyword[1]}= is not allowed there"
        elif re.search(r"positional argument|multiple values", reason) or isinstance(error, AttributeError):
            reason = "it has too many or too few arguments"
        raise InputError(f"Cannot compute {readable(expression.expr)!r}: {reason}.") from None


def _is_column(node: ast.expr) -> bool:
    """Whether a node is a column, bare or wrapped as a factor."""
    if isinstance(node, ast.Call) and spelt(node.func) in FACTOR_MAKERS and node.args:
        return _is_column(node.args[0])
    return column_of(node) is not None


def _logical(outcome: Array, *operands: Number) -> Number:
    """0 or 1, but undefined where an operand is, as with ``log(x) > 0`` for a negative x."""
    for operand in operands:
        outcome = np.where(np.isnan(operand.value), np.nan, outcome)
    return truth(outcome)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
