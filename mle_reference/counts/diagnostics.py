"""The checks around the fit: the counts' correlation and dispersion, collinearity and residuals."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array
from mle_reference.counts.arrays import CountArrays
from mle_reference.counts.law import Law
from mle_reference.counts.problem import problem_of
from mle_reference.latent.search import Settings
from mle_reference.numerics.matrices import independent_columns
from mle_reference.regression.estimate import MAXITER, Request, highest_maximum


def _moments(arrays: CountArrays, which: tuple[int, ...]) -> tuple[float, Array, Array]:
    """The number of rows that have these counts, their means, and their covariance with divisor n."""
    seen = arrays.observed[:, which].all(axis=1)
    counts, w = arrays.counts[:, which][seen], arrays.weights[seen]
    n = w.sum()
    means = w @ counts / n
    return n, means, (counts - means).T * w @ (counts - means) / n


def _pairs(arrays: CountArrays) -> dict[str, tuple[int, ...]]:
    names = arrays.responses
    return {f"{names[j]}, {names[k]}": (j, k) for j, k in combinations(range(len(names)), 2)}


def correlation_tests(arrays: CountArrays) -> pd.DataFrame:
    """Pearson's r for each pair of counts, with its t test."""
    rows = {}
    for name, pair in _pairs(arrays).items():
        n, _, moments = _moments(arrays, pair)
        r = np.clip(moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1]), -1, 1)
        t = r * np.sqrt((n - 2) / (1 - r**2))
        rows[name] = (r, t, max(round(n) - 2, 0), 2 * special.stdtr(n - 2, -abs(t)))
    return pd.DataFrame(list(rows.values()), list(rows), ["r", "t", "df", "p"])


def dispersion_tests(arrays: CountArrays) -> pd.DataFrame:
    """Fisher's index for each count and Loukas and Kemp's (1986) for each pair, against Poisson counts."""
    rows = {}
    for j, name in enumerate(arrays.responses):
        n, means, moments = _moments(arrays, (j,))
        rows[name] = (n * moments[0, 0] / means[0], round(n) - 1)
    for name, pair in _pairs(arrays).items():
        n, (first, second), moments = _moments(arrays, pair)
        shared = moments[0, 1] ** 2
        index = n * (second * moments[0, 0] - 2 * shared + first * moments[1, 1]) / (first * second - shared)
        # No bivariate Poisson has a covariance above the geometric mean of its means, and the index then has no sense.
        rows[name] = (index if first * second > shared else np.nan, max(round(2 * n) - 3, 0))
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df"])
    return table.assign(p=special.chdtrc(table["df"], table["statistic"]))


def variance_inflation(arrays: CountArrays) -> pd.DataFrame:
    """1/(1 − R²) for each column of each response's design, given its other columns and a constant."""
    result = {}
    for j, response in enumerate(arrays.responses):
        one = arrays.only(j)
        design, w = one.designs[0], one.weights
        kept = independent_columns(np.column_stack([np.ones(len(design)), design]), True)[0][1:] - 1
        centred = (design[:, kept] - w @ design[:, kept] / w.sum()) * np.sqrt(w)[:, None]
        inverse = np.linalg.inv(np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r"))
        result[response] = pd.Series(np.sum(inverse**2, axis=1), [one.columns[0][k] for k in kept], float)
    return pd.concat(result, axis=1, sort=False)


def without_slopes(arrays: CountArrays) -> CountArrays:
    """The null model: the offsets, and an intercept for each response whose terms can give a constant."""
    ones = np.ones((len(arrays.counts), 1))
    constant = [
        len(independent_columns(np.hstack([ones, design])[seen], True)[0]) == design.shape[1]
        for design, seen in zip(arrays.designs, arrays.observed.T, strict=True)
    ]
    designs = tuple(ones[:, : int(has)] for has in constant)
    return replace(arrays, designs=designs, columns=tuple(("Intercept",) * has for has in constant))


def maximum_loglike(arrays: CountArrays, settings: Settings) -> float:
    """The maximum of any variant, or NaN if the search fails."""
    best = highest_maximum(problem_of(arrays), Request(replace(settings, method="newton", maxiter=MAXITER)))
    return best.value if best.reached else np.nan


def variance_ratios(arrays: CountArrays, params: Array) -> Array:
    """The determinant of each row's covariance over that of Poisson counts with the same means."""
    law = Law.fitted(arrays, params)
    if len(arrays.responses) == 1:
        return np.where(law.means > 0, law.variance() / law.mean(), 1.0)[:, 0]
    means, shared = law.mean() * arrays.observed, law.shared_spread()
    apart = 1 + (0.0 if law.own is None else law.own) * (1 + shared) * means
    return apart.prod(axis=1) * (1 + np.sum(shared * means / apart, axis=1))


def quantile_residuals(arrays: CountArrays, law: Law, rows: Array, rng: np.random.Generator) -> Array:
    """Dunn and Smyth's (1996) residuals from each count's marginal distribution, for ``rows``, which may repeat."""
    counts = arrays.counts
    mass, above = law.log_mass(counts), law.log_tails(counts)[1]
    below = np.where(counts > 0, law.log_tails(np.maximum(counts - 1, 0))[0], -np.inf)
    share = rng.uniform(size=(len(rows), counts.shape[1]))
    # Each residual comes from its own small tail, so that an outlier stays finite.
    lower = np.logaddexp(below[rows], mass[rows] + np.log(share))
    upper = np.logaddexp(above[rows], mass[rows] + np.log1p(-share))
    residuals = np.where(lower < upper, 1, -1) * special.ndtri_exp(np.minimum(lower, upper))
    return np.where(arrays.observed[rows], residuals, np.nan)


def anderson_darling(values: Array) -> tuple[float, float]:
    """A² against a normal of unknown mean and variance, and its p-value by D'Agostino and Stephens (1986)."""
    n = len(values)
    if n < 8:
        return np.nan, np.nan
    z = np.sort((values - values.mean()) / values.std(ddof=1))
    statistic = float(-n - np.mean((2 * np.arange(n) + 1) * (special.log_ndtr(z) + special.log_ndtr(-z[::-1]))))
    a = min(statistic * (1 + 0.75 / n + 2.25 / n**2), 150)  # the last parabola turns upward beyond this
    if a < 0.2:
        return statistic, float(-np.expm1(-13.436 + 101.14 * a - 223.73 * a**2))
    if a < 0.34:
        return statistic, float(-np.expm1(-8.318 + 42.796 * a - 59.938 * a**2))
    exponent = 0.9177 - 4.279 * a - 1.38 * a**2 if a < 0.6 else 1.2937 - 5.709 * a + 0.0186 * a**2
    return statistic, float(np.exp(exponent))
