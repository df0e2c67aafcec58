"""Intervals for a difference of two means that are uncertain by a common factor, as those of clustered counts are.

The difference is a share of the means' total, and that total is lognormal. A symmetric interval would fall short on the
side away from 0, and would hold 0 however sure the share is. So the ends are the least and the greatest product on the
ellipse that spans the intervals of the share and of the log total, and the test is the share's.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.numerics.inference import two_sided
from mle_reference.results.delta import Linearised

_ANGLES = np.linspace(0, 2 * np.pi, 361)


def with_totals(quantity: Quantity) -> Quantity:
    """The quantity whose values are the differences, and then their totals."""
    assert quantity.with_total is not None
    return replace(quantity, function=quantity.with_total, by_table=tuple(map(with_totals, quantity.by_table)))


class CountDifference(NamedTuple):
    """Its share and its log total, to first order. The share is in the difference's units, and has its ``se``."""

    difference: Array
    share: Linearised
    log_total: Linearised

    @classmethod
    def of(cls, values: Array, both: Linearised) -> "CountDifference":
        """From the ``values`` of `with_totals`, and those to first order."""
        difference, total = values
        of_difference, of_total = np.split(both.loadings, 2)
        of_log = np.nan_to_num(of_total / total[:, None])
        se = np.split(both.se, 2)[0]
        of_share = of_difference - difference[:, None] * of_log
        return cls(difference, Linearised(both.inference, of_share, se), Linearised(both.inference, of_log, se))

    def limits(self, t: Array) -> tuple[Array, Array]:
        """For the shares' critical values. Each log total takes the same tail probability."""
        share, log = self.share, self.log_total
        one, other = (each.inference.rooted(each.loadings) for each in (share, log))
        correlation = np.nan_to_num(np.sum(one * other, axis=1) / (share.errors * log.errors)).clip(-1, 1)
        reach = t * share.errors
        tail = two_sided(share.df, t) / 2
        below = -special.stdtrit(log.df, tail) * log.errors
        above = np.hypot(below, log.inference.upper_excess(log.loadings, tail))
        shares = self.difference + np.outer(np.cos(_ANGLES), reach)
        turns = np.cos(_ANGLES[:, None] - np.arccos(correlation))
        products = shares * np.exp(turns * np.where(turns > 0, above, below))
        return products.min(axis=0), products.max(axis=0)
