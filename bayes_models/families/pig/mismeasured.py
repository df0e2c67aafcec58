"""One count with mismeasured covariates: its part in `graphs.mismeasured`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np
import pytensor.tensor as pt

from bayes_models.families.pig.basis import Basis
from bayes_models.families.pig.observed import one_count
from bayes_models.families.pig.predictions import Mixture, of_each_kind
from bayes_models.families.pig.priors import default_priors
from bayes_models.families.pig.rows import Cells, sizes
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.data import Scope
from bayes_models.graphs.mismeasured.graph import MeasuredGraph
from bayes_models.graphs.mismeasured.response import Predicted, Response
from bayes_models.graphs.observed import Unseen
from bayes_models.graphs.priors import Prior

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.families.pig.spec import CountSpec


class MismeasuredGraph(MeasuredGraph):
    """The graph of a `PoissonInverseGaussian` model that states an error."""

    def make_response(self) -> Response:
        return Count(cast("CountSpec", self.spec.naive))


class Count(Response):
    """Its own parameter is τ, which is 0 where it is held."""

    effects_keyword = "effects"

    def __init__(self, spec: "CountSpec") -> None:
        self.basis, self.held = Basis(spec.arrays, spec.param_names), spec.arrays.held
        (self.name,), self.groupings = spec.responses, self.basis.groupings
        self.values = spec.arrays.counts[:, 0].astype(np.int64)
        self.kinds = 0 * self.values if self.held else sizes(self.values)
        self.centre = np.zeros(spec.arrays.designs[0].shape[1])
        self.spreads, self.cost = ((), 1) if self.held else (("tau",), 6)

    def default_priors(self) -> dict[str, Prior]:
        return default_priors(self.basis)

    def start(self) -> Array:
        return self.basis.start()

    def searched(self, x: Tensor) -> tuple[dict[str, Tensor], Matrix]:
        values, params = self.basis.searched(x)
        return {name: params[i] for i, name in enumerate(self.basis.names)}, values.factor

    def own(self, named: Mapping[str, Tensor], level: Tensor) -> Tensor:
        return constant(0.0) if self.held else named["tau"]

    def logp(self, own: Tensor, rows: Array, eta: Tensor) -> Tensor:
        return self._cells(own, rows).logp(eta)

    def slope_and_curvature(self, own: Tensor, rows: Array, eta: Tensor) -> tuple[Tensor, Tensor]:
        return self._cells(own, rows).slope_and_curvature(eta)

    def peak(self, own: Tensor, rows: Array) -> tuple[Tensor, Tensor]:
        """The log of a count has about the variance log(1 + τ) + 1/y."""
        y = self.values[rows] + 0.5
        return constant(np.log(y)), 1 / (pt.log1p(own) + constant(1 / y))

    def observe(self, scope: Scope, own: Tensor, eta: Tensor, data: Mapping[str, Tensor], unseen: Unseen) -> None:
        rows = {"observed": data["response"], "weights": data["weight"]}
        one_count(scope.response(self.name), pt.exp(eta), own, unseen=unseen, dims=scope.row, **rows)

    def new_values(self, new: "NewRows") -> Array:
        return new.counts(self.name).astype(np.int64)

    def predictions(self, own: Tensor, mean: Tensor, variance: Tensor) -> list[Predicted]:
        return of_each_kind(Mixture.normal(mean[:, None], pt.shape_padright(own), variance))

    def _cells(self, own: Tensor, rows: Array) -> Cells:
        counts, nothing = 1.0 * self.values[rows], constant(np.zeros(len(rows)))
        return Cells(self.basis.rows.take(rows), counts, nothing, None if self.held else own)
