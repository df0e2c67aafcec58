"""The test of proportional odds by robust Wald statistics (Stiger, Barnhart and Williamson 1999)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import floats
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import Doubt, InputError, Note, listing
from mle_reference.families.gee.arrays import MAX_PARAMETERS, GeeArrays
from mle_reference.families.gee.estimate import estimate
from mle_reference.formulas.design import Factor
from mle_reference.numerics.inference import ASYMPTOTIC
from mle_reference.numerics.sandwich import default_sandwich
from mle_reference.results.hypotheses import wald


def proportional_odds(
    arrays: GeeArrays, terms: Sequence[str], factors: Mapping[str, Sequence[Factor]], fitted: Estimate
) -> tuple[pd.DataFrame, list[Note]]:
    """See `GeeFit.test_proportional_odds`. ``terms`` names the term of each column, and ``factors`` says what it is of.

    An interaction's margins are made nominal with it, or its test would depend on reference levels and origins.
    """
    if arrays.categories < 3 or not terms:
        raise InputError("A test of proportional odds needs three or more categories and a term with a common effect.")
    columns = {term: [j for j, other in enumerate(terms) if other == term] for term in terms}
    margins = {term: [j for j, other in enumerate(terms) if {*factors[other]} < {*factors[term]}] for term in columns}
    if len(columns) > 1:
        columns["all terms"] = list(range(len(terms)))
        margins["all terms"] = []
    options = dict(fitted.options)
    asymptotic = fitted.inference == ASYMPTOTIC
    if options["cov"] == "model":
        options["cov"] = default_sandwich(fitted.inference)
    rows = [_equal_at_all_thresholds(arrays, columns[term], margins[term], options, asymptotic) for term in columns]
    table = pd.DataFrame(rows, pd.Index(list(columns), name="term"), ["statistic", "df", "df_denominator", "p"])
    if asymptotic or np.isinf(table["df_denominator"]).any():
        del table["df_denominator"]
    untested = table.index[table["p"].isna()]
    note = Doubt(
        f"There is no test of proportional odds for {listing(untested)}: with nominal effects the thresholds cross, "
        "an effect is unbounded, or the clusters are too few for so many parameters.",
        "no_test",
        advice="Merge sparse categories.",
    )
    return table, [note] if len(untested) else []


def _equal_at_all_thresholds(
    arrays: GeeArrays, tested: list[int], margins: list[int], options: dict[str, Any], asymptotic: bool
) -> tuple[float, int, float, float]:
    """Fit again with both sets of columns nominal, and test that each of the first has one coefficient throughout."""
    m = arrays.categories - 1
    freed = margins + tested
    df = len(tested) * (m - 1)
    untested = (np.nan, df, np.nan, np.nan)
    nominal = np.hstack([arrays.nominal, arrays.design[:, freed]])
    larger = replace(arrays, design=floats(np.delete(arrays.design, freed, axis=1)), nominal=nominal)
    if larger.width > MAX_PARAMETERS:
        return untested
    found = estimate(larger, tuple(map(str, range(larger.width))), None, options)
    own = slice(larger.width - len(tested) * m, None)
    if not found.at_supremum or not np.isfinite(found.errors[own]).all():
        return untested
    differences = np.zeros((df, larger.width))
    differences[:, own] = np.kron(np.eye(len(tested)), np.diff(np.eye(m), axis=0))
    inference = (None if asymptotic else found.sandwich_inference()) or found.wald_inference()
    try:
        test = wald(found, inference, differences, np.zeros(df))
    except InputError:
        return untested
    return (test.statistic, df, test.df_denominator, test.pvalue) if test.df == df else untested
