"""Which columns may be mismeasured, replicates or instruments, given the formula."""

import ast
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, Note, listing, refuse_misleading
from mle_reference.formulas.parse import Terms, columns_in, term_list, token
from mle_reference.formulas.vocabulary import SCALINGS
from mle_reference.tables.columns import is_text, label, numbers, take
from mle_reference.tables.factors import check_text


def plain_numbers(terms: Terms, table: pd.DataFrame) -> list[str]:
    """The covariates that could be mismeasured: numeric columns that are a term as they stand."""
    bare = {str(term) for term in term_list(terms.code)}
    present = take(table, [name for name in terms.covariates if token(name) in bare and name in table.columns])
    return [name for name in present.columns if not is_text(present[name]) and present[name].dtype != bool]


def require_linear(terms: Terms, columns: Collection[str]) -> None:
    """Refuse a term that is not linear in the mismeasured ``columns`` together, and an offset that has one."""
    for name in (name for offset in terms.offsets for name in columns_in(offset)):
        if name in columns:
            raise InputError(f"The mismeasured {name} cannot be in an offset. Make it a term, with a slope of its own.")
    tokens = set(map(token, columns))
    for term in term_list(terms.code):
        if sum(_degree(factor.tree, tokens) for factor in term.factors) > 1:
            names = listing(name for name in columns_in(str(term)) if name in columns)
            raise InputError(
                f"The term {term.name} is not linear in the mismeasured {names}. Given the readings the linear "
                "predictor is then not normal, and this correction needs it to be. A mismeasured covariate may be "
                "rescaled, and may interact with exact ones. If the error is additive on the transformed scale, make "
                "that a column, and state its error."
            )


def _degree(node: ast.AST, tokens: Collection[str]) -> float:
    """Of an expression, as a polynomial in some columns. Any other function of them has an infinite one."""
    match node:
        case ast.Name(id=name):
            return float(name in tokens)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=inside):
            return _degree(inside, tokens)
        case ast.Call(func=ast.Name(id=name), args=[inside, *_]) if name in ("I", "as.numeric", *SCALINGS):
            return _degree(inside, tokens)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return max(_degree(left, tokens), _degree(right, tokens))
        case ast.BinOp(left, ast.Mult(), right):
            return _degree(left, tokens) + _degree(right, tokens)
        case ast.BinOp(left, ast.Div(), right) if not _degree(right, tokens):
            return _degree(left, tokens)
    return np.inf if any(_degree(child, tokens) for child in ast.iter_child_nodes(node)) else 0.0


def is_plain(terms: Terms, columns: Collection[str]) -> bool:
    """Whether each of some columns enters only as a term of its own, as it stands."""
    codes = map(str, term_list(terms.code))
    return all(code == token(name) for code in codes for name in columns_in(code) if name in columns)


def require_plain(terms: Terms, columns: Collection[str]) -> None:
    """For an estimator that knows one slope for each mismeasured covariate."""
    require_linear(terms, columns)
    if changed := [name for name in columns if not is_plain(terms, [name])]:
        raise InputError(
            f"This estimator takes the mismeasured {changed[0]} only as it stands, with no rescaling or interaction. "
            "To rescale it, make a new column and state the error on that scale."
        )


def require_numbers(table: pd.DataFrame, ways: Mapping[str, str]) -> None:
    """Refuse a mismeasured covariate that holds labels."""
    for name, way in ways.items():
        if way != "replicates" and (is_text(table[name]) or table[name].dtype == bool):
            check_text(table[name])  # a few words among numbers are named with their rows
            raise InputError(
                f"{name} holds labels such as {listing(table[name].unique()[:3], quote=True)}, and a "
                "misclassified factor does not have classical error. If it is a measurement, convert it to numbers."
            )


def require_measurement(name: str, readings: Array) -> None:
    """Refuse a covariate whose readings take two values.

    A true 0 can only be read too high, and a true 1 too low, so the error is correlated with the true value. The
    correction for classical error then overshoots (Aigner 1973).
    """
    if len(values := pd.unique(readings[~np.isnan(readings)])) == 2:
        finding = (
            f"{name} is read as only two values, {listing(map(label, sorted(values)))}. An error in it is a "
            "misclassification, which is not independent of the true value, so this correction would overshoot."
        )
        advice = f"State no error for {name}, or use a method that takes its sensitivity and specificity."
        refuse_misleading(Doubt(finding, "misclassified", advice=advice, columns=name, severity="error"))


def require_apart(columns: Sequence[str], instruments: Sequence[str], repeated: Mapping[str, Sequence[str]]) -> None:
    """Refuse a column that has two roles: in the formula's ``columns``, as an instrument or as a reading."""
    readings = [name for names in repeated.values() for name in names]
    for name in instruments:
        if name in (*columns, *readings, *repeated):
            raise InputError(
                f"The model is not identified: the instrument {name} is also in the formula or among the replicates. "
                "An instrument must be related to the response only through the true value."
            )
    for name in readings:
        if name in columns or readings.count(name) > 1 or (name in repeated and name not in repeated[name]):
            raise InputError(f"The replicate {name} is also used as another variable. Give each column one role.")


def require_own_columns(validation: Mapping[str, str], others: Collection[str]) -> None:
    """Refuse a column of true values that has another role too."""
    for name, column in validation.items():
        if column in others or list(validation.values()).count(column) > 1:
            raise InputError(
                f"{column} holds the true values of {name}, and is also used as another variable. Give each column "
                "one role."
            )


def shadowed(table: pd.DataFrame, kept: Array, name: str, readings: Sequence[str], mean: Array) -> list[Note]:
    """A note if the table has a column of its own under the name that stands for the ``mean`` of some readings."""
    if name not in table.columns:
        return []
    own = take(table, [name])[name][kept]
    if not is_text(own) and np.allclose(numbers(own), mean, atol=0):
        return []
    return [
        Note(
            f"{name} stands for the mean of {listing(readings)}; the table's own column {name} is not used.",
            "shadowed_column",
            advice="If it is a reading too, list it in ``replicates=``.",
            columns=[name, *readings],
        )
    ]
