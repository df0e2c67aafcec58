"""A regression's rows as arrays, with their clusters and weights."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_models.algebra import Array, Tensor


@dataclass(frozen=True)
class Rows:
    """Each array has a first axis of rows."""

    z: Array  # the columns of the random effects, the outer level's first
    cluster: Array  # numbers the innermost clusters
    weights: Array
    data: Mapping[str, Array]  # the response and the covariates, by their keys in the built graph
    loads: Mapping[int, Tensor] = field(default_factory=dict)  # stand for columns of z that depend on the parameters
    unit: float = 1.0  # a moderate step of η

    @property
    def columns(self) -> list[Tensor]:
        """What each effect is multiplied by: an array, or one of the ``loads``."""
        return [self.loads.get(j, column) for j, column in enumerate(self.z.T)]

    def take(self, which: Array) -> "Rows":
        """Some of the rows, without ``loads``."""
        taken = {identity: column[which] for identity, column in self._columns().items()}
        data = {key: taken[id(column)] for key, column in self.data.items()}
        return Rows(self.z[which], self.cluster[which], self.weights[which], data, unit=self.unit)

    def collapsed(self) -> "Rows":
        """Equal rows of a cluster as one row with their weights added, in the order of the clusters."""
        pattern = self._patterns(self.cluster)
        rows = replace(self.take(np.unique(pattern, return_index=True)[1]), weights=np.bincount(pattern, self.weights))
        return rows.take(np.argsort(rows.cluster, kind="stable"))

    def distinct_clusters(self, weights: Array) -> tuple["Rows", Array]:
        """One of each set of equal clusters, renumbered, and the set's total weight."""
        pattern = self._patterns(self.weights)
        members = np.split(pattern[np.lexsort([pattern, self.cluster])], np.cumsum(np.bincount(self.cluster))[:-1])
        kinds = pd.factorize(np.array([own.tobytes() for own in members], object))[0]
        rows = self.take(np.isin(self.cluster, np.unique(kinds, return_index=True)[1]))
        return replace(rows, cluster=kinds[rows.cluster]), np.bincount(kinds, weights)

    def _patterns(self, further: Array) -> Array:
        """A number for each row, the same for rows that are equal in their data and in a ``further`` column."""
        table = pd.DataFrame(np.column_stack([self.z, further, *self._columns().values()]))
        return table.groupby(list(table.columns), sort=False).ngroup().to_numpy()

    def _columns(self) -> dict[int, Array]:
        """Each array of ``data`` once, since several counts may share one design."""
        return {id(column): column for column in self.data.values()}
