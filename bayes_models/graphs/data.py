"""The rows of a built graph as `pm.Data`, under the user's labels, so that other rows can take their place."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from bayes_models.algebra import Array, Tensor
from bayes_models.graphs.names import coordinate, free_name, variable_name
from mle_reference.errors import InputError, listing

Axes = Mapping[str, pd.Index]  # the labels of each axis, by its name

_MOST_RECORDED = 20_000  # numbers in one draw of the mean, beyond which a sampler is not made to keep it


@dataclass(frozen=True)
class Table:
    """Arrays by key, each with a first axis of rows. In the graph each is called ``data[key]``."""

    labels: pd.Index
    columns: Mapping[str, Array]
    axes: Mapping[str, tuple[str, Collection[object]]] = field(default_factory=dict)  # a second axis: name, labels
    added: Tensor = None  # a user's term of the linear predictor: (rows,), or for several counts (rows, counts)

    def take(self, rows: Array) -> "Table":
        """Some of the rows, by position."""
        return replace(self, labels=self.labels[rows], columns={key: v[rows] for key, v in self.columns.items()})


class Scope:
    """Names for a graph's own variables and dimensions. PyMC has one namespace for those and the parameters."""

    def __init__(self, parameters: Collection[str], responses: Collection[str], columns: Collection[str]) -> None:
        self._parameters = set(map(variable_name, parameters))
        self._variables = self._parameters | set(map(self.response, responses))
        self._columns = set(map(str, columns))
        self.row, self.eta, self.mu = self.own("row"), self.own("eta"), self.own("mu")
        self.marker = self.data_name("has added term")  # by which draws show it, whichever variables were kept
        self._offsets = ["offset", *(f"offset[{name}]" for name in responses)]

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
        if table.added is not None:  # it enters wherever the mean's offset does
            pm.Data(self.marker, 1).tag.term = table.added
            for j, key in enumerate(key for key in self._offsets if key in data):
                data[key] = data[key] + (table.added[:, j] if table.added.ndim > 1 else table.added)
        return data

    def name_mean(self, eta: Tensor, mu: Tensor, axis: tuple[str, Collection[object]] | None = None) -> None:
        """Name each row's linear predictor and mean. ``axis`` is the second one of either that has two."""
        model = pm.modelcontext(None)
        size = len(model.coords[self.row]) * (len(axis[1]) if axis else 1)
        for usual, value in ((self.eta, eta), (self.mu, mu)):
            name = usual + ("_" if model.name_for(usual) in model.root else "")  # the user's block may have it already
            dims = (self.row, self.axis(*axis)) if axis and value.ndim > 1 else (self.row,)
            if size <= _MOST_RECORDED or self.marker in model:
                pm.Deterministic(name, value, dims=dims)
            else:
                model.add_named_variable(pt.as_tensor(value).copy(model.name_for(name)), dims)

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
        term = graph[self.marker].tag.term if self.marker in graph else None
        if term is not None and not any(isinstance(each, SharedVariable) and each.name for each in ancestors([term])):
            raise InputError(
                "Your term of the predictor is fixed to the fitted rows. Build it from a pm.Data, and give that the "
                "new rows' values with pm.set_data."
            )
        sound = np.all([np.isfinite(v.reshape(len(v), -1)).all(axis=1) for v in columns.values()], axis=0)
        if not sound.all():
            raise InputError(f"A covariate is missing or invalid in the new rows {listing(table.labels[~sound])}.")
        pm.set_data(columns, model=graph, coords={self.row: coordinate(table.labels)})


def _exact(values: Array) -> Array:
    """A copy that PyMC may own. It keeps whole numbers in 32 bits, so larger ones are given as floats."""
    return np.array(values, float if values.dtype.kind == "f" or values.max() >= 2**31 else np.int64)
