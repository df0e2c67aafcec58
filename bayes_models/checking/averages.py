"""Effects, contrasts and marginal means by brute force: predict every row of every setting, and average.

`SCALES` and `CONTRASTS` hold each scale's definition. A scale that a method offers and they lack is reported.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import chain, combinations, product
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_models.algebra import Array, by_name, placeholder, slices
from bayes_models.checking.design.columns import key, numeric, ordered_levels
from bayes_models.checking.views import View
from bayes_models.graphs.base import IncomparableError, some
from bayes_models.tape import Program, prepare, shapes_of
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError
from mle_reference.latent.levels import Level
from mle_reference.tables.columns import is_text

MOST_ROWS = 200  # distinct ones in an average. Beyond that, ``at=`` holds the columns with the most values.
MOST_CELLS = 64  # in a grid, and likewise
_MOST_CHANCES = 4_000  # rows times categories, in either
_LEVELS = 4  # of a factor that are compared
_FEW_VALUES = 12  # of a number, which are then compared as levels
_OWN_ROWS = 6  # of the table, that are predicted as they stand
_UNDEFINED = "the check has no definition of it"

ByKind = Mapping[str, Array]  # predictions, each (points, ..., outcomes)


def above(probabilities: Array) -> Array:
    return np.cumsum(probabilities[..., ::-1], axis=-1)[..., -2::-1]


def odds(probabilities: Array) -> Array:
    """Of lying above each category."""
    return above(probabilities) / np.cumsum(probabilities, axis=-1)[..., :-1]


def wins(first: Array, second: Array) -> Array:
    """The chance of the higher category, with half that of a tie."""
    return np.sum(first * (np.cumsum(second, axis=-1) - second / 2), axis=-1, keepdims=True)


def values_of(spec: Spec) -> Array:
    """The categories as numbers. One that censoring leaves open lies above all."""
    ratings = spec.ratings()
    keys = map(key, ratings.response.declared if ratings else ())
    return np.array([own if isinstance(own, float) else np.inf for own in keys])


# Each is given a prediction and the spec. A scale that is named after a kind of prediction needs no entry.
SCALES: dict[str, Callable[[ByKind, Any], Array]] = {
    "latent": lambda predicted, spec: predicted["link"],
    "probability": lambda predicted, spec: predicted["response"],
    "score": lambda predicted, spec: 1 + above(predicted["response"]).sum(axis=-1, keepdims=True),
    "above": lambda predicted, spec: above(predicted["response"]),
    "mean": lambda predicted, spec: predicted["response"] @ values_of(spec)[:, None],
    "median": lambda predicted, spec: values_of(spec)[(predicted["response"].cumsum(-1) < 0.5).sum(-1, keepdims=True)],
}
STEPS = ("median",)  # of which only the estimate is compared
# Each is given the two average predictions.
CONTRASTS: dict[str, Callable[[Array, Array], Array]] = {
    "difference": np.subtract,
    "ratio": np.divide,
    "odds_ratio": lambda first, second: odds(first) / odds(second),
    "win_odds": lambda first, second: wins(first, second) / wins(second, first),
    "nnt": lambda first, second: above(first) - above(second),  # of which the table has the reciprocal
}


def on_scale(predicted: ByKind, scale: str | None, spec: Spec) -> Array:
    if scale in SCALES:
        return SCALES[scale](predicted, spec)
    if (scale or "response") not in predicted:
        raise IncomparableError(_UNDEFINED)
    return predicted[scale or "response"]


def contrasted(first: ByKind, second: ByKind, scale: str, spec: Spec) -> Array:
    """On a scale of `SCALES`, a contrast is a difference."""
    if scale not in CONTRASTS:
        return on_scale(first, scale, spec) - on_scale(second, scale, spec)
    sides = [each["response"] for each in (first, second)]
    if scale not in ("difference", "ratio") and spec.ratings() is None:  # a failure and a success are two categories
        sides = [np.concatenate([1 - chance, chance], axis=-1) for chance in sides]
    return CONTRASTS[scale](*sides)


def with_unused_categories(values: Array, view: View) -> Array:
    """With a probability of 0 for each declared category that no row takes."""
    if view.predicted_columns is None:
        return values
    wide = np.zeros((*values.shape[:-1], len(view.spec.ratings().response.declared)))
    wide[..., view.predicted_columns] = values
    return wide


def effects_covariance(level: Level, named: Mapping[str, Any]) -> Array:
    """(..., terms, terms), from the parameters by name."""
    sds = np.stack([named[name] for name in level.sd_names], axis=-1)
    correlations = np.tile(np.eye(len(level.names)), (*sds.shape[:-1], 1, 1))
    for name, (i, j) in zip(level.cor_names, level.pairs, strict=True):
        correlations[..., i, j] = correlations[..., j, i] = named[name]
    return sds[..., None] * correlations * sds[..., None, :]


def effects_variance(level: Level, named: Mapping[str, Any], z: Array) -> Array:
    """(..., rows): the variance of z'b."""
    return np.sum(z @ effects_covariance(level, named) * z, axis=-1).clip(0)


