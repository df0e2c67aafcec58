"""A linear hypothesis, as a user writes it, to a matrix with a column for each parameter."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from mle_reference.arrays import Array
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, unknown
from mle_reference.results.terms import term_names, type_three


def constraints(spec: Spec, hypothesis: Any, value: Any) -> tuple[Array, Array]:
    """L and its target, from names, equations, terms, a table or a matrix."""
    names = list(spec.param_names)
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and not isinstance(hypothesis[0], str | int | float):
        hypothesis, value = hypothesis
    if isinstance(hypothesis, dict | pd.Series):
        hypothesis = pd.DataFrame([hypothesis])
    if isinstance(hypothesis, pd.DataFrame):
        for name in hypothesis.columns:
            _require_parameter(spec, name)
        hypothesis = hypothesis.reindex(columns=names).fillna(0)
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple | pd.Index) and len(texts) and all(isinstance(text, str) for text in texts):
        matrix, target = map(np.concatenate, zip(*(_equations(spec, text) for text in texts), strict=True))
    else:
        try:
            matrix = np.atleast_2d(np.asarray(hypothesis, dtype=float))
        except (TypeError, ValueError):
            raise InputError("A hypothesis is names, equations or a matrix with a column for each parameter.") from None
        target = np.zeros(len(matrix))
    if matrix.shape[1:] != (len(names),) or not np.isfinite(matrix).all():
        raise InputError(f"L needs a finite column for each of the {len(names)} parameters.")
    values = np.ravel(value)
    if values.dtype.kind not in "iuf" or len(values) not in (1, len(matrix)) or not np.isfinite(values).all():
        raise InputError(f"value must be a number, or a value for each row of the hypothesis, not {value!r}.")
    return matrix, target + values


def _require_parameter(spec: Spec, name: str) -> None:
    if name in spec.aliased:
        raise InputError(f"The hypothesis is not estimable: {name} is aliased and was set aside.")
    if name not in spec.param_names:
        raise unknown("parameter", name, dict.fromkeys([*spec.param_names, *term_names(spec)]))


def _equations(spec: Spec, text: str) -> tuple[Array, Array]:
    names, terms = spec.param_names, term_names(spec)
    if text in terms and text not in names:
        matrix = type_three(spec)[text].matrix
        if not len(matrix):
            raise InputError(f"The hypothesis is not estimable: every contrast of {text} needs an empty cell.")
        return matrix, np.zeros(len(matrix))
    code = numbered(spec, text.replace("==", "="), names)
    try:
        parsed = LinearConstraints.from_spec(code, [f"p{i}" for i in range(len(names))])
    except (FormulaicError, ValueError, RuntimeError, ZeroDivisionError):
        raise InputError(f"Cannot read {text!r} as linear equations, such as 'a = 2 * b, c = 0'.") from None
    return np.asarray(parsed.constraint_matrix, float), np.asarray(parsed.constraint_values, float)


def numbered(spec: Spec, text: str, names: Sequence[str], words: Sequence[str] = ()) -> str:
    """The text with p0, p1, … in the place of the ``names``. It may hold those, numbers, signs and the ``words``."""
    known = "|".join(map(re.escape, sorted([*names, *spec.aliased], key=len, reverse=True)))

    def swap(match: re.Match[str]) -> str:
        if match["number"]:
            return np.format_float_positional(float(match["number"]), trim="-")
        if match["name"] in names:
            return f" p{names.index(match['name'])} "
        if match[0] not in words:
            _require_parameter(spec, match["name"] or match[0])
        return match[0]

    number = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    return re.sub(rf"`?(?P<name>{known})`?(?![\w.\[:])|(?P<number>{number})|[^\s=<>&^+*/(),-]+", swap, text)


def combination_text(row: Array, names: Sequence[str]) -> str:
    """A row of L as ``a - 2 * b``."""
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.6g} * '}{name}"
        for weight, name in zip(row, names, strict=True)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ") or "0"
