"""The test of proportional odds by robust Wald statistics (Stiger, Barnhart and Williamson 1999)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import floats
from mle_reference.errors import Doubt, InputError, listing
from mle_reference.families.gee.arrays import MAX_PARAMETERS, GeeArrays
from mle_reference.families.gee.estimate import estimate
from mle_reference.formulas.design import Factor
from mle_reference.numerics.matrices import triangular_factor


def proportional_odds(
    arrays: GeeArrays, terms: Sequence[str], factors: Mapping[str, Sequence[Factor]], options: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[str]]:
    """See `GeeFit.test_proportional_odds`. ``terms`` names the term of each column, and ``factors`` says what it is of.

    An interaction's margins are made nominal with it, or its test would depend on reference levels and origins.
    """
    if arrays.categories < 3 or not terms:
        raise InputError("A test of proportional odds needs three or more categories and a term with a common effect.")
    columns = {term: [j for j, other in enumerate(terms) if other == term] for term in terms}
    margins = {term: [j for j, other in enumerate(terms) if {*factors[other]} < {*factors[term]}] for term in columns}
    if len(columns) > 1:
        columns["all terms"], margins["all terms"] = list(range(len(terms))), []
    settings = {**options, "cov": "robust" if options["cov"] == "model" else options["cov"]}
    rows = [_equal_at_all_thresholds(arrays, columns[term], margins[term], settings) for term in columns]
    table = pd.DataFrame(rows, pd.Index(list(columns), name="term"), ["statistic", "df", "p"])
    untested = table.index[table["p"].isna()]
    note = (
        f"There is no test of proportional odds for {listing(untested)}: with nominal effects the thresholds cross, "
        "an effect is unbounded, or the clusters are too few for so many parameters. Merge sparse categories."
    )
    return table, [Doubt(note)] if len(untested) else []


def _equal_at_all_thresholds(
    arrays: GeeArrays, tested: list[int], margins: list[int], options: dict[str, Any]
) -> tuple[float, int, float]:
    """Fit again with both sets of columns nominal, and test that each of the first has one coefficient throughout."""
    m, freed = arrays.categories - 1, margins + tested
    df = len(tested) * (m - 1)
    untested = (np.nan, df, np.nan)
    nominal = np.hstack([arrays.nominal, arrays.design[:, freed]])
    larger = replace(arrays, design=floats(np.delete(arrays.design, freed, axis=1)), nominal=nominal)
    if larger.width > MAX_PARAMETERS:
        return untested
    found = estimate(larger, tuple(map(str, range(larger.width))), None, options, lambda names, rows: [])
    own = slice(larger.width - len(tested) * m, None)
    if not found.at_top or not np.isfinite(found.errors[own]).all():
        return untested
    differences = np.kron(np.eye(len(tested)), np.diff(np.eye(m), axis=0))
    gaps, axes = differences @ found.values[own], differences @ found.axes[own]
    # With the gaps' axes as Q R, the statistic is |R'⁻¹ gaps|², which does not square their condition.
    scale = np.linalg.norm(axes, axis=1)
    triangle = triangular_factor((axes / scale[:, None]).T)
    if len(triangle) < df or not np.abs(np.diag(triangle)).min() > 1e-10:
        return untested
    statistic = float(np.sum(np.linalg.solve(triangle.T, gaps / scale) ** 2))
    if found.df_inference is None:
        return statistic, df, float(special.chdtrc(df, statistic))
    return statistic, df, float(special.fdtrc(df, found.df_inference, statistic / df))
