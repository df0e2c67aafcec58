"""Ratings with mismeasured covariates: their part in `graphs.mismeasured`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pytensor.tensor as pt

from bayes_models.families.ordinal.basis import Basis
from bayes_models.families.ordinal.priors import default_priors
from bayes_models.families.ordinal.rows import Cells, Values, cells_of
from bayes_models.graphs import links
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant, spread_like
from bayes_models.graphs.data import Scope
from bayes_models.graphs.mismeasured.graph import MeasuredGraph
from bayes_models.graphs.mismeasured.response import NORMAL, Predicted, Response
from bayes_models.graphs.observed import Unseen
from bayes_models.graphs.priors import Prior
from bayes_models.graphs.ratings import probabilities, rating

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.families.ordinal.spec import OrdinalSpec


class MismeasuredGraph(MeasuredGraph):
    """The graph of an `OrdinalMixed` model that states an error."""

    def make_response(self) -> Response:
        return Ratings(cast("OrdinalSpec", self.spec.naive))


class Ratings(Response):
    """Its own parameters are the thresholds at every cut, at the covariates' means."""

    effects_keyword = "kind"

    def __init__(self, spec: "OrdinalSpec") -> None:
        self.basis = basis = Basis(spec.arrays, spec.param_names)
        self.response, self.groupings, self.values = spec.response, basis.groupings, spec.arrays.codes
        self.kinds = np.digitize(self.values, [1, basis.cuts])
        self.centre, self.ordered, self.closed = basis.x_mean, basis.threshold_centres(), basis.link == "probit"
        self._rows = replace(basis.rows, x=basis.rows.x[:, :0], offset=0 * basis.rows.offset)

    def default_priors(self) -> dict[str, Prior]:
        return default_priors(self.basis)

    def start(self) -> Array:
        return self.basis.neutral()

    def searched(self, x: Tensor) -> tuple[dict[str, Tensor], Matrix]:
        values, named = self.basis.searched(x, triangular=False)
        return named, values.factor

    def own(self, named: Mapping[str, Tensor], level: Tensor) -> Tensor:
        return self.basis.implied(pt.stack([named[name] for name in self.basis.threshold_names]) - level)

    def logp(self, own: Tensor, rows: Array, eta: Tensor) -> Tensor:
        return self._cells(own, rows).logp(eta)

    def slope_and_curvature(self, own: Tensor, rows: Array, eta: Tensor) -> tuple[Tensor, Tensor]:
        cells = self._cells(own, rows)
        return (
            cells if cells.width is None else replace(cells, width=spread_like(cells.width, eta))
        ).slope_and_curvature(eta)

    def blurred(self, own: Tensor, rows: Array, eta: Tensor, variance: Tensor) -> Tensor:
        """Under the probit a normal effect only widens the latent error."""
        cells, sharpness = self._cells(own, rows), (1 + variance) ** -0.5
        if cells.width is not None:
            cells = replace(cells, width=cells.width * sharpness, log_gap=links.log_gap_of(cells.width * sharpness))
        return replace(cells, sharpness=sharpness).logp(eta)

    def observe(self, scope: Scope, own: Tensor, eta: Tensor, data: Mapping[str, Tensor], unseen: Unseen) -> None:
        rows = {"observed": data["response"], "weights": data["weight"]}
        name, bounds = scope.response(self.response.name), own - eta[:, None]
        rating(name, self.basis.link, bounds, unseen=unseen, dims=scope.row, **rows)

    def new_values(self, new: "NewRows") -> Array:
        return new.codes(self.response)

    def predictions(self, own: Tensor, mean: Tensor, variance: Tensor) -> list[Predicted]:
        points, chances = NORMAL
        eta = mean + constant(points[:, None]) * pt.sqrt(variance)
        cells = (chances[:, None, None] * probabilities(self.basis.link, own - eta[:, :, None])).sum(axis=0)
        return [Predicted({}, cells, [self.response.declared.index(level) for level in self.response.levels], 1e-5)]

    def _cells(self, own: Tensor, rows: Array) -> Cells:
        (cells,) = cells_of(self.basis.link, self._rows.take(rows), Values(own, None, None, None, []), self.basis.cuts)
        return cells
