"""A row's log-probability under each variant, with its derivatives by the row's *arguments*.

The arguments are, in this order: each log μ_j; each own √τ_j, if the counts have their own factors; the shared √τ; and
the logit of the zeros, if they are modelled. A root may take either sign, so that τ = 0 is an ordinary point.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mle_reference.arrays import Array, floats, quiet
from mle_reference.families.pig import kernels, negative_binomial
from mle_reference.families.pig.arrays import CountArrays
from mle_reference.families.pig.own import integrate_rows
from mle_reference.families.pig.probability import log_complement, log_probability, row_terms


class Jet(NamedTuple):
    value: Array  # (rows,)
    first: Array  # (arguments, rows)
    second: Array  # (arguments, arguments, rows)

    def through(self, k: int, slope: Array, bend: Array | float) -> None:
        """The chain rule, in place: argument k is a function, with these two derivatives, of a new one."""
        self.second[k] *= slope
        self.second[:, k] *= slope
        self.second[k, k] += self.first[k] * bend
        self.first[k] *= slope


def row_jet(arrays: CountArrays, counts: Array, arguments: Array) -> Jet:
    """``arrays`` says which variant it is. ``arguments`` is (arguments, rows), with −inf for a missing count's mean."""
    width = counts.shape[1]
    eta = floats(arguments[:width].T)
    if arrays.own:
        return _own_factors(counts, eta, arguments[width : 2 * width], arguments[2 * width])
    factor = _gamma_factor if arrays.gamma else _shared_factor
    jet = factor(counts, eta, arguments[width])
    if arrays.zero is None:
        return jet
    is_zero, logit = counts[:, 0] == 0, arguments[-1]
    if arrays.hurdle:
        return _hurdle(jet, factor(0 * counts, eta, arguments[width]), is_zero, logit)
    return _inflated(jet, is_zero, logit)


@quiet
def pointwise(arrays: CountArrays, params: Array, shift: Array | float = 0.0) -> Array:
    """Each row's log-probability, before its weight. ``shift`` is what random effects add to log μ."""
    eta = np.where(arrays.observed, arrays.log_means(params) + np.reshape(shift, (-1, 1)), -np.inf)
    counts, means, taus = arrays.counts, np.exp(eta), arrays.taus(params)
    if arrays.own:
        return own_integrals(counts, means, params[arrays.at.own], taus)[0]
    values = log_probability(counts, means, taus, eta)
    if arrays.zero is None:
        return values
    is_zero, logit = counts[:, 0] == 0, arrays.zero.matrix @ params[arrays.at.zero]
    if arrays.hurdle:
        values = np.where(is_zero, logit, values - log_complement(log_probability(0 * counts, means, taus, eta)))
    else:
        values = np.where(is_zero, np.logaddexp(logit, values), values)
    return values + special.log_expit(-logit)


def own_integrals(counts: Array, means: Array, own: Array, taus: Array) -> tuple[Array, Array]:
    """log P and E[v | y] for counts with their own factors. A missing count has a count and a mean of 0."""
    rows, width = counts.shape
    out, first, none = np.empty((rows, 2)), np.empty((rows, 2 * width + 1)), np.empty((rows, 0, 0))
    integrate_rows(floats(counts), floats(means), floats(np.maximum(own, 0)), np.sqrt(taus), out, first, none)
    return out[:, 0], out[:, 1]


def _shared_factor(counts: Array, eta: Array, root: Array) -> Jet:
    width = counts.shape[1]
    (value, d_t, d_tt, d_at, between, _), (shares, scores, within) = row_terms(counts, np.exp(eta), root**2, eta)
    second = np.empty((width + 1, width + 1, len(counts)))
    second[:width, :width] = between * shares * shares[:, None]
    second[range(width), range(width)] = within
    second[:width, width] = second[width, :width] = d_at * shares
    second[width, width] = d_tt
    jet = Jet(value + kernels.split_constants(counts) if width > 1 else value, np.vstack([scores, d_t]), second)
    jet.through(width, 2 * root, 2.0)
    return jet


def _gamma_factor(counts: Array, eta: Array, root: Array) -> Jet:
    d = negative_binomial.derivatives(counts[:, 0], np.exp(eta[:, 0]), root**2)
    jet = Jet(d.value, np.array([d.a, d.t]), np.array([[d.aa, d.at], [d.at, d.tt]]))
    jet.through(1, 2 * root, 2.0)
    return jet


def _own_factors(counts: Array, eta: Array, own_roots: Array, root: Array) -> Jet:
    rows, width = counts.shape
    size = 2 * width + 1
    out, first, lower = np.empty((rows, 2)), np.empty((rows, size)), np.empty((rows, size, size))
    integrate_rows(counts, np.exp(eta), floats(own_roots[:, 0] ** 2), floats(root), out, first, lower)
    second = np.moveaxis(lower + np.tril(lower, -1).swapaxes(1, 2), 0, -1).copy()
    jet = Jet(out[:, 0], first.T.copy(), second)
    for j in range(width):
        jet.through(width + j, 2 * own_roots[j], 2.0)
    return jet


def _inflated(count: Jet, is_zero: Array, logit: Array) -> Jet:
    """P(0) = ν + (1 − ν)p(0), and P(y) = (1 − ν)p(y)."""
    # The chances, given the row, that it is an extra zero and that it is an ordinary count.
    extra = np.where(is_zero, special.expit(logit - count.value), 0.0)
    ordinary = np.where(is_zero, special.expit(count.value - logit), 1.0)
    doubt = extra * ordinary
    mixed = Jet(
        np.where(is_zero, np.logaddexp(logit, count.value), count.value),
        ordinary * count.first,
        ordinary * count.second + doubt * count.first * count.first[:, None],
    )
    return _with_logit(mixed, logit, extra, doubt, -doubt * count.first)


def _hurdle(count: Jet, zero: Jet, is_zero: Array, logit: Array) -> Jet:
    """P(0) = ν, and P(y) = (1 − ν)p(y)/(1 − p(0))."""
    odds = 1 / np.expm1(-zero.value)  # of p(0)
    pull = odds * zero.first
    truncated = Jet(
        np.where(is_zero, logit, count.value - log_complement(zero.value)),
        np.where(is_zero, 0.0, count.first + pull),
        np.where(is_zero, 0.0, count.second + odds * zero.second + pull * (pull + zero.first)[:, None]),
    )
    return _with_logit(truncated, logit, is_zero, 0.0, 0.0)


def _with_logit(jet: Jet, logit: Array, slope: Array, bend: Array | float, crossed: Array | float) -> Jet:
    """Add the logit as the last argument, given the jet's derivatives by it, and multiply by 1 − ν."""
    nu, rest, size = special.expit(logit), special.expit(-logit), len(jet.first)
    second = np.empty((size + 1, size + 1, len(logit)))
    second[:size, :size], second[size, size] = jet.second, bend - nu * rest
    second[:size, size] = second[size, :size] = crossed
    return Jet(jet.value + special.log_expit(-logit), np.vstack([jet.first, slope - nu]), second)
