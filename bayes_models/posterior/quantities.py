"""How a posterior summarises a `Quantity`: by its value in each draw."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_models.graphs.base import graph_of
from bayes_models.posterior.draws import Draws
from bayes_models.posterior.summaries import centre, winsorised
from mle_reference.arrays import Array, generator, tail_probability
from mle_reference.contract.quantity import Outcome, Quantity
from mle_reference.contract.rowwise import Composed, at_each, pieces
from mle_reference.errors import InputError, Note
from mle_reference.results import outcomes
from mle_reference.results.effects import Effects
from mle_reference.results.means import Means

_MOST_VALUES = 50_000_000  # held at once for a quantity's quantiles
_MIXED_DRAWS = 1_000  # over which the distribution of a new response is averaged, and the fewest for a median


class DrawnEffects(Effects):
    """The part of `Posterior` that `Effects` builds its tables on."""

    record: Draws
    settings: Mapping[str, Any]

    @cached_property
    def _stated(self) -> set[str]:
        """Quantities that the model states, and that may have been given a prior instead."""
        return set(graph_of(self.model).optional_priors()) if len(self.record.names) > self.record.count else set()

    def _each(self, most: int | None = None) -> Iterator[tuple[Array, dict[str, Array]]]:
        """The draws as a quantity takes them: without hyperparameters, on which none depends."""
        wanted = {*self.record.latent, *self._stated}
        for params, others in self.record.each(most):
            yield params, {name: value for name, value in others.items() if name in wanted}

    def _each_value(self, quantity: Quantity, most: int | None = None) -> Iterator[Array]:
        if quantity.given_latent and (self.record.latent or self._stated):
            yield from (quantity.at(params, latent) for params, latent in self._each(most))
            return
        params = self.record.params[self.record.spaced(most)]
        for at in pieces(len(params), len(quantity.index) * (1 if quantity.columns is None else len(quantity.columns))):
            yield from at_each(quantity.function, params[at])

    def _point(self, quantity: Quantity) -> Array:
        """Where all the draws would not fit in memory, evenly spaced ones give the medians, some rows at a time."""
        width = 1 if quantity.columns is None else len(quantity.columns)
        most = max(_MIXED_DRAWS, _MOST_VALUES // max(len(quantity.index) * width, 1))
        step = max(_MOST_VALUES // (min(most, len(self.record.params)) * width), 1)
        parts = (
            np.array([values[start : start + step].copy() for values in self._each_value(quantity, most)])
            for start in range(0, max(len(quantity.index), 1), step)
        )
        return np.concatenate([self._centre(quantity, part) for part in parts])

    def _centre(self, quantity: Quantity, values: Array) -> Array:
        categories = 0 if (ratings := self.spec.ratings()) is None else len(ratings.response.declared)
        return centre(values, log=quantity.scale == "log", categories=categories)

    def _interval(self, quantity: Quantity, level: float) -> pd.DataFrame:
        tail = tail_probability(level)
        size = len(quantity.index) * (1 if quantity.columns is None else len(quantity.columns))
        if size * len(self.record.params) > _MOST_VALUES:
            raise InputError(
                f"Intervals for {size:,} values from {len(self.record.params):,} draws would hold more than the "
                f"limit of {_MOST_VALUES:,} numbers. Ask for fewer rows at a time."
            )
        values = np.array(list(self._each_value(quantity)))
        estimate = self._centre(quantity, values)
        if quantity.along_latent and not quantity.given_latent:  # the sampler integrated it out, so it is drawn now
            rng = generator(self.settings.get("seed", 0), "latent")
            for i, (params, _) in enumerate(self._each()):
                values[i] = quantity.along_latent(params)(rng.standard_normal(len(quantity.index)))
        sd = winsorised(values).std(axis=0, ddof=min(1, len(values) - 1))
        return quantity.tabulate(estimate, sd, *np.quantile(values, [tail, 1 - tail], axis=0))

    def _prediction(self, quantity: Quantity, outcome: Outcome, level: float) -> pd.DataFrame:
        mean, draws = self._interval(quantity, level), list(self._each(_MIXED_DRAWS))
        scatter = winsorised(np.array([outcome.variance(*draw) for draw in draws])).mean(axis=0)
        return outcomes.from_draws(quantity, outcome, mean, scatter, draws, level)

    def _compare(
        self, differences: Means, pairs: Array, ratio: bool, adjust: str, level: float
    ) -> tuple[pd.DataFrame, list[Note]]:
        quantity = differences.quantity()
        ratios = replace(quantity, function=Composed(np.exp, [quantity.function]), scale="log")
        table = self._interval(ratios if ratio else quantity, level)
        signs = sum(np.heaviside(np.outer(values, [1, -1]), 0) for values in self._each_value(quantity))
        table[["p_positive", "p_negative"]] = signs / len(self.record.params)
        note = "A posterior's intervals and probabilities are not adjusted for the number of comparisons."
        return table, [Note(note, "adjustment")]
