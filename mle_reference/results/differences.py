"""Intervals for a difference of two means that are uncertain by a common factor, as those of clustered counts are.

The difference is a share of the means' total, and that total is lognormal. A symmetric interval would fall short on the
side away from 0, and would hold 0 however sure the share is. So the ends are the least and the greatest product on the
ellipse that spans the intervals of the share and of the log total, and the test is the share's.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.results.delta import Linearised

_ANGLES = np.linspace(0, 2 * np.pi, 721)[:, None]


def with_totals(quantity: Quantity) -> Quantity:
    """The quantity whose values are the differences, and then their totals."""
    assert quantity.with_total is not None
    return replace(quantity, function=quantity.with_total, by_table=tuple(map(with_totals, quantity.by_table)))


def table(quantity: Quantity, values: Array, both: Linearised, level: float) -> pd.DataFrame:
    """From the ``values`` of `with_totals`, and ``both`` to first order."""
    (difference, total), (of_difference, of_total), se = values, np.split(both.loadings, 2), np.split(both.se, 2)[0]
    of_log = np.nan_to_num(of_total / total[:, None])
    # The share is kept in the difference's units, as its product with the estimated total.
    share, log = (Linearised(both.inference, own, se) for own in (of_difference - difference[:, None] * of_log, of_log))
    one, other = (both.inference.rooted(each.loadings) for each in (share, log))
    correlation = np.nan_to_num(np.sum(one * other, axis=1) / (share.errors * log.errors)).clip(-1, 1)
    shares = difference + np.cos(_ANGLES) * share.reach(level)[0]
    products = shares * np.exp(np.cos(_ANGLES - np.arccos(correlation)) * log.reach(level)[0])
    df = share.df if both.inference.shows_df else None
    found = quantity.tabulate(difference, se, products.min(axis=0), products.max(axis=0), df)
    return found if quantity.null is None else found.assign(p=share.pvalues(difference))
