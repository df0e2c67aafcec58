"""How a posterior summarises a `Quantity`: by its value in each draw."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_models.graphs.base import graph_of
from bayes_models.graphs.data import Scope
from bayes_models.posterior.draws import Draws
from bayes_models.posterior.labelled import labelled_draws
from bayes_models.posterior.predictive import require_no_term
from bayes_models.posterior.summaries import centre, quantiles, winsorised
from mle_reference.arrays import Array, generator, tail_probability
from mle_reference.contract.quantity import Outcome, Quantity
from mle_reference.contract.rowwise import at_each, pieces
from mle_reference.errors import InputError, Note
from mle_reference.progress import counting
from mle_reference.results import outcomes
from mle_reference.results.effects import MOST_NUMBERS, MOST_VALUES, Effects
from mle_reference.results.multiplicity import Compared
from mle_reference.results.scales import rescaled

_MIXED_DRAWS = 1_000  # over which the distribution of a new response is averaged
_LEAST_SIZE = 2_000  # makes runs of draws short enough to show progress


class DrawnEffects(Effects):
    """The part of `Posterior` that `Effects` builds its tables on."""

    record: Draws
    settings: Mapping[str, Any]
    notes: tuple[Note, ...]

    def _across(self, quantities: Iterable[Quantity]) -> Quantity:
        require_no_term(self.notes)
        return super()._across(quantities)

    def _predictor(self, tables: list[pd.DataFrame], scale: str | None, **how: Any) -> Quantity:
        """If the user added a term to the graph's predictor, only the draws of the mean predict the fitted rows."""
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

    @cached_property
    def _stated(self) -> set[str]:
        """Quantities that the model states, and that may have been given a prior instead."""
        return set(graph_of(self.model).optional_priors()) if len(self.record.names) > self.record.count else set()

    def _each_draw(self, most: int | None = None) -> Iterator[tuple[Array, dict[str, Array]]]:
        """The draws as a quantity takes them: without hyperparameters, on which none depends."""
        wanted = {*self.record.latent, *self._stated}
        for params, others in self.record.each(most):
            yield params, {name: value for name, value in others.items() if name in wanted}

    def _uses_latent(self, quantity: Quantity) -> bool:
        return bool(quantity.given_latent and (self.record.latent or self._stated))

    def _held_per_value(self, quantity: Quantity, with_interval: bool) -> int:
        return len((self.record.with_latent if self._uses_latent(quantity) else self.record).params)

    def _each_value(self, quantity: Quantity) -> Iterator[Array]:
        """In every draw or, if it depends on latent variables, in every draw that has them."""
        tables = quantity.by_table or (quantity,)  # each has an equal run of the draws
        if self._uses_latent(quantity):
            params = self.record.with_latent.params
            for i, (draw, _) in enumerate(zip(self._each_draw(), counting(params), strict=True)):
                yield tables[i * len(tables) // len(params)].at(*draw)
            return
        size = max(len(quantity.index) * quantity.width, _LEAST_SIZE)
        runs = zip(tables, np.split(self.record.params, len(tables)), strict=True)
        for own, params in counting([(own, run[at]) for own, run in runs for at in pieces(len(run), size)]):
            yield from at_each(own.function, params)

    def _each_value_with_latent(self, quantity: Quantity) -> Iterator[Array]:
        """As `_each_value`, but a latent variable that the sampler integrated out is drawn now."""
        along = [each.along_latent for each in quantity.by_table or (quantity,) if each.along_latent]
        if quantity.given_latent or not along:
            return self._each_value(quantity)
        rng = generator(self.settings.get("seed", 0), "latent")
        return (
            along[i * len(along) // len(self.record.params)](params)(rng.standard_normal(len(quantity.index)))
            for i, params in enumerate(self.record.params)
        )

    def _draws(self, quantity: Quantity, name: str, along: str | None = None) -> xr.DataArray:
        shape = (self._held_per_value(quantity, True), len(quantity.index), quantity.width)
        if (size := math.prod(shape)) > MOST_NUMBERS:
            raise InputError(
                f"These draws would hold {size:,} numbers; the limit is {MOST_NUMBERS:,}. Ask for fewer rows."
            )
        values = np.empty(shape)
        for own, value in zip(values, self._each_value_with_latent(quantity), strict=True):
            own[:] = value.reshape(shape[1:])
        chains = self.record.shape[0]
        return labelled_draws(quantity, values.reshape(chains, shape[0] // chains, *shape[1:]), name, along)

    def _batches(self, quantity: Quantity) -> Iterator[tuple[slice, Array]]:
        """As many rows at a time as fit in memory, with their (draws, rows, ...) values."""
        count, draws = len(quantity.index), self._held_per_value(quantity, True)
        together = max(self._categories, 1) if quantity.columns is None else 1  # as `centre` takes them
        step = together * max(MOST_VALUES // (draws * quantity.width * together), 1)
        columns = () if quantity.columns is None else (quantity.width,)
        for start in counting(range(0, max(count, 1), step)):
            rows = slice(start, start + step)
            values = np.empty((draws, min(step, count - start), *columns))
            for own, value in zip(values, self._each_value(quantity), strict=True):
                own[:] = value[rows]
            yield rows, values

    @cached_property
    def _categories(self) -> int:
        return 0 if (ratings := self.spec.ratings()) is None else len(ratings.response.declared)

    def _median(self, quantity: Quantity, values: Array, ordered: Array | None = None) -> Array:
        return centre(values, log=quantity.scale == "log", categories=self._categories, ordered=ordered)

    def _point(self, quantity: Quantity) -> Array:
        return np.concatenate([self._median(quantity, values) for _, values in self._batches(quantity)])

    def _interval(self, quantity: Quantity, level: float) -> pd.DataFrame:
        tail = tail_probability(level)
        parts, signs = [], []
        for rows, values in self._batches(quantity):
            ordered = np.sort(values, axis=0)
            estimate = self._median(quantity, values, ordered)
            if quantity.along_latent and not quantity.given_latent:
                for own, value in zip(ordered, self._each_value_with_latent(quantity), strict=True):
                    own[:] = value[rows]
                ordered.sort(axis=0)
            del values
            if quantity.null is not None:
                signs.append([np.heaviside(side * (ordered - quantity.null), 0).mean(axis=0) for side in (1, -1)])
            sd = winsorised(ordered, is_sorted=True).std(axis=0, ddof=min(1, len(ordered) - 1))
            parts.append((estimate, sd, *quantiles(ordered, tail, 1 - tail)))
        table = quantity.tabulate(*map(np.concatenate, zip(*parts, strict=True)))
        if signs:
            table[["p_positive", "p_negative"]] = np.hstack(signs).T
        return table

    def _prediction(self, quantity: Quantity, outcome: Outcome, level: float) -> pd.DataFrame:
        mean, draws = self._interval(quantity, level), list(self._each_draw(_MIXED_DRAWS))
        scatter = winsorised(np.array([outcome.variance(*draw) for draw in draws])).mean(axis=0)
        return outcomes.from_draws(quantity, outcome, mean, scatter, draws, level)

    def _compare(self, differences: Quantity, pairs: Array, ratio: bool, adjust: str, level: float) -> Compared:
        quantity = replace(differences, null=0.0)
        table = self._interval(quantity.exponential() if ratio else quantity, level)
        note = "A posterior's intervals and probabilities are not adjusted for the number of comparisons."
        return table, [Note(note, "adjustment")]
