"""P-values and intervals that hold for a whole family of comparisons."""

from itertools import product
from math import comb

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, tail_probability
from mle_reference.errors import Note, counted
from mle_reference.numerics.inference import critical, two_sided
from mle_reference.numerics.ranges import range_quantile, range_tail
from mle_reference.results.delta import Linearised
from mle_reference.results.differences import CountDifference

Compared = tuple[pd.DataFrame, list[Note]]

ADJUSTMENTS = {
    "tukey": "P-values and intervals are Tukey's",
    "holm": "P-values are Holm's and intervals Bonferroni's",
    "bonferroni": "P-values and intervals are Bonferroni's",
    "none": "P-values and intervals are not adjusted",
}


def adjusted_table(
    estimate: Array,
    spread: Linearised,
    index: pd.Index,
    pairs: Array,
    of_counts: CountDifference | None,
    adjust: str,
    level: float,
) -> Compared:
    """A table of differences, whose rows run over (pairs, outcomes), with its tests and its note.

    ``pairs`` has each one's group and its two means. The pairs of one group and one outcome are a family.
    Differences ``of_counts`` have their shares' ``spread``.
    """
    tail_probability(level)
    se, df, inference = spread.se, spread.df, spread.inference
    t = np.abs(inference.t_values(spread.loadings, estimate))
    p, t_critical = np.empty((2, len(estimate)))
    rows = np.arange(len(estimate)).reshape(len(pairs), -1)
    sizes = set()
    for group, outcome in product(np.unique(pairs[:, 0]), range(rows.shape[1])):
        family, means = rows[pairs[:, 0] == group, outcome], pairs[pairs[:, 0] == group, 1:]
        p[family], t_critical[family] = _adjusted(t[family], df[family], means, adjust, level)
        sizes.add(_size(means[~np.isnan(p[family])], adjust))
    below, above = (np.where(np.isfinite(se), each, np.nan) for each in inference.reach_at(spread.loadings, t_critical))
    lower, upper = of_counts.limits(t_critical) if of_counts else (estimate - below, estimate + above)
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    ratios = estimate / spread.errors
    test = {"z": ratios} if inference.freedom is None else {"t": ratios, "df": df}
    least, most = min(sizes - {0}, default=0), max(sizes)
    size = counted(most, "comparison") if least == most else f"{least:,} to {most:,} comparisons"
    note = Note(f"{ADJUSTMENTS[adjust]}, in each family of {size}.", "adjustment")
    return pd.DataFrame({**columns, **test, "p": p}, index), [note]


def _size(members: Array, adjust: str) -> int:
    """How many comparisons a family is adjusted for. Tukey's covers all pairs of its means, shown or not."""
    return comb(len(np.unique(members)), 2) if adjust == "tukey" else len(members)


def _adjusted(t: Array, df: Array, pairs: Array, adjust: str, level: float) -> tuple[Array, Array]:
    """One family's adjusted p-values, and the critical values of its intervals.

    ``pairs`` holds the two means of each comparison. One whose p-value is NaN is no member of the family.
    """
    raw = two_sided(df, t)
    members, t_critical = ~np.isnan(raw), critical(df, level)
    count = int(members.sum())
    if adjust == "none" or count < 2:
        return raw, t_critical
    if adjust == "tukey":
        means, tukey = len(np.unique(pairs[members])), raw.copy()
        tukey[members] = range_tail(np.sqrt(2) * t[members], means, df[members])
        distinct, where = np.unique(df[members], return_inverse=True)
        t_critical[members] = range_quantile(1 - level, means, distinct)[where] / np.sqrt(2)
        return np.clip(tukey, raw, np.minimum(raw * comb(means, 2), 1)), t_critical
    p = count * raw
    if adjust == "holm":
        order = np.argsort(raw)[:count]  # NaN sorts last
        p[order] = np.maximum.accumulate(raw[order] * np.arange(count, 0, -1))
    return np.minimum(p, 1), critical(df, 1 - (1 - level) / count)
