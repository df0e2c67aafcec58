"""Draws of a graph whose linear predictor has a term of the user's own, which only that graph knows."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from bayes_models.graphs.data import Scope
from bayes_models.posterior.predictive import require_no_term
from bayes_models.posterior.quantities import DrawnEffects
from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import Note
from mle_reference.results.scales import rescaled


class AddedTerm(DrawnEffects):
    """The part of `Posterior` that predicts the fitted rows from the draws of their mean, and refuses others."""

    notes: tuple[Note, ...]

    def _across(self, quantities: Iterable[Quantity]) -> Quantity:
        require_no_term(self.notes)
        return super()._across(quantities)

    def _predictor(self, tables: list[pd.DataFrame], scale: str | None, **how: Any) -> Quantity:
        rows = tables[0]
        mu = Scope(self.spec.param_names, self.spec.responses, self.spec.data.columns).mu
        if rows is not self.spec.data or how or mu not in self.record.latent:
            return super()._predictor(tables, scale, **how)
        own, ratings = self.spec.predictor(rows), self.spec.ratings()

        def drawn(_: Array, latent: Mapping[str, Array]) -> Array:
            values = ratings.response.widen(latent[mu]) if ratings else latent[mu]
            return values if own.columns is None else values.reshape(len(rows), -1)

        quantity = Quantity(own.function, own.index, own.columns, own.name, own.scale, given_latent=drawn)
        return rescaled(self.spec, quantity, scale)
