"""A regression's linear predictors, and the thresholds that stand in for an intercept in a model of ratings.

``data`` holds the rows' columns by key: arrays, or in the built graph tensors. A design without columns is absent.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_models.algebra import Array, Matrix, Tensor, constant, total
from bayes_models.graphs.priors import Prior, prior
from bayes_models.graphs.scaling import Unit, deviation, size, slope_priors, whitener

Data = Mapping[str, Tensor]


class Values(NamedTuple):
    """The parameters as tensors."""

    named: Mapping[str, Tensor]  # on the user's scale
    factor: Matrix  # T for the centred columns, with effects = Tθ
    thresholds: Tensor = None  # the free ones at the covariates' means


def stacked(named: Mapping[str, Tensor], names: Sequence[str]) -> Tensor:
    """Some parameters as a vector."""
    return pt.stack([named[name] for name in names]) if names else constant([])


@dataclass(frozen=True, eq=False)
class Predictor:
    """A design times its coefficients, plus any offset."""

    key: str  # of the design among the data
    names: Sequence[str]  # of the coefficients
    columns: Sequence[str]
    matrix: Array  # of the fitted rows
    weights: Array
    offset: str | None = None  # its key among the data
    intercept_elsewhere: bool = False  # whether other parameters, such as thresholds, set its level
    informing: Array | bool = True  # marks the rows that say something of it
    start: Array | float = 0.0  # a rough value in each of those, less the offset

    def at(self, named: Mapping[str, Tensor], data: Data, centred: bool = False) -> Tensor:
        """Its value in each row. Centring keeps a covariate such as the year from cancelling against a threshold."""
        terms = [pt.as_tensor(data[self.offset])] if self.offset else []
        if self.names:
            design = data[self.key] - self.means if centred else data[self.key]
            terms.append(pt.dot(design, stacked(named, self.names)))
        return total(terms)

    def at_means(self, named: Mapping[str, Tensor]) -> Tensor:
        """What centring takes from it."""
        return pt.dot(constant(self.means), stacked(named, self.names))

    @cached_property
    def means(self) -> Array:
        return self.weights @ self.matrix / self.weights.sum()

    @cached_property
    def axes(self) -> Array:
        """Columns of moves in the coefficients that change the rows by about 1, however collinear the terms are."""
        design = self.matrix - self.means if self.intercept_elsewhere else self.matrix
        return whitener(design, self.weights * self.informing)

    def nearest(self, target: Array | float) -> Array:
        """The coefficients that bring it nearest to a value in each row, by least squares."""
        shares = self.weights * self.informing / np.sum(self.weights * self.informing)
        if np.ndim(target) == 0 and (self.matrix[:, :1] == 1).all():
            return target * np.eye(1, len(self.names))[0]
        return self.axes @ ((shares * target) @ (self.matrix @ self.axes))

    def priors(self, slope: float, level: float = 0.0, width: float = 0.0, unit: Unit = deviation) -> dict[str, Prior]:
        """Normal: within ``width`` or so of ``level`` at the means, with a ``slope`` for a ``unit`` of a column."""
        matrix, names, weights = self.matrix, self.names, self.weights
        if self.intercept_elsewhere or not names:
            return slope_priors(matrix, self.columns, weights, slope, names, unit)
        # The level is that of the intercept or, as in ``0 + site``, of dummies that add up to 1.
        ones = np.isclose(self.nearest(1.0), 1)
        if not (matrix[:, ones].sum(axis=1) == 1).all():
            scales = np.hypot(width, level) / size(matrix, weights / weights.sum())
            return {name: prior("Normal", 0, scale) for name, scale in zip(names, scales, strict=True)}
        others, columns = (np.array(each)[~ones].tolist() for each in (names, self.columns))
        centre = dict(zip(others, self.means[~ones], strict=True))
        spread = width if ones.sum() == 1 else np.hypot(width, slope)
        intercept = prior("Normal", level, spread, centre=centre, where="at the covariates' means")
        slopes = slope_priors(matrix[:, ~ones], columns, weights, slope, others, unit)
        return {name: slopes.get(name, intercept) for name in names}


class Thresholds:
    """γ_k − w'α_k. Under a structure only the lowest are *free*, and each later gap repeats one between those."""

    def __init__(
        self,
        names: Sequence[str],
        cuts: int,
        structure: str,
        mean: Predictor,
        nominal: Sequence[Predictor],
        ordered: bool,
    ) -> None:
        """``nominal`` has the predictor w'α_k of each free threshold. Only ``ordered`` ones must rise."""
        self.names, self.cuts, self.mean, self.nominal = names, cuts, mean, nominal
        self.has_nominal, gaps = bool(nominal[0].names), np.arange(cuts - 1)
        self.ordered, self.may_cross = ordered, ordered and self.has_nominal
        # For each gap, the free one that it equals.
        self._same_gap = {"equidistant": 0 * gaps, "symmetric": np.minimum(gaps, gaps[::-1])}.get(structure, gaps)

    @cached_property
    def centres(self) -> dict[str, dict[str, float]]:
        """For each free threshold, the weights that take it to the covariates' means."""
        return {
            name: {
                other: -float(mean)
                for predictor in (self.mean, nominal)
                for other, mean in zip(predictor.names, predictor.means, strict=True)
                if mean
            }
            for name, nominal in zip(self.names, self.nominal, strict=True)
        }

    def coordinates(self, free: Array) -> Array:
        """For the search: where they must rise, the lowest and the logs of their gaps."""
        return np.append(free[:1], np.log(np.diff(free))) if self.ordered else free

    def searched(self, x: Tensor) -> Tensor:
        """The inverse of that."""
        return pt.cumsum(pt.concatenate([x[:1], pt.exp(x[1:])])) if self.ordered else x

    def level(self, named: Mapping[str, Tensor]) -> Tensor:
        """How far the user's free thresholds lie above those at the covariates' means."""
        return self.mean.at_means(named) + pt.dot(constant(self.nominal[0].means), self._effects(named))

    def at(self, values: Values, data: Data) -> Tensor:
        """(rows or 1, cuts), to go with a centred η."""
        shared, first = self._implied(values.thresholds)[None], self.nominal[0]
        if not self.has_nominal:
            return shared
        covariates = pt.as_tensor(first.means - data[first.key])
        design = pt.concatenate([pt.ones_like(covariates[:, :1]), covariates], axis=1)
        return pt.dot(design, pt.concatenate([shared, self._implied(self._effects(values.named))]))

    def rise(self, params: Mapping[str, Array]) -> Array:
        """Which draws have thresholds that rise in every fitted row."""
        patterns = pd.DataFrame(self.nominal[0].matrix).drop_duplicates().to_numpy()
        gaps = np.diff([params[name] for name in self.names], axis=0).T
        closing = np.diff([[params[name] for name in each.names] for each in self.nominal], axis=0).T
        return np.array([(gap > patterns @ by).all() for gap, by in zip(gaps, closing, strict=True)])

    def least_gaps(self, categories: Array, named: Mapping[str, Tensor]) -> Tensor:
        """The gaps, at the means, at which nominal effects would close the category of a fitted row.

        Each is a smooth maximum, since a kink would trap the mode. It is never too high, so nothing is cut off.
        """
        effects, first, floors = self._effects(named), self.nominal[0], []
        for k in range(1, len(self.names)):
            within = np.isin(categories - 1, np.flatnonzero(self._same_gap == k - 1))
            patterns = np.unique(np.vstack([0 * first.means, first.matrix[within] - first.means]), axis=0)
            if patterns.shape[1] == 1:
                patterns = patterns[[0, -1]]
            closing = pt.maximum(pt.dot(constant(patterns), effects[:, k] - effects[:, k - 1]), 0)
            weights = closing**24
            floors.append(pt.dot(weights, closing) / (weights.sum() + np.float64(1e-100)))
        return pt.stack(floors)

    def _effects(self, named: Mapping[str, Tensor]) -> Tensor:
        """α, as (nominal columns, free thresholds)."""
        if not self.has_nominal:
            return constant(np.zeros((0, len(self.names))))
        return pt.stack([stacked(named, each.names) for each in self.nominal], axis=1)

    def _implied(self, free: Tensor) -> Tensor:
        """The free thresholds, or each row of nominal effects, at every cut."""
        count = len(self.names)
        if count == self.cuts:
            return free
        gaps = np.diff(np.eye(count))[:, self._same_gap]
        return pt.dot(free, constant(np.hstack([np.eye(count, 1), gaps]).cumsum(axis=1)))
