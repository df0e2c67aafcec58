"""Factors whose levels have a meaning only within those of others, as blocks have within places.

Their combinations that do not occur are no empty cells: they do not exist, and no average takes them in.
"""

from collections.abc import Collection, Mapping, Sequence
from itertools import permutations

import numpy as np
import pandas as pd

from mle_reference.arrays import Array


def nesting(values: Mapping[str, Array | pd.Series], terms: Sequence[Collection[str]]) -> dict[str, tuple[str, ...]]:
    """For each nested factor, all that it lies in. Outer factors come first.

    As in emmeans, a factor is nested if each of its levels occurs with one level of another, or if the formula has it
    only together with another, as in ``place / block``. The latter matters only where a combination is lacking.
    """
    codes = {name: pd.factorize(column)[0] for name, column in values.items()}
    counts = {name: int(own.max()) + 1 for name, own in codes.items()}
    outers: dict[str, list[str]] = {name: [] for name in codes}
    for inner, outer in permutations(codes, 2):
        with_inner, with_outer = ({i for i, term in enumerate(terms) if name in term} for name in (inner, outer))
        written = bool(with_inner) and with_inner < with_outer
        if written or counts[inner] > counts[outer] > 1:
            occurring = len(pd.unique(codes[inner] * counts[outer] + codes[outer]))
            if occurring > counts[outer] and (
                occurring == counts[inner] or (written and occurring < counts[inner] * counts[outer])
            ):
                outers[inner].append(outer)
    for middle, inner in permutations(codes, 2):
        if middle in outers[inner]:
            outers[inner] += [name for name in outers[middle] if name not in (inner, *outers[inner])]
    return {name: tuple(outers[name]) for name in sorted(outers, key=lambda name: len(outers[name])) if outers[name]}


def combinations_of(positions: Mapping[str, Array], weights: Array) -> tuple[pd.DataFrame, Array]:
    """The combinations of the rows' positions among some levels that occur, and their weights. −1 is no level."""
    chosen = np.all([own >= 0 for own in positions.values()], axis=0)
    totals = pd.Series(weights[chosen]).groupby([own[chosen] for own in positions.values()]).sum()
    return totals.index.to_frame(index=False).set_axis(list(positions), axis=1), totals.to_numpy()
