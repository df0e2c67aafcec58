"""P-values and intervals that hold for a whole family of comparisons."""

from functools import lru_cache

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import counted

ADJUSTMENTS = {
    "tukey": "P-values and intervals are Tukey's",
    "holm": "P-values are Holm's and intervals Bonferroni's",
    "bonferroni": "P-values and intervals are Bonferroni's",
    "none": "P-values and intervals are not adjusted",
}


def tested(
    found: Estimate, table: pd.DataFrame, pairs: Array, outcomes: int, ratio: bool, adjust: str, level: float
) -> tuple[pd.DataFrame, list[str]]:
    """A table of differences, whose rows run over (groups, pairs, outcomes), with its tests and its note.

    The pairs of one group and one outcome are a family. With ``ratio`` the differences are then exponentiated.
    """
    estimate, se = table["estimate"].to_numpy(), table["se"].to_numpy()
    ratios = (estimate / se).reshape(-1, len(pairs), outcomes)
    p, reach = np.empty_like(ratios), np.empty_like(ratios)
    for group, outcome in np.ndindex(len(ratios), outcomes):
        family = np.s_[group, :, outcome]
        p[family], reach[family] = _adjusted(found, ratios[family], pairs, adjust, level)
    lower, upper = estimate - reach.ravel() * se, estimate + reach.ravel() * se
    if ratio:
        estimate, se, lower, upper = np.exp(estimate), np.exp(estimate) * se, np.exp(lower), np.exp(upper)
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    test = {"z": ratios.ravel()} if found.df_inference is None else {"t": ratios.ravel(), "df": found.df_inference}
    note = f"{ADJUSTMENTS[adjust]}, in each family of {counted(len(pairs), 'comparison')}."
    return pd.DataFrame({**columns, **test, "p": p.ravel()}, table.index), [note]


def _adjusted(found: Estimate, ratios: Array, pairs: Array, adjust: str, level: float) -> tuple[Array, float]:
    """The p-values of one family's z or t, and how many standard errors its intervals reach.

    ``pairs`` holds the two means of each comparison. One whose ratio is NaN is no member of the family.
    """
    raw, members = found.two_sided(ratios), ~np.isnan(ratios)
    count = int(members.sum())
    if adjust == "none" or count < 2:
        return raw, found.critical(level)
    bonferroni, reach = np.minimum(count * raw, 1), found.critical(1 - (1 - level) / count)
    if adjust == "bonferroni":
        return bonferroni, reach
    if adjust == "holm":
        order, holm = np.argsort(raw)[:count], raw.copy()  # NaN sorts last
        holm[order] = np.minimum(np.maximum.accumulate(raw[order] * np.arange(count, 0, -1)), 1)
        return holm, reach
    from scipy.stats import studentized_range

    means = len(np.unique(pairs[members]))
    df = found.df_inference or np.inf
    tukey, ceiling = raw.copy(), np.minimum(raw * means * (means - 1) / 2, 1)
    tukey[members] = studentized_range.sf(np.sqrt(2) * np.abs(ratios[members]), means, df)
    # SciPy takes the tail as 1 less an integral, which loses a tiny one. That far out, Bonferroni's bound is close.
    tukey = np.where(ceiling < 1e-10, ceiling, np.clip(tukey, raw, ceiling))
    return tukey, _tukey_reach(level, means, df)


@lru_cache
def _tukey_reach(level: float, means: int, df: float) -> float:
    from scipy.stats import studentized_range

    return float(studentized_range.ppf(level, means, df) / np.sqrt(2))
