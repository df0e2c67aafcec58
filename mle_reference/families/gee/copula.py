"""Correlated ordinal responses with given margins, through a Gaussian copula.

A working correlation need not be that of any distribution, so it cannot be simulated from. Instead each row gets a
standard normal score, correlated within its cluster, and is cut at its own cumulative probabilities. The
``dependence`` is one correlation (of neighbours under AR(1), else of any two rows), or a matrix over the times.
"""

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.errors import InputError
from mle_reference.families.gee.arrays import GeeArrays, GeeCovariates, Panel
from mle_reference.families.gee.predict import bounds_of
from mle_reference.families.gee.search import independent_fit
from mle_reference.families.gee.structures import TABLES
from mle_reference.numerics.links import link_named

_TERMS = 40
_MOST = 0.99


def stated(arrays: GeeArrays, value: object) -> Array:
    """A user's correlation, checked, or what `estimate` gave for a table with the same times."""
    if isinstance(value, np.ndarray) and value.shape == (arrays.time_count,) * 2:
        return value
    value = float(value) if isinstance(value, np.ndarray) and not value.ndim else value
    least = _least(arrays)
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= 1:
        raise InputError(
            f"latent_correlation must be a number from {least:.3g} to 1 for these clusters, not {value!r}."
        )
    return np.array(float(value))


def estimate(arrays: GeeArrays) -> Array:
    """The copula's correlation, by the method of moments at the independent fit.

    With e a row's expected normal score given its category, Mehler's formula gives E[e_j e_l] = Σ_n ρⁿ a_jn a_ln, where
    a_n is e's coefficient on the nth normalised Hermite polynomial. The sums over pairs are matched.
    """
    panel = Panel.of(arrays)
    if panel.sizes.max() == 1:
        return np.array(0.0)
    x = independent_fit(panel, None, 1e-4, 100)[0].x
    cuts = np.clip(special.ndtri(panel.link.cdf(np.maximum.accumulate(panel.bounds(x), axis=1))), -7, 7)
    density = np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
    cells = np.diff(special.ndtr(cuts), prepend=0, append=1)
    scores = -np.diff(density, prepend=0, append=0) / np.maximum(cells, 1e-13)
    weights = 1.0 if arrays.strata is None else panel.scale  # a survey's pairs stand for the population's
    observed = _pair_sums(panel, arrays.structure, weights * scores[np.arange(len(cuts)), panel.codes])
    terms = [np.zeros_like(observed)]
    older = np.zeros_like(cuts)
    hermite = np.diff(scores) * density
    for n in range(1, _TERMS + 1):
        terms.append(_pair_sums(panel, arrays.structure, weights * hermite.sum(axis=1) / np.sqrt(n)))
        older, hermite = hermite, (cuts * hermite - np.sqrt(n - 1) * older) / np.sqrt(n)
    low = np.full_like(observed, -_MOST if observed.ndim else _MOST * _least(arrays))
    high = np.full_like(observed, _MOST)
    for _ in range(30):
        middle = (low + high) / 2
        under = np.polynomial.polynomial.polyval(middle, np.array(terms), tensor=False) < observed
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    result = np.where(terms[1] > 0, low, 0.0)
    if not result.ndim:
        return result
    np.fill_diagonal(result, 1.0)
    values, vectors = np.linalg.eigh(result)
    result = vectors * np.maximum(values, 1 - _MOST) @ vectors.T
    return result / np.sqrt(np.outer(np.diag(result), np.diag(result)))


def draw(arrays: GeeArrays, params: Array, dependence: Array, rng: np.random.Generator) -> Array:
    """Each row's category."""
    cluster = arrays.cluster
    if dependence.ndim:
        whole = rng.standard_normal((len(arrays.cluster_weights), len(dependence))) @ np.linalg.cholesky(dependence).T
        z = whole[cluster, arrays.time]
    elif arrays.structure == "ar1":
        z = _autoregress(arrays, float(dependence), rng.standard_normal(len(cluster)))
    else:
        noise, sizes = rng.standard_normal(len(cluster)), np.bincount(cluster)
        mean = np.bincount(cluster, noise) / sizes
        shared = np.sqrt(np.maximum(1 + (sizes - 1) * dependence, 0)) * mean
        z = np.sqrt(1 - dependence) * (noise - mean[cluster]) + shared[cluster]
    latent = link_named(arrays.link).quantile(special.ndtr(z))
    bounds = bounds_of(GeeCovariates(arrays.design, arrays.nominal, arrays.offset), params)
    return (latent[:, None] > bounds).sum(axis=1)


def _least(arrays: GeeArrays) -> float:
    return -1.0 if arrays.structure == "ar1" else -1 / max(int(np.bincount(arrays.cluster).max()) - 1, 1)


def _pair_sums(panel: Panel, structure: str, values: Array) -> Array:
    """Σ v_j v_l over the pairs of rows that share a correlation."""
    values = values * np.sqrt(panel.row_weights)
    cluster = panel.cluster
    if structure == "ar1":
        return np.array((values[1:] * values[:-1])[(np.diff(panel.times) == 1) & (np.diff(cluster) == 0)].sum())
    if structure in TABLES:
        wide = np.zeros((len(panel.sizes), panel.time_count))
        wide[cluster, panel.times] = values
        return wide.T @ wide
    return np.array(np.sum(np.bincount(cluster, values) ** 2 - np.bincount(cluster, values**2)) / 2)


def _autoregress(arrays: GeeArrays, rho: float, noise: Array) -> Array:
    """z_j = ρ^lag z_(j−1) + fresh noise, for all clusters at once by doubling the reach of each pass."""
    order = np.lexsort((arrays.time, arrays.cluster))
    follows = np.diff(arrays.cluster[order], prepend=-1) == 0
    carry = np.where(follows, rho ** np.abs(np.diff(arrays.time[order], prepend=0)), 0.0)
    z, reach = np.sqrt(1 - carry**2) * noise, 1
    while carry.any():
        z[reach:] += carry[reach:] * z[:-reach]
        carry[reach:] = carry[reach:] * carry[:-reach]
        reach *= 2
    return z[np.argsort(order)]
