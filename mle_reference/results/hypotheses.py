"""Wald and likelihood-ratio tests."""

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from mle_reference.arrays import Array, quiet
from mle_reference.contract.spec import Boundary
from mle_reference.errors import Doubt, InputError, listing, unknown, warn_of
from mle_reference.numerics.covariance import generalised_inverse

if TYPE_CHECKING:
    from mle_reference.results.fit import Fit


@dataclass(frozen=True)
class Test:
    """A test's statistic, its degrees of freedom, its p-value and the distribution that gave it."""

    __test__ = False  # not one of pytest's

    name: str
    statistic: float
    df: float
    pvalue: float
    distribution: str = "chi-square"
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        p = "p < 0.0001" if self.pvalue < 1e-4 else f"p = {self.pvalue:.4f}"
        return " ".join(
            [f"{self.name}: {self.statistic:.3f} on {self.df:g} df, {p} ({self.distribution}).", *self.notes]
        )


@quiet
def wald_test(fit: "Fit", hypothesis: Any, value: Any = 0) -> Test:
    """See `Fit.wald_test`."""
    test = _wald(fit, *_constraints(fit, hypothesis, value))
    warn_of(test.notes)
    return test


@quiet
def term_tests(fit: "Fit") -> pd.DataFrame:
    """See `Fit.wald_test_terms`. A term that cannot be tested has NaN."""
    rows = {}
    for term, members in _terms(fit).items():
        try:
            test = _wald(fit, np.eye(len(fit.params))[members], np.zeros(len(members)))
            rows[term] = (test.statistic, int(test.df), test.pvalue)
        except InputError:
            rows[term] = (np.nan, len(members), np.nan)
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), ["statistic", "df", "p"])


def chi_bar_test(name: str, statistic: float, df: int, on_boundary: int = 0) -> Test:
    """Refer a statistic to chi-square or, where ``on_boundary`` of its parameters are variances, to the mixture."""
    return boundary_test(name, statistic, df, Boundary(on_boundary))


def boundary_test(name: str, statistic: float, df: int, boundary: Boundary) -> Test:
    """Refer a statistic to the mixture of chi-squares that a `Boundary` gives."""
    count, weights, notes = boundary.count, boundary.weights, boundary.notes
    if weights is None:
        weights = tuple(math.comb(count, k) / 2**count for k in range(count + 1))
        if count > 1:
            notes += (
                "With several variances the mixture's weights are approximate; mle.bootstrap gives another test.",
            )
    orders = range(df - count, df + 1)
    tails = [special.chdtrc(order, statistic) if order else float(statistic < 1e-8) for order in orders]
    distribution = f"mixture of chi-squares on {listing(orders)} df" if count else "chi-square"
    return Test(name, statistic, df, float(np.dot(weights, tails)), distribution, notes)


def _terms(fit: "Fit") -> dict[str, list[int]]:
    members: dict[str, list[int]] = {}
    for i, parameter in enumerate(fit.spec.parameters):
        if parameter.term is not None:
            members.setdefault(parameter.term, []).append(i)
    return members


def _wald(fit: "Fit", matrix: Array, target: Array) -> Test:
    errors = fit.bse.to_numpy()
    used = (matrix != 0).any(axis=0)
    if not used.any():
        raise InputError("The hypothesis involves no parameter.")
    if (bad := used & ~np.isfinite(errors)).any():
        raise InputError(f"The hypothesis is not estimable: {listing(fit.params.index[bad])} has no standard error.")
    matrix, gap = matrix[:, used], matrix @ fit.estimate.values - target
    scaled = matrix * np.where(errors[used] > 0, errors[used], 1)
    _, redundant = generalised_inverse(scaled @ scaled.T)
    if (np.abs(redundant.T @ target) > 1e-8 * np.abs(target).max(initial=0)).any():
        raise InputError("The equations of the hypothesis contradict each other.")
    inverse, null = generalised_inverse(matrix @ fit.estimate.covariance.matrix[np.ix_(used, used)] @ matrix.T)
    df, notes = len(matrix) - null.shape[1], []
    if df == 0:
        raise InputError("The hypothesis is not estimable: the covariance gives it no variance.")
    if null.shape[1] > redundant.shape[1]:
        notes.append(Doubt(f"The covariance is singular, so only {df} of the restrictions are tested."))
    statistic = float(gap @ inverse @ gap)
    if fit.df_inference is None:
        return Test("Wald", statistic, df, float(special.chdtrc(df, statistic)), notes=tuple(notes))
    pvalue = float(special.fdtrc(df, fit.df_inference, statistic / df))
    return Test("Wald", statistic, df, pvalue, f"over df, as F({df}, {fit.df_inference:g})", tuple(notes))


def _constraints(fit: "Fit", hypothesis: Any, value: Any) -> tuple[Array, Array]:
    names = list(fit.model.param_names)
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and not isinstance(hypothesis[0], str | int | float):
        hypothesis, value = hypothesis
    if isinstance(hypothesis, dict | pd.Series):
        hypothesis = pd.DataFrame([hypothesis])
    if isinstance(hypothesis, pd.DataFrame):
        for name in hypothesis.columns:
            _require_parameter(fit, name)
        hypothesis = hypothesis.reindex(columns=names).fillna(0)
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple | pd.Index) and len(texts) and all(isinstance(text, str) for text in texts):
        matrix, target = map(np.concatenate, zip(*(_equations(fit, text) for text in texts), strict=True))
    else:
        try:
            matrix = np.atleast_2d(np.asarray(hypothesis, dtype=float))
        except (TypeError, ValueError):
            raise InputError("A hypothesis is names, equations or a matrix with a column for each parameter.") from None
        target = np.zeros(len(matrix))
    if matrix.shape[1:] != (len(names),) or np.size(value) not in (1, len(matrix)) or not np.isfinite(matrix).all():
        raise InputError(f"L needs a finite column for each of the {len(names)} parameters, and a value for each row.")
    return matrix, target + np.ravel(value)


def _require_parameter(fit: "Fit", name: str) -> None:
    if name in fit.spec.aliased:
        raise InputError(f"The hypothesis is not estimable: {name} is aliased and was set aside.")
    if name not in fit.model.param_names:
        raise unknown("parameter", name, dict.fromkeys([*fit.model.param_names, *_terms(fit)]))


def _equations(fit: "Fit", text: str) -> tuple[Array, Array]:
    names, terms = fit.model.param_names, _terms(fit)
    if text in terms and text not in names:
        return np.eye(len(names))[terms[text]], np.zeros(len(terms[text]))
    known = "|".join(map(re.escape, sorted([*names, *fit.spec.aliased], key=len, reverse=True)))

    def swap(match: re.Match[str]) -> str:
        if match["number"]:
            return np.format_float_positional(float(match["number"]), trim="-")
        _require_parameter(fit, match["name"] or match[0])
        return f" p{names.index(match['name'])} "

    lexeme = rf"`?(?P<name>{known})`?(?![\w.\[:])|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|[^\s=+*/(),-]+"
    code = re.sub(lexeme, swap, text.replace("==", "="))
    try:
        parsed = LinearConstraints.from_spec(code, [f"p{i}" for i in range(len(names))])
    except (FormulaicError, ValueError, RuntimeError, ZeroDivisionError):
        raise InputError(f"Cannot read {text!r} as linear equations, such as 'a = 2 * b, c = 0'.") from None
    return np.asarray(parsed.constraint_matrix, float), np.asarray(parsed.constraint_values, float)
