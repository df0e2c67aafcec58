"""Population-averaged probabilities of any rows, as functions of the user's parameters."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.rowwise import Rowwise
from mle_reference.families.gee.arrays import GeeCovariates
from mle_reference.numerics.links import Link
from mle_reference.responses.thresholds import location_and_cuts, warning_of_crossing
from mle_reference.tables.factors import Ordered


def bounds_of(rows: GeeCovariates, params: Array) -> Array:
    """(rows, K − 1): γ_k − x'β − w'α_k − offset."""
    q, r = rows.design.shape[1], rows.nominal.shape[1]
    m = (len(params) - q) // (1 + r)
    common = (rows.design @ params[m : m + q] + rows.offset)[:, None]
    return params[:m] - common - rows.nominal @ params[m + q :].reshape(r, m)


def probabilities(link: Link, rows: GeeCovariates, categories: Ordered) -> Rowwise:
    """(rows, declared categories)."""
    m, q = categories.count - 1, rows.design.shape[1]

    def by_cut(params: Array) -> Array:
        return np.concatenate([params[:m], params[m + q :]]).reshape(-1, m)

    def response(location: Array, variance: Array, cuts: Array) -> Array:
        return categories.widen(link.cells(np.maximum.accumulate(cuts, axis=1) - location))

    checked = warning_of_crossing(by_cut, rows.nominal, lambda params: 1.0)
    predictors = location_and_cuts(rows.design, rows.offset, np.arange(m, m + q), rows.nominal, checked)
    return Rowwise.of(response, predictors, len(rows.offset))
