"""A regression with its latent variables integrated out: the likelihood, and its mode."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_models.algebra import Array, Tensor, total
from bayes_models.graphs.latent.integrated import Marginal
from bayes_models.graphs.regression.predictors import Predictor, Values, stacked
from bayes_models.graphs.regression.row_variables import RowVariables
from bayes_models.search.mode import Mode, search_mode
from bayes_models.search.surface import FixedPoint, Objective

if TYPE_CHECKING:
    from mle_reference.regression.spec import RegressionSpec

_SAME = 1e-6  # in log-likelihood
LOW = -3.0  # a start for a logit or a log τ near its boundary
_VANISHING = -6.0  # a predictor that is under this in every row is tried on its boundary


class Likelihood:
    """``options`` are those of the fit that it is compared with."""

    def __init__(self, latent: RowVariables, options: Mapping[str, Any], spec: "RegressionSpec") -> None:
        self.latent, self.parameters, described = latent, latent.parameters, latent.described
        by_units = options.get("cov") not in (None, "observed")
        nodes = options.get("nodes", "auto")
        groups = spec.sample.clusters if by_units else None
        self.sampled = spec.sample.sampled and by_units
        if by_units and spec.survey and groups is None and not spec.levels:
            groups = np.arange(len(spec.data))  # which keeps the rows in the order of their strata and replicates
        self.marginal = Marginal(
            latent.integrated_groupings, latent.integrated_rows, nodes, self.sampled, groups, latent.rule
        )
        self.needs_quadrature = bool(described.groupings.levels or latent.rule)
        plain = described.groupings.levels and options.get("adaptive") is False and nodes != "auto"
        self.plain_nodes: int = nodes if plain else 0  # of a fit whose quadrature is not adaptive, and is repeated here
        self.vanished: tuple[Predictor, ...] = ()  # those that `find_mode` has put on their boundary

    def values(self, x: Tensor) -> Values:
        """At search coordinates."""
        return self.parameters.searched(x, bool(self.plain_nodes), self.vanished)

    def objective(
        self, x: Tensor, nodes: int, vanished: tuple[Predictor, ...] = (), further: Mapping[str, Tensor] | None = None
    ) -> Objective:
        """The coordinates of a predictor that has vanished change nothing, so a penalty keeps them at 0."""
        parameters, fixed_points = self.parameters, list[FixedPoint]()
        values = parameters.searched(x, bool(self.plain_nodes), vanished)
        values = values._replace(named={**values.named, **(further or {})})
        parts = partial(self.latent.integrated, values, nodes, fixed_points)
        terms = self.marginal.terms(parts, self.latent.factor(values), nodes, not self.plain_nodes, fixed_points)
        penalty = -total([(x[parameters.positions(each.names)] ** 2).sum() for each in vanished]) / 2
        return Objective(stacked(values.named, parameters.names), terms, penalty if vanished else None, fixed_points)

    def expression(self, values: Values, nodes: int | None = None) -> Tensor:
        """The whole log-likelihood as one expression, which a PyMC model can hold."""
        nodes = nodes or self.marginal.fixed_nodes
        parts = partial(self.latent.integrated, values, nodes, None)
        return total([term.total for term in self.marginal.terms(parts, self.latent.factor(values), nodes)])

    def find_mode(self) -> Mode:
        """An inflation may have two modes, so it has two starts. What may vanish is then tried on its boundary."""
        parameters, start = self.parameters, self.parameters.neutral()
        self.vanished = ()
        mode = self._search(start, ())
        if inflation := parameters.described.inflation:
            start[parameters.positions(inflation.names)] = np.linalg.solve(inflation.axes, inflation.nearest(LOW))
            other = self._search(start, ())
            mode = other if other.loglike > mode.loglike + _SAME else mode
        for each in parameters.described.vanishing:
            at = parameters.positions(each.names)
            if (each.matrix @ mode.params[at] - each.start).max() < _VANISHING:
                start = mode.x.copy()
                start[at] = 0
                other = self._search(start, (*self.vanished, each))
                if other.loglike > mode.loglike - _SAME - 1e-12 * abs(mode.loglike):
                    mode, self.vanished = other, (*self.vanished, each)
        return mode

    def scored(self, mode: Mode) -> Mode:
        """See `RowVariables.scored`."""
        return self.latent.scored(mode, lambda x, further: self.objective(x, mode.nodes, self.vanished, further))

    def _search(self, start: Array, vanished: tuple[Predictor, ...]) -> Mode:
        objective = partial(self.objective, vanished=vanished)
        if self.plain_nodes:
            return search_mode(partial(objective, nodes=self.plain_nodes), start)
        return self.marginal.find_mode(objective, start)
