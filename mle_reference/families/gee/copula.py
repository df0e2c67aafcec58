"""Correlated ordinal responses with given margins, through a Gaussian copula.

A working correlation need not be that of any distribution, so it cannot be simulated from. Instead each row gets a
standard normal score, correlated within its cluster, and is cut at its own cumulative probabilities. The
``dependence`` is one correlation (of neighbours under AR(1), else of any two rows), or a matrix over the times.
"""

import numpy as np
from scipy import linalg, special

from mle_reference.arrays import Array
from mle_reference.errors import InputError
from mle_reference.families.gee.arrays import GeeArrays, Panel
from mle_reference.families.gee.correlation import pair_products
from mle_reference.families.gee.predict import bounds_of
from mle_reference.families.gee.search import independent_fit
from mle_reference.numerics.links import link_named

_TERMS = 40  # of Mehler's series
_STRONGEST = 0.99  # an estimated correlation stays within this, so that its matrix has a Cholesky factor
_FARTHEST_CUT = 7.0  # beyond this a normal tail is under 1e-12, and differences of probabilities are rounding


def stated(arrays: GeeArrays, value: object) -> Array:
    """A user's correlation, checked, or what `estimate` gave for a table with the same times."""
    if isinstance(value, np.ndarray) and value.shape == (arrays.time_count,) * 2:
        return value
    value = float(value) if isinstance(value, np.ndarray) and not value.ndim else value
    least = _least_correlation(arrays)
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
    below = panel.link.cdf(np.maximum.accumulate(panel.bounds(x), axis=1))
    cuts = np.clip(special.ndtri(below), -_FARTHEST_CUT, _FARTHEST_CUT)
    density = np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
    cells = np.diff(special.ndtr(cuts), prepend=0, append=1)
    scores = -np.diff(density, prepend=0, append=0) / np.maximum(cells, 1e-13)
    weights = 1.0 if arrays.strata is None else panel.scale  # a survey's pairs stand for the population's

    def pair_sums(values: Array) -> Array:
        return pair_products(panel, arrays.structure, (weights * values)[:, None]).squeeze()

    observed = pair_sums(scores[np.arange(len(cuts)), panel.codes])
    terms = [np.zeros_like(observed)]
    # The polynomials at each cut, by their recurrence, times the density and the jump of e there.
    previous, hermite = np.zeros_like(cuts), np.diff(scores) * density
    for n in range(1, _TERMS + 1):
        terms.append(pair_sums(hermite.sum(axis=1) / np.sqrt(n)))
        previous, hermite = hermite, (cuts * hermite - np.sqrt(n - 1) * previous) / np.sqrt(n)
    low = np.full_like(observed, -_STRONGEST if observed.ndim else _STRONGEST * _least_correlation(arrays))
    high = np.full_like(observed, _STRONGEST)
    for _ in range(30):  # bisection, for all correlations at once
        middle = (low + high) / 2
        under = np.polynomial.polynomial.polyval(middle, np.array(terms), tensor=False) < observed
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    result = np.where(terms[1] > 0, low, 0.0)
    if not result.ndim:
        return result
    np.fill_diagonal(result, 1.0)
    values, vectors = np.linalg.eigh(result)
    result = vectors * np.maximum(values, 1 - _STRONGEST) @ vectors.T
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
    return (latent[:, None] > bounds_of(arrays, params)).sum(axis=1)


def _least_correlation(arrays: GeeArrays) -> float:
    return -1.0 if arrays.structure == "ar1" else -1 / max(int(np.bincount(arrays.cluster).max()) - 1, 1)


def _autoregress(arrays: GeeArrays, rho: float, noise: Array) -> Array:
    """z_j = ρ^lag z_(j−1) + fresh noise, which for all clusters at once is one bidiagonal system."""
    order = np.lexsort((arrays.time, arrays.cluster))
    follows = np.diff(arrays.cluster[order], prepend=-1) == 0
    carry = np.where(follows, rho ** np.abs(np.diff(arrays.time[order], prepend=0)), 0.0)
    bands = [np.ones(len(carry)), -np.roll(carry, -1)]
    return linalg.solve_banded((1, 0), bands, np.sqrt(1 - carry**2) * noise)[np.argsort(order)]
