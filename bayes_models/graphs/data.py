"""The rows of a built graph as `pm.Data`, under the user's labels, so that other rows can take their place."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pymc as pm

from bayes_models.algebra import Array, Tensor
from bayes_models.graphs.names import coordinate, free_name, variable_name
from mle_reference.errors import InputError, listing

Axes = Mapping[str, pd.Index]  # the labels of each axis, by its name


@dataclass(frozen=True)
class Table:
    """Arrays by key, each with a first axis of rows. In the graph each is called ``data[key]``."""

    labels: pd.Index
    columns: Mapping[str, Array]
    axes: Mapping[str, tuple[str, Collection[object]]] = field(default_factory=dict)  # a second axis: name, labels

    def take(self, rows: Array) -> "Table":
        """Some of the rows, by position."""
        return replace(self, labels=self.labels[rows], columns={key: v[rows] for key, v in self.columns.items()})


class Scope:
    """Names for a graph's own variables and dimensions. PyMC has one namespace for those and the parameters."""

    def __init__(self, parameters: Collection[str], responses: Collection[str], columns: Collection[str]) -> None:
        self._parameters = set(map(variable_name, parameters))
        self._variables = self._parameters | set(map(self.response, responses))
        self._columns = set(map(str, columns))
        self.row = self.own("row")

    def response(self, name: str) -> str:
        """The variable for a response column."""
        return free_name(name, self._parameters)

    def own(self, label: str) -> str:
        """A name of our choosing, which gives way to all of the user's."""
        return free_name(label, self._variables | self._columns)

    def axis(self, name: str, labels: Collection[object]) -> str:
        """Add a dimension to the model in context. ``name`` may be a column's, such as a grouping."""
        model, name = pm.modelcontext(None), free_name(name, self._variables)
        if name not in model.coords:
            model.add_coord(name, coordinate(labels if isinstance(labels, pd.Index) else pd.Index(list(labels))))
        return name

    def declare(self, table: Table) -> dict[str, Tensor]:
        """Add the table to the model in context. A matrix with no columns is left out."""
        pm.modelcontext(None).add_coord(self.row, coordinate(table.labels))
        data = {}
        for key, values in table.columns.items():
            if values.size:
                dims = (self.row, self.axis(*table.axes[key])) if key in table.axes else (self.row,)
                data[key] = pm.Data(self.data_name(key), _exact(values), dims=dims)
        return data

    def data_name(self, key: str) -> str:
        """The variable for a column of the table."""
        return self.own(f"data[{key}]")

    def replace(self, graph: pm.Model, table: Table) -> None:
        """Put another table in the place of the one that ``graph`` holds."""
        columns = {self.data_name(key): _exact(values) for key, values in table.columns.items() if values.size}
        if any(name not in graph for name in columns):
            raise InputError(
                "The PyMC model in context holds no rows of this model. Call set_data within `with bm.build(model):`, "
                "and for a model with random effects not with ``integrated=True``."
            )
        sound = np.all([np.isfinite(v.reshape(len(v), -1)).all(axis=1) for v in columns.values()], axis=0)
        if not sound.all():
            raise InputError(f"A covariate is missing or invalid in the new rows {listing(table.labels[~sound])}.")
        pm.set_data(columns, model=graph, coords={self.row: coordinate(table.labels)})


def _exact(values: Array) -> Array:
    """A copy that PyMC may own. It keeps whole numbers in 32 bits, so larger ones are given as floats."""
    return np.array(values, float if values.dtype.kind == "f" or values.max() >= 2**31 else np.int64)
