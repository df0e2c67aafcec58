"""Which columns may be mismeasured, replicates or instruments, given the formula."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, Note, listing, refuse_misleading
from mle_reference.formulas.parse import Terms, columns_in, readable, term_list, token
from mle_reference.tables.columns import is_text, label, numbers, take
from mle_reference.tables.factors import check_text


def plain_numbers(terms: Terms, table: pd.DataFrame) -> list[str]:
    """The covariates that could be mismeasured: numeric columns that are a term as they stand."""
    bare = {str(term) for term in term_list(terms.code)}
    present = take(table, [name for name in terms.covariates if token(name) in bare and name in table.columns])
    return [name for name in present.columns if not is_text(present[name]) and present[name].dtype != bool]


def require_linear(terms: Terms, table: pd.DataFrame, ways: Mapping[str, str]) -> None:
    """Refuse a mismeasured covariate that is no number, or that is not a term as it stands."""
    codes = [":".join(factor.expr for factor in term.factors) for term in term_list(terms.code)]
    for name, way in ways.items():
        for code in [*codes, *(f"offset({offset})" for offset in terms.offsets)]:
            if name in columns_in(code) and code != token(name):
                raise InputError(
                    f"The term {readable(code)} transforms the mismeasured {name} or interacts with it. Its error is "
                    "then no longer additive and independent of the true value, and this correction does not hold. "
                    f"Use {name} as it stands, or make a new column and state the error on that scale."
                )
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