class ChangedRows(NamedTuple):
    """Rows to predict. See `View.at_rows`."""

    rows: pd.DataFrame
    fitted: Array

    @classmethod
    def as_true(cls, rows: pd.DataFrame) -> Self:
        """Their covariates are true values, and no fitted row's readings."""
        return cls(rows, np.full(len(rows), -1))


class Scenarios:
    """The seeded choice of covariates and rows. ``tables`` has each table of rows that is to be predicted.

    The ``crossed`` covariates are factors, or have two values. One of those and one smooth covariate are ``focal``.
    """

    def __init__(self, view: View, rng: np.random.Generator) -> None:
        self.view = view
        self.spec = spec = view.spec
        # A covariate that is named after one of its replicates stands for their mean.
        means = {name: spec.naive.data[name] for name in view.mismeasured}
        self.data = data = spec.data.assign(**means).reset_index(drop=True)
        used = list(dict.fromkeys(name for design in spec.designs for name in design.source.columns))
        self.counts = {name: data[name].nunique() for name in used}
        numbers = [name for name in used if name not in spec.factors and not is_text(data[name])]
        binary = [name for name in numbers if self.counts[name] == 2]
        self.crossed = [name for name in spec.covariates if name in spec.factors or name in binary]
        smooth = [name for name in numbers if name not in self.crossed and not any(d.steps(name) for d in spec.designs)]
        interactions = [term for design in spec.designs for term in design.term_factors.values() if len(term) > 1]
        interacting = {name for factor in chain(*interactions) for name in factor.columns}
        self.focal: list[str] = []
        for kind in (self.crossed, smooth):
            if names := [name for name in kind if name in spec.covariates and self.counts[name] > 1]:
                self.focal.append(max(rng.permutation(names).tolist(), key=lambda name: name in interacting))
        self.template = int(rng.integers(len(data)))  # the row at whose values the other columns are held
        self.own = some(len(data), _OWN_ROWS, rng)
        self.tables: dict[Any, ChangedRows] = {"own": ChangedRows.as_true(data.iloc[self.own])}
        self.steps: dict[str, Array] = {}
        ratings = spec.ratings()
        self.most_rows = int(np.clip(_MOST_CHANCES // (ratings.response.count if ratings else 1), 8, MOST_ROWS))
        if self.focal:
            self._average_over_rows(used)
            self._grid(used, smooth)

    def levels(self, name: str) -> list[Any]:
        """The first few. A number with many values has two of them."""
        if name in self.crossed or self.counts[name] <= _FEW_VALUES:
            return ordered_levels(self.data[name])[:_LEVELS]
        return np.quantile(numeric(self.data[name]), [0.2, 0.8]).tolist()

    def _usual(self, names: Collection[str]) -> dict[str, Any]:
        return {name: self.data[name].iloc[[self.template]].tolist()[0] for name in names}

    def _average_over_rows(self, used: Sequence[str]) -> None:
        data, measured = self.data, self.view.mismeasured
        apart = bool(measured) and len(data) <= self.most_rows  # each row then has true values of its own
        self.held = {} if apart else self._usual(measured)
        codes = np.arange(len(data)) if apart else np.zeros(len(data), int)
        free = [] if apart else [name for name in used if name not in measured]
        for name in sorted(free, key=lambda name: self.counts[name]):
            finer = pd.factorize(codes * self.counts[name] + pd.factorize(data[name])[0])[0]
            if finer.max() < self.most_rows:
                codes = finer
            else:
                self.held |= self._usual([name])
        first = np.unique(codes, return_index=True)[1]
        self.rows = data.iloc[first].assign(**self.held)
        self.weights = np.bincount(codes, self.spec.row_weights)
        fitted = first if apart else np.full(len(first), -1)
        for name in self.focal:
            for value in self.levels(name):
                rows = self.rows.assign(**self.setting(name, value))
                self.tables[name, value] = ChangedRows.as_true(rows) if name in measured else ChangedRows(rows, fitted)
            if name not in self.crossed:
                below, above = self._either_side(name)
                self.steps[name] = above - below
                self.tables[name, None, "below"] = ChangedRows(self.rows.assign(**{name: below}), fitted)
                self.tables[name, None, "above"] = ChangedRows(self.rows.assign(**{name: above}), fitted)

    def setting(self, name: str, value: Any) -> dict[str, Any]:
        """For one side of a contrast. It sets all mismeasured covariates or none."""
        return self.held | self._usual(self.view.mismeasured if name in self.view.mismeasured else ()) | {name: value}

    def _either_side(self, name: str) -> Array:
        """A small step each way, but within the data where a term, such as a B-spline, ends with them."""
        x, every = numeric(self.rows[name]), numeric(self.data[name])
        sides = x + np.outer([-1e-4, 1e-4], np.fmin(every.std(), np.where(every.min() > 0, x, np.inf)))
        try:
            for design in self.spec.designs:
                design.new(pd.concat([self.rows] * 2).assign(**{name: sides.ravel()}))
        except InputError:
            return sides.clip(every.min(), every.max())
        return sides

    def _grid(self, used: Sequence[str], smooth: Sequence[str]) -> None:
        """It crosses the factors and the columns with two values, and holds the other numbers at their means.

        What would make it large, or would need a rule for nested factors and steps, is held by ``at=`` instead.
        """
        data, shown = self.data, self.focal[0]
        values = {shown: self.levels(shown)}
        cells = data[self.crossed].drop_duplicates()
        fully_crossed = all(
            len(cells[[a, b]].drop_duplicates()) == self.counts[a] * self.counts[b]
            for a, b in combinations(self.crossed, 2)
        )
        self.at = {} if shown in self.crossed and self.counts[shown] <= _LEVELS else dict(values)
        for name in (name for name in used if name != shown):
            fits = prod(map(len, values.values())) * self.counts[name] <= min(MOST_CELLS, self.most_rows)
            if name in smooth:
                values[name] = [np.average(numeric(data[name]), weights=self.spec.row_weights)]
            elif name in self.crossed and fully_crossed and fits:
                values[name] = ordered_levels(data[name])
            else:
                self.at |= self._usual([name])
                values[name] = [self.at[name]]
        self.grid = pd.DataFrame(list(product(*values.values())), columns=list(values))
        self.averaged = [name for name, own in values.items() if name != shown and len(own) > 1]
        rows = data.iloc[[self.template] * len(self.grid)].reset_index(drop=True).assign(**self.grid)
        self.tables["grid"] = ChangedRows.as_true(rows)

    def frequencies(self, names: Sequence[str]) -> Array:
        """For each cell of the grid, the weight of the rows with its values of these columns and of the held ones."""
        names = [*names, *(name for name in self.at if name in self.crossed and name != self.focal[0])]
        if not names:
            return np.ones(len(self.grid))
        totals = pd.Series(self.spec.row_weights).groupby([self.data[name] for name in names], observed=True).sum()
        found = {cell if isinstance(cell, tuple) else (cell,): total for cell, total in totals.items()}
        return np.array([found.get(cell, 0.0) for cell in self.grid[names].itertuples(index=False, name=None)])


class GraphPredictions:
    """The graph's predictions for all tables of some `Scenarios` at once. ``scales`` are the kinds that are needed."""

    def __init__(self, view: View, tables: Mapping[Any, ChangedRows], scales: Collection[str]) -> None:
        self.view = view
        self.kinds = {"response", "link", "log scale", *scales}
        self.spans = dict(zip(tables, slices(len(each.rows) for each in tables.values()), strict=True))
        self.rows = pd.concat([rows for rows, _ in tables.values()], ignore_index=True)
        self.fitted = np.concatenate([at for _, at in tables.values()])
        self._programs: dict[tuple[str, ...], tuple[Program, list[str], Sequence[Array]]] = {}

    def at(
        self, names: Sequence[str], points: Array, unknown: Collection[int] = (), shifts: Array | float = 0.0
    ) -> dict[Any, ByKind]:
        """By table. The effects of the ``unknown`` groupings are averaged over, and ``shifts`` are known ones' z'b."""
        program, kinds, z = self._program(tuple(names))
        named = dict(zip(names, points.T, strict=True))
        shifts = np.broadcast_to(shifts, (len(points), len(self.rows)))
        variance, *found = program.outputs(np.hstack([points, shifts]))
        for k in unknown:
            variance = variance + effects_variance(self.view.spec.levels[k], named, z[k])
        values = dict(zip(kinds, found, strict=True))
        spreads = np.exp(values["log scale"][..., 0]) if "log scale" in values else np.ones(len(points))
        sds = () if self.view.spec.is_normal else np.sqrt(variance.clip(0))  # a normal mean is linear in the effects
        for i, sd in enumerate(sds):
            # The trapezoid rule resolves the response, and reaches as far up as a count's mean lies.
            if (widest := min(np.max(sd / spreads[i]), 100)) > 0:
                nodes = np.arange(-5.5, 5.5 + min(sd.max(), 25), 1 / np.hypot(1.2, 2 * widest))
                chances = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
                inputs = np.hstack([np.tile(points[i], (len(nodes), 1)), shifts[i] + np.outer(nodes, sd)])
                for own, at_nodes in zip(found, program.outputs(inputs)[1:], strict=True):
                    own[i] = np.tensordot(chances, at_nodes, 1)
        values["response"] = with_unused_categories(values["response"], self.view)
        return {key: {kind: own[:, span] for kind, own in values.items()} for key, span in self.spans.items()}

    def _program(self, names: tuple[str, ...]) -> tuple[Program, list[str], Sequence[Array]]:
        if names not in self._programs:
            params, shift = placeholder(len(names)), placeholder(len(self.rows))
            found = self.view.at_rows(self.rows, self.fitted, by_name(names, params), shift)
            values = {kind: own for kind, own in found.values.items() if kind in self.kinds}
            outputs = [found.variance + pt.zeros_like(shift), *values.values()]
            self._programs[names] = prepare(shapes_of(params, shift), [], outputs), list(values), found.z
        return self._programs[names]
