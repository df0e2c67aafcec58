"""The posterior probability of a statement about the parameters, such as ``a > b`` or ``0.9 < exp(a) < 1.1``."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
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


class _Claim(NamedTuple):
    """Both are by draw."""

    text: str
    values: Array | None  # None for several statements at once
    holds: Array | None  # None for an equation


def hypothesis_table(spec: Spec, record: Draws, hypothesis: Any, level: float) -> pd.DataFrame:
    """See `Posterior.hypothesis`."""
    tail = tail_probability(level)
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if not (isinstance(texts, list | tuple | pd.Index) and len(texts) and all(isinstance(t, str) for t in texts)):
        claims = _linear(spec, record, hypothesis)
    else:
        claims = [claim for text in texts for claim in _claims(spec, record, text)]
    table = pd.DataFrame(
        [(*_spread(claim.values, tail), *_chance(claim, record.shape)) for claim in claims],
        pd.Index([claim.text for claim in claims], name="hypothesis"),
        ["estimate", "se", "lower", "upper", "probability", "mcse"],
    )
    return with_notes(table, [_MEANING, *[_POINT] * any(claim.holds is None for claim in claims)])


def _spread(values: Array | None, tail: float) -> Array:
    if values is None:
        return np.full(4, np.nan)
    median, lower, upper = np.quantile(values, [0.5, tail, 1 - tail])
    return np.array([median, winsorised(values).std(ddof=min(1, len(values) - 1)), lower, upper])


def _chance(claim: _Claim, shape: tuple[int, int]) -> tuple[float, float]:
    """Where all draws agree, the error is the share of one effective draw."""
    if claim.holds is None:
        return np.nan, np.nan
    if claim.holds.any() and not claim.holds.all():
        return claim.holds.mean(), chain_diagnostics(1.0 * claim.holds.reshape(shape))[0]
    effective = np.nan if claim.values is None else chain_diagnostics(claim.values.reshape(shape))[2]
    return claim.holds.mean(), 1 / np.fmin(effective, claim.holds.size)


def _linear(spec: Spec, record: Draws, hypothesis: Any) -> list[_Claim]:
    """A term's contrasts, weights by name, or a matrix."""
    return [
        _Claim(f"{combination_text(row, spec.param_names)} = {target:g}", record.params @ row, None)
        for row, target in zip(*constraints(spec, hypothesis, 0), strict=True)
    ]


def _claims(spec: Spec, record: Draws, text: str) -> Iterator[_Claim]:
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
            values, holds = _statement(node, draws)
            if not any(each.ndim for each in (values, holds) if each is not None):
                raise InputError(f"The hypothesis {shown!r} involves no parameter.")
            yield _Claim(shown if isinstance(tree, ast.Tuple) else text, values, holds)
    except (SyntaxError, RecursionError):
        raise InputError(
            f"Cannot read {text!r} as a hypothesis, such as 'a > b', 'a / b > 2', '0.9 < exp(a) < 1.1' or "
            "'a > 0 and b > 0'."
        ) from None


def _statement(node: ast.expr, draws: Mapping[str, Array]) -> tuple[Array | None, Array | None]:
    """The fields of a `_Claim`."""
    match node:
        case ast.BoolOp(op=join, values=parts):
            each = [holds for part in parts if (holds := _statement(part, draws)[1]) is not None and holds.ndim]
            if len(each) < len(parts):
                raise SyntaxError
            return None, (np.all if isinstance(join, ast.And) else np.any)(each, axis=0)
        case ast.Compare(left=left, ops=orders, comparators=others):
            sides = [_finite(side, draws) for side in (left, *others)]
            varying = [side for side in sides if np.ndim(side)] or sides[:1]
            values = varying[0] if len(varying) == 1 else varying[0] - varying[1] if len(varying) == 2 else None
            if [type(order) for order in orders] == [ast.Eq]:
                return values, None
            if not all(type(order) in _ORDERS for order in orders):
                raise SyntaxError
            pairs = zip(orders, pairwise(np.broadcast_arrays(*sides)), strict=True)
            return values, np.all([_ORDERS[type(order)](*pair) for order, pair in pairs], axis=0)
    return _finite(node, draws), None


def _finite(node: ast.expr, draws: Mapping[str, Array]) -> Array:
    if (undefined := ~np.isfinite(values := _value(node, draws))).any():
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
