"""The ratings' rows in standardised coordinates, and the way between those and the user's parameters."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mle_reference.arrays import Array, floats, integers
from mle_reference.errors import InputError
from mle_reference.families.ordinal.arrays import RatingArrays, major_cuts
from mle_reference.latent.duplicates import collapse_kinds, kinds_of, members, row_kinds
from mle_reference.latent.levels import Level
from mle_reference.latent.problem import Marginal
from mle_reference.numerics.bordered import require_dense
from mle_reference.numerics.links import link_named
from mle_reference.numerics.matrices import standardiser
from mle_reference.numerics.optimise import Evaluation
from mle_reference.numerics.rescaled import Differentiable, Rescaled
from mle_reference.regression.latent_scale import LatentScaleProblem
from mle_reference.regression.problem import collapsed_rows
from mle_reference.responses.cumulative import RatingRows

_CROSSED = -1e-9  # a gap between thresholds under this is more than rounding


class RatingLikelihood(LatentScaleProblem):
    """A model's collapsed rows with orthonormal columns, so that units and origins change nothing."""

    def __init__(self, arrays: RatingArrays, adaptive: bool = True, collapse: bool = True) -> None:
        self.arrays = arrays
        self.link = link_named(arrays.link)
        self.cuts = len(arrays.free_cuts)
        if arrays.many:
            self.thresholds = self.cuts
            self.minor = np.delete(np.arange(self.cuts), major_cuts(self.cuts))
        response = 2 * arrays.codes + arrays.censored
        collapsed = collapsed_rows(arrays, [*self._design(), response] if collapse else None)
        picked, self.frequencies = collapsed.rows, collapsed.frequencies
        share = self.frequencies / self.frequencies.sum()
        root = np.sqrt(share * len(picked))[:, None]

        location = self._columns(picked)
        self._location = standardiser(location * root)
        self._width = 1 + len(arrays.nominal_names)
        self.constant = np.eye(1, self._width)[0]  # the nominal coordinates that raise a cut by 1 in every row
        level = kinds_of(arrays.nominal[picked].T, len(picked))
        settings = members(level)  # a row for each distinct setting of the nominal columns
        self._by_level = 1 < len(settings) == self._width
        if self._by_level:  # each level of a factor has its own cuts, so that a row touches few coordinates
            self.constant = np.sqrt(np.bincount(level, share))
            own = np.linalg.solve(location[settings, : self._width], np.diag(1 / self.constant))
            self._location[: self._width, : self._width] = own
        # Moving the scale's origin multiplies every other parameter, which an offset cannot follow.
        scale = arrays.scale[picked]
        self._origin: Array = np.zeros(scale.shape[1]) if arrays.offset.any() else share @ scale
        self._scale = standardiser((scale - self._origin) * root) if scale.size else np.eye(0)

        self.ratings = self._ratings(picked, location)
        self.cut_count = self._width * self.cuts
        self.location_count = self.cut_count + len(arrays.x_names)
        self.settings = np.zeros((0, self._width))  # those at which the thresholds must be in order
        if arrays.distribution.ordered:
            self.settings = self.ratings.take(settings).whole_nominal.T
        self.set_scale(self.location_count, arrays.offset)
        linear = np.arange(self.location_count + len(arrays.scale_names)) < self.location_count
        super().__init__(arrays, collapsed, self.ratings, linear, adaptive)

    def constant_clusters(self, level: Level) -> Array:
        return self.arrays.constant_clusters(level)

    def with_adaptive_nodes(self) -> Self:
        return type(self)(self.arrays)

    def _design(self) -> list[Array]:
        return [*self.arrays.x.T, *self.arrays.nominal.T, *self.arrays.scale.T, self.arrays.offset]

    def _columns(self, picked: Array) -> Array:
        return np.column_stack([np.ones(len(picked)), self.arrays.nominal[picked], self.arrays.x[picked]])

    def _ratings(self, picked: Array, location: Array) -> RatingRows:
        arrays, standard = self.arrays, (location @ self._location).T
        nominal = standard[: self._width]
        level = np.zeros(len(picked), np.int64)
        if self._by_level:
            level = nominal.argmax(axis=0)
            nominal = 1 / self.constant[None, level]
        return arrays.distribution.rows(
            self.link.code,
            arrays.implying,
            integers(arrays.tops[picked]),
            integers(arrays.codes[picked] - 1),
            floats(nominal),
            floats(standard[self._width :]),
            floats(((arrays.scale[picked] - self._origin) @ self._scale).T),
            floats(arrays.offset[picked]),
            level,
            self._width,
        )

    @cached_property
    def _uncollapsed(self) -> tuple[Array, RatingRows]:
        """The kinds of rows by their design alone, and all the rows in standardised columns."""
        everything = np.arange(len(self.arrays.codes))
        kinds = row_kinds(self.levels, self._design(), len(everything))
        return kinds, self._ratings(everything, self._columns(everything))

    def with_codes(self, codes: Array) -> Self:
        """The same design and coordinates with other responses, none of them censored."""
        kinds, ratings = self._uncollapsed
        arrays = self.arrays
        other = copy.copy(self)
        kinds = kinds * (len(arrays.cuts) + 1) + codes
        collapsed = collapse_kinds(self.levels, kinds, arrays.weights, arrays.cluster_weights)
        other.sample = other.arrays = replace(arrays, codes=codes)
        other.frequencies = collapsed.frequencies
        other.ratings = replace(ratings, upper=codes, lower=codes - 1).take(collapsed.rows)
        other._take_rows(collapsed, other.ratings)
        return other

    def unit(self, x: Array) -> Any:
        """The latent spread at the scale's means, over that where its covariates are 0."""
        return np.exp(x[..., self.location_count : self.fixed_count] @ (self._origin @ self._scale))

    def at_mean_spread(self, likelihood: Marginal) -> Differentiable:
        """Under an offset they are not, and a scale effect would then move every variance and coefficient."""
        if not (self.arrays.scale_names and self.arrays.offset.any()):
            return likelihood
        at = np.arange(len(self.names) + likelihood.problem.fixed_count - self.fixed_count)  # with any readings' own
        log_unit = np.zeros(len(at))
        log_unit[self.location_count : self.fixed_count] = np.average(self.ratings.scale, 1, self.frequencies)
        return Rescaled(likelihood, (at < self.location_count) | (at >= likelihood.problem.fixed_count), log_unit)

    def _located(self, x: Array) -> Array:
        """The thresholds, coefficients and nominal effects for a `unit` of 1, at a point or a stack of them.

        They are linear in x.
        """
        width, lead = self._width, x.shape[:-1]
        slopes = x[..., self.cut_count : self.location_count] @ self._location[:, width:].T
        cuts = self._location[:width, :width] @ x[..., : self.cut_count].reshape(*lead, width, -1)
        cuts -= slopes[..., :width, None]
        return np.concatenate([cuts[..., 0, :], slopes[..., width:], -cuts[..., 1:, :].reshape(*lead, -1)], axis=-1)

    def report(self, x: Array) -> Array:
        unit = np.asarray(self.unit(x))
        scale = x[..., self.location_count : self.fixed_count] @ self._scale.T
        return np.concatenate([self._located(x) * unit[..., None], scale, self.factors.report(x, unit)], axis=-1)

    def jacobian(self, x: Array) -> Array:
        return self.changes(x, None)

    def changes(self, x: Array, moves: Array | None) -> Array:
        """They are exact. Differences would lose what cancels for a covariate far from 0."""
        if moves is None:
            require_dense(len(x))
            moves = np.eye(len(x))
        located, fixed = self.location_count, self.fixed_count
        scale = self._scale @ moves[located:fixed]
        change = np.vstack([self._located(moves.T).T, scale, self.factors.jacobian(x) @ moves[fixed:]])
        if located == fixed:
            return change
        # All but the scale effects and the correlations are proportional to the unit.
        in_units = [True] * located + [False] * len(scale)
        for level in self.levels:
            in_units += [True] * len(level.names) + [False] * len(level.pairs)
        change[in_units] = change[in_units] * self.unit(x) + np.outer(self.report(x)[in_units], self._origin @ scale)
        return change

    def coordinates(self, params: Array) -> Array:
        parts, width = self.arrays.split(params), self._width
        unit = np.exp(-self._origin @ parts.scale)
        slopes = np.linalg.solve(self._location[width:, width:], parts.coefficients * unit)
        cuts = np.vstack([parts.thresholds, -parts.nominal]) * unit + (self._location[:width, width:] @ slopes)[:, None]
        cuts = np.linalg.solve(self._location[:width, :width], cuts)
        scale = np.linalg.solve(self._scale, parts.scale)
        return np.concatenate([cuts.ravel(), slopes, scale, self.factors.coordinates(params, 1 / unit)])

    def gaps(self, x: Array) -> Array:
        """The widths of the middle categories, for each distinct setting of the nominal columns, if they need any."""
        return self.settings @ np.diff(x[: self.cut_count].reshape(self._width, -1))

    def gap_slopes(self, which: Array, count: int) -> Array:
        """The derivatives of the marked `gaps` by the first ``count`` coordinates."""
        setting, cut = np.nonzero(which)
        slopes = np.zeros((len(cut), count))
        at = cut[:, None] + self.cuts * np.arange(self._width)
        np.put_along_axis(slopes, at + 1, self.settings[setting], axis=1)
        np.put_along_axis(slopes, at, -self.settings[setting], axis=1)
        return slopes

    def penalised(self, x: Array, at: Evaluation) -> Evaluation:
        """Hold the thresholds in order by a stiff penalty, which is zero wherever they are.

        A row bars only the crossing around its own category, and past any other the probabilities exceed one.
        """
        if self._width == 1:
            return at
        gaps = self.gaps(x)
        if not (crossed := gaps < 0).any():
            return at
        stiffness = 1e4 * self.frequencies.sum()
        slopes = self.gap_slopes(crossed, len(x))
        depth = gaps[crossed]
        return Evaluation(
            at.value - stiffness * depth @ depth / 2,
            at.gradient - stiffness * depth @ slopes,
            at.hessian - stiffness * slopes.T @ slopes,
        )

    def safe_step(self, x: Array) -> float:
        return min(1e-4, 1e-3 * np.abs(self.gaps(x)).min(initial=1) + 1e-6)

    def is_outside(self, x: Array) -> bool:
        if not np.isfinite(x).all():
            raise InputError("These scale effects make the latent spread overflow. Centre the scale's covariates.")
        return bool((self.gaps(x) < _CROSSED).any())
