"""What follows from a row's probabilities, worked out without them, at a cost that ignores the number of categories."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.rowwise import Function, Linear, Response
from mle_reference.families.ordinal.arrays import RatingArrays
from mle_reference.numerics.links import Link, link_named
from mle_reference.regression.predict import Shift
from mle_reference.responses.thresholds import location_and_cuts
from mle_reference.results.medians import Median

_RUNS = 100  # of thresholds, each of which two nodes stand for in a mean
_SECANT_STEPS = 7


@dataclass(frozen=True, eq=False)
class CommonThresholds:
    """The `Shortcuts` of a cumulative model without nominal effects, for some rows."""

    arrays: RatingArrays  # of the fitted rows
    rows: RatingArrays
    shift: Shift
    positions: Array  # of the categories, among those that are declared

    def merged(self, starts: Array, labels: pd.Index) -> Quantity:
        cuts = np.searchsorted(self.positions, starts[1:]) - 1

        def cells(location: Array, variance: Array, thresholds: Array, log_scale: Array) -> Array:
            return np.maximum(self._cells(location, variance, thresholds, log_scale), 0)

        return replace(
            self._quantity(cells, lambda params: self._thresholds(params)[cuts]), columns=labels, scale="logit"
        )

    def mean(self, values: Array) -> Quantity:
        """The lowest value, plus each step times the chance of lying above it. That is smooth in the threshold."""
        values = values[self.positions]
        rule = self._rule(np.diff(values))

        def mean(location: Array, variance: Array, nodes: Array, log_scale: Array, reached: Array) -> Array:
            return values[0] + np.einsum("ij,ij->i", self._cells(location, variance, nodes, log_scale), reached)

        reached = Linear.common(lambda params: np.cumsum(np.append(0, rule(params)[1])))
        return self._quantity(mean, lambda params: rule(params)[0], reached)

    def median(self, values: Array) -> Quantity:
        def middle(location: Array, variance: Array, zero: Array, log_scale: Array) -> Array:
            scale = np.exp(log_scale)
            return (location - zero)[:, 0] + scale[:, 0] * _median_error(self._link, (np.sqrt(variance) / scale)[:, 0])

        position = self._quantity(middle, lambda params: np.zeros(1))
        return Median(position, self._thresholds, values[self.positions]).quantity()

    def around(self, params: Array, lowest: Array, highest: Array) -> Array:
        """(rows, 3): the chances of lying below each row's own range of categories, in it, and above it."""
        parts = self.arrays.implied(params)
        mean, variance = self.shift.mean_and_variance(params, {})
        ends = np.r_[-np.inf, parts.thresholds, np.inf][np.column_stack([lowest, highest + 1])]
        location = self.rows.x @ parts.coefficients + self.rows.offset + mean
        return self._cells(location[:, None], variance[:, None], ends, (self.rows.scale @ parts.scale)[:, None])

    @property
    def _link(self) -> Link:
        return link_named(self.arrays.link)

    @cached_property
    def _at(self) -> tuple[Array, Array]:
        parts = self.arrays.split(np.arange(len(self.arrays.names)))
        return parts.coefficients, parts.scale

    def _thresholds(self, params: Array) -> Array:
        return self.arrays.implied(params).thresholds

    def _cells(self, location: Array, variance: Array, cuts: Array, log_scale: Array) -> Array:
        scale = np.exp(log_scale)
        return self._link.averaged((cuts - location) / scale, (np.sqrt(variance) / scale)[:, 0])

    def _quantity(self, response: Response, cuts: Function, *further: Linear) -> Quantity:
        rows, (beta, tau) = self.rows, self._at
        predictors = location_and_cuts(rows.x, rows.offset, beta, rows.nominal, lambda params: cuts(params)[None])
        predictors += [Linear.of(rows.scale, lambda params: params[tau]), *further]
        return self.shift.quantity(response, predictors, None, "identity")

    def _rule(self, steps: Array) -> Callable[[Array], tuple[Array, Array]]:
        """Nodes and weights that sum a smooth function of the thresholds as the ``steps`` do."""
        if len(steps) <= 2 * _RUNS or not ((steps > 0).all() or (steps < 0).all()):
            return lambda params: (self._thresholds(params), steps)
        rough = special.logit(np.arange(1, len(steps) + 1) / (len(steps) + 1))
        shares = np.cumsum(np.bincount(self.arrays.codes, minlength=len(steps) + 1)[:-1] + 0.5)
        rough += special.logit(shares / (shares[-1] + shares[0]))
        starts = np.unique(np.searchsorted(rough, np.linspace(rough[0], rough[-1], _RUNS)))
        return lambda params: _two_point_rules(self._thresholds(params), steps, starts)


def _two_point_rules(points: Array, weights: Array, starts: Array) -> tuple[Array, Array]:
    """For each run of weighted points, Gauss's two, which have the same first four moments."""
    total = np.add.reduceat(weights, starts)
    mean = np.add.reduceat(weights * points, starts) / total
    apart = points - mean.repeat(np.diff(starts, append=len(points)))
    squares = weights * apart * apart
    variance = np.add.reduceat(squares, starts) / total + 1e-20
    lean = np.add.reduceat(squares * apart, starts) / total / (2 * variance)
    half = np.sqrt(variance + lean**2)
    sides = np.array([-1.0, 1.0])
    nodes = (mean + lean)[:, None] + half[:, None] * sides
    shares = (1 - (lean / half)[:, None] * sides) / 2
    return nodes.ravel(), (total[:, None] * shares).ravel()


def _median_error(link: Link, sd: Array) -> Array:
    """The median of the latent error plus a normal effect. It lies near the error's own."""
    if link.symmetric or not sd.any():
        return link.quantile(np.full(len(sd), 0.5))
    sd, kinds = np.unique(sd, return_inverse=True)
    median = link.quantile(np.full(len(sd), 0.5))
    for _ in range(_SECANT_STEPS):
        below, between, _ = link.averaged(median[:, None] + [0, 1e-4], sd).T
        median = median + (0.5 - below) * 1e-4 / between
    return median[kinds]
