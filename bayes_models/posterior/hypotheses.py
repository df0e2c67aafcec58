"""The posterior probability of a statement about the parameters, such as ``a > b`` or ``0.9 < exp(a) < 1.1``."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_models.posterior.draws import Draws
from bayes_models.posterior.summaries import winsorised
from bayes_models.stack import chain_diagnostics
from mle_reference.arrays import Array, tail_probability
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, Note, listing
from mle_reference.results.equations import combination_text, constraints, numbered
from mle_reference.results.noted import with_notes
from mle_reference.results.terms import term_names

_FUNCTIONS: dict[str, np.ufunc] = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs}
_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_ORDERS = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal}
_POINT = Note(
    "An equation has no probability under a continuous prior, so only its difference is given.",
    "point_hypothesis",
    advice="Ask for a range, as in '-0.1 < a - b < 0.1', or use ``bm.bayes_factor``.",
)
_MEANING = Note("The estimate is left minus right or, if one side is a constant, the other side.", "meaning")


class _Statement(NamedTuple):
    """``values`` and ``holds`` are by draw."""

    text: str
    values: Array | None  # None for several statements at once
    holds: Array | None  # None for an equation


def hypothesis_table(spec: Spec, record: Draws, hypothesis: Any, level: float) -> pd.DataFrame:
    """See `Posterior.hypothesis`."""
    tail = tail_probability(level)
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if not (isinstance(texts, list | tuple | pd.Index) and len(texts) and all(isinstance(t, str) for t in texts)):
        statements = _linear(spec, record, hypothesis)
    else:
        statements = [statement for text in texts for statement in _statements(spec, record, text)]
    table = pd.DataFrame(
        [(*_summary(statement.values, tail), *_probability(statement, record.shape)) for statement in statements],
        pd.Index([statement.text for statement in statements], name="hypothesis"),
        ["estimate", "se", "lower", "upper", "probability", "mcse"],
    )
    has_equation = any(statement.holds is None for statement in statements)
    return with_notes(table, [_MEANING, _POINT] if has_equation else [_MEANING])


def _summary(values: Array | None, tail: float) -> Array:
    if values is None:
        return np.full(4, np.nan)
    median, lower, upper = np.quantile(values, [0.5, tail, 1 - tail])
    return np.array([median, winsorised(values).std(ddof=min(1, len(values) - 1)), lower, upper])


def _probability(statement: _Statement, shape: tuple[int, int]) -> tuple[float, float]:
    """Where all draws agree, the error is the share of one effective draw."""
    if statement.holds is None:
        return np.nan, np.nan
    if statement.holds.any() and not statement.holds.all():
        return statement.holds.mean(), chain_diagnostics(1.0 * statement.holds.reshape(shape))[0]
    effective = np.nan if statement.values is None else chain_diagnostics(statement.values.reshape(shape))[2]
    return statement.holds.mean(), 1 / np.fmin(effective, statement.holds.size)


def _linear(spec: Spec, record: Draws, hypothesis: Any) -> list[_Statement]:
    """A term's contrasts, weights by name, or a matrix."""
    return [
        _Statement(f"{combination_text(row, spec.param_names)} = {target:g}", record.params @ row, None)
        for row, target in zip(*constraints(spec, hypothesis, 0), strict=True)
    ]


def _statements(spec: Spec, record: Draws, text: str) -> Iterator[_Statement]:
    terms = {term: at for term, at in term_names(spec).items() if term not in record.names}
    if text in terms:
        yield from _linear(spec, record, text)
        return
    names = [*record.names, *terms]
    code = numbered(spec, text, names, (*_FUNCTIONS, "and", "or"))
    for number in map(int, re.findall(r"p(\d+)", code)):
        if len(members := terms.get(names[number], ())) > 1:
            choices = listing(spec.param_names[i] for i in members)
            raise InputError(f"The term {names[number]} has several coefficients. Name one of {choices}.")
    columns = [*record.pooled.T, *(record.params[:, at[0]] for at in terms.values())]
    draws = {f"p{i}": column for i, column in enumerate(columns)}
    code = re.sub(r"(?<![<>=])=(?!=)", "==", code).replace("^", "**").replace("&", " and ")
    try:
        tree = ast.parse(code.strip(), mode="eval").body
        for node in tree.elts if isinstance(tree, ast.Tuple) else [tree]:
            shown = re.sub(r"p(\d+)", lambda found: names[int(found[1])], ast.unparse(node).replace("==", "="))
            values, holds = _evaluated(node, draws)
            if not any(each.ndim for each in (values, holds) if each is not None):
                raise InputError(f"The hypothesis {shown!r} involves no parameter.")
            yield _Statement(shown if isinstance(tree, ast.Tuple) else text, values, holds)
    except (SyntaxError, RecursionError):
        raise InputError(
            f"Cannot read {text!r} as a hypothesis, such as 'a > b', 'a / b > 2', '0.9 < exp(a) < 1.1' or "
            "'a > 0 and b > 0'."
        ) from None


def _evaluated(node: ast.expr, draws: Mapping[str, Array]) -> tuple[Array | None, Array | None]:
    """The ``values`` and ``holds`` of a `_Statement`."""
    match node:
        case ast.BoolOp(op=join, values=parts):
            each: list[Any] = [_evaluated(part, draws)[1] for part in parts]
            if not all(map(np.ndim, each)):  # an equation, or a statement about no parameter
                raise SyntaxError
            return None, (np.all if isinstance(join, ast.And) else np.any)(each, axis=0)
        case ast.Compare(left=left, ops=orders, comparators=others):
            sides = [_finite(side, draws) for side in (left, *others)]
            varying = [side for side in sides if np.ndim(side)] or sides[:1]
            values = reduce(np.subtract, varying) if len(varying) <= 2 else None
            if [type(order) for order in orders] == [ast.Eq]:
                return values, None
            if not all(type(order) in _ORDERS for order in orders):
                raise SyntaxError
            pairs = zip(orders, pairwise(np.broadcast_arrays(*sides)), strict=True)
            return values, np.all([_ORDERS[type(order)](*pair) for order, pair in pairs], axis=0)
    return _finite(node, draws), None


def _finite(node: ast.expr, draws: Mapping[str, Array]) -> Array:
    values = _value(node, draws)
    if (undefined := ~np.isfinite(values)).any():
        raise InputError(
            f"A side of the hypothesis is not finite in {np.mean(undefined):.1%} of the draws, as when the logarithm "
            "of a negative number is taken."
        )
    return values


def _value(node: ast.expr, draws: Mapping[str, Array]) -> Array:
    match node:
        case ast.Name(id=name) if name in draws:
            return draws[name]
        case ast.Constant(value=int(number) | float(number)):
            return np.array(number, float)
        case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_value(operand, draws))
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_value(left, draws), _value(right, draws))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument, draws))
    raise SyntaxError
