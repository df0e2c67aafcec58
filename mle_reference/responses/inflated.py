"""Extra zeros for any response: P(0) = ν + (1 − ν)p(0), and P(y) = (1 − ν)p(y).

A zero's log-probability is not concave in the linear predictor.
"""

import math

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.compiled import kernel
from mle_reference.responses.cells import visit
from mle_reference.responses.zeros import ZeroCells, ZeroRows


class InflatedCells(ZeroCells):
    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        own = visit(self.inner, len(self.direction) - 1, start, shift, bool(seconds.shape[1]))
        _inflate(self.table[start : start + len(shift)], *own, firsts, seconds)

    def along(self, shift: Array) -> tuple[Array, Array]:
        """A zero's chance of being ordinary has the derivatives ``first`` and ``second`` along the direction."""
        (own_logs, own), zeros = self.inner.along(shift), np.flatnonzero(self.is_zero)
        logs = own_logs + self.table[:, 2]
        table = np.zeros((3, len(self.direction), len(shift)))
        table[:, :-1], table[0, -1] = own, -self.table[:, 3]
        own, log_odds = own[..., zeros], own_logs[zeros] - self.logit[zeros]
        ordinary, extra = special.expit(log_odds), special.expit(-log_odds)
        slope, curvature = self.direction[:-1] @ own[:2]
        first = ordinary * extra * slope
        second = first * slope * (extra - ordinary) + ordinary * extra * curvature
        logs[zeros] = np.logaddexp(own_logs[zeros], self.logit[zeros]) + self.table[zeros, 2]
        own[2] = ordinary * own[2] + 2 * first * own[1] + second * own[0]
        own[1] = ordinary * own[1] + first * own[0]
        own[0] *= ordinary
        table[:, :-1, zeros] = own
        table[:, -1, zeros] += [extra, -first, -second]
        return logs, table


@kernel()
def _inflate(table: Array, own_firsts: Array, own_seconds: Array, firsts: Array, seconds: Array) -> None:
    """A zero has log(p(0) + e^logit) + log(1 − ν). Its derivatives hold its chances of being ordinary and extra."""
    size = own_firsts.shape[1] - 1
    pairs = own_seconds.shape[1]
    nodes = firsts.shape[2]
    ordinary, uncertainty = np.empty(nodes), np.empty(nodes)  # the first chance, and the product of the two
    for i in range(len(table)):
        is_zero, logit, log_rest, nu, spread = table[i, 0], table[i, 1], table[i, 2], table[i, 3], table[i, 4]
        for q in range(nodes):
            value, ordinary[q], extra = own_firsts[i, 0, q], 1.0, 0.0
            if is_zero:
                odds = math.exp(-abs(value - logit))
                larger = 1 / (1 + odds)
                ordinary[q], extra = (odds * larger, larger) if value < logit else (larger, odds * larger)
                value = max(value, logit) - math.log(larger)
            firsts[i, 0, q] = value + log_rest
            firsts[i, size + 1, q] = extra - nu
            uncertainty[q] = ordinary[q] * extra
        for a in range(size):
            for q in range(nodes):
                firsts[i, 1 + a, q] = ordinary[q] * own_firsts[i, 1 + a, q]
        if not pairs:
            continue
        for a in range(size):
            for b in range(a + 1):
                k = a * (a + 1) // 2 + b
                for q in range(nodes):
                    product = own_firsts[i, 1 + a, q] * own_firsts[i, 1 + b, q]
                    seconds[i, k, q] = ordinary[q] * own_seconds[i, k, q] + uncertainty[q] * product
            for q in range(nodes):
                seconds[i, pairs + a, q] = -uncertainty[q] * own_firsts[i, 1 + a, q]
        for q in range(nodes):
            seconds[i, pairs + size, q] = uncertainty[q] - spread


class Inflated(ZeroRows):
    """A `Response`."""

    def at(self, x: Array) -> InflatedCells:
        return InflatedCells(*self.parts(x))
