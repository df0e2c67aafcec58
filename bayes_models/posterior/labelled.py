"""A quantity's draws as a labelled xarray, which begins with the dimensions chain and draw."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from bayes_models.graphs.names import coordinate, free_name
from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.tables.columns import label

_PAIR = ("first", "second")


def labelled_draws(quantity: Quantity, values: Array, name: str, along: str | None) -> xr.DataArray:
    """``values`` are (chains, draws, rows, ...). With ``along`` the rows are one dimension of that name.

    Otherwise each level of their index is a dimension. Levels that are not crossed share one, as a pair's two do.
    """
    keys = quantity.index.set_names(range(quantity.index.nlevels)).to_frame(index=False)
    titles = [str(title or "row") for title in quantity.index.names]
    axes = {along: coordinate(quantity.index)} if along else {}
    members: dict[str, tuple[str, Array]] = {}
    for span in () if along else _crossed(keys, titles):
        levels = keys.iloc[:, span].drop_duplicates()
        names = titles[span.start : span.stop]
        pair = tuple(names) == _PAIR
        axis = free_name("pair" if pair else ", ".join(names), axes)
        axes[axis] = coordinate(pd.Index(levels.iloc[:, 0]))
        if len(span) > 1:
            axes[axis] = np.array([(" vs " if pair else ", ").join(map(label, key)) for key in levels.to_numpy(object)])
            members |= {own: (axis, coordinate(pd.Index(levels.iloc[:, j]))) for j, own in enumerate(names)}
    if quantity.columns is not None:
        axes[free_name(str(quantity.columns.name or "column"), axes)] = coordinate(quantity.columns)
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1]), **axes}
    drawn = xr.DataArray(values.reshape(*map(len, coords.values())), coords, list(coords))
    drawn = drawn.assign_coords({free_name(own, coords): member for own, member in members.items()})
    return drawn.rename(free_name(name, drawn.coords))


def _crossed(keys: pd.DataFrame, titles: list[str]) -> list[range]:
    """The index's levels in runs, so that the rows are all the combinations of the runs' values, in order."""
    starts, count = [0], keys.shape[1]
    for stop in range(1, count):
        before = pd.MultiIndex.from_frame(keys.iloc[:, :stop]).factorize()[0]
        after = pd.MultiIndex.from_frame(keys.iloc[:, stop:]).factorize()[0]
        shape = before.max(initial=0) + 1, after.max(initial=0) + 1
        whole = math.prod(shape) == len(keys) and (before * shape[1] + after == np.arange(len(keys))).all()
        if whole and tuple(titles[stop - 1 : stop + 1]) != _PAIR:
            starts.append(stop)
    return [range(*ends) for ends in pairwise([*starts, count])]
