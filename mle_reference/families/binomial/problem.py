"""Successes as a `Problem`: their arrays, their likelihood with its start, and separation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.latent.block import ClusteredRows
from mle_reference.latent.levels import Level, draw_shifts, parameter_names
from mle_reference.latent.quadrature import integrate
from mle_reference.numerics.links import link_named
from mle_reference.numerics.matrices import standardiser
from mle_reference.numerics.optimise import Evaluation, maximise
from mle_reference.numerics.separation import find_separation
from mle_reference.regression.latent_scale import LatentScaleProblem, curvature_rules_out_separation
from mle_reference.regression.problem import Separated, Start, collapsed_rows
from mle_reference.responses.binomial import BinomialRows
from mle_reference.responses.predictors import Predictor


@dataclass(frozen=True, eq=False)
class BinomialArrays:
    """Each trial succeeds with the probability F(x'β + offset + z'b). It is a `Sample`."""

    successes: Array
    trials: Array
    link: str
    x: Array
    x_names: tuple[str, ...]
    offset: Array
    weights: Array
    cluster_weights: Array
    levels: tuple[Level, ...]
    sampled: bool
    clusters: Array | None

    @property
    def names(self) -> list[str]:
        return [*self.x_names, *parameter_names(self.levels)]

    @property
    def varies(self) -> bool:
        """Whether there is both a success and a failure."""
        return bool(self.successes.any() and (self.successes < self.trials).any())

    def take(self, rows: Array) -> Self:
        """Some rows, whose weights and levels the caller must replace."""
        return replace(self, **{name: getattr(self, name)[rows] for name in ("successes", "trials", "x", "offset")})

    def fixed_predictor(self, params: Array) -> Array:
        """x'β + offset."""
        return self.x @ params[: len(self.x_names)] + self.offset

    def draw(self, params: Array, rng: np.random.Generator, shift: Array | float = 0.0) -> Array:
        """New successes, with new effects for every cluster."""
        eta = self.fixed_predictor(params) + shift + draw_shifts(self.levels, params, rng)
        return rng.binomial(self.trials.astype(np.int64), link_named(self.link).cdf(eta))


class BinomialProblem(LatentScaleProblem):
    """The coordinates are the coefficients of orthonormal columns, and then the elements of T."""

    def __init__(self, arrays: BinomialArrays, adaptive: bool = True, collapse: bool = True) -> None:
        self.arrays = arrays
        self.link = link_named(arrays.link)
        count = len(arrays.x_names)
        columns = [*arrays.x.T, arrays.offset, arrays.successes, arrays.trials]
        collapsed = collapsed_rows(arrays, columns if collapse else None)
        picked, self.frequencies = collapsed.rows, collapsed.frequencies
        self.successes = arrays.successes[picked]
        self.trials = arrays.trials[picked]
        design = arrays.x[picked]
        change = standardiser(design * np.sqrt(self.frequencies / self.frequencies.mean())[:, None])
        self.mean = Predictor("identity", slice(0, count), floats(change.T @ design.T), change, arrays.offset[picked])
        self.predictors = [self.mean]
        self.several_maxima = not adaptive  # plain nodes ripple the likelihood
        self.response = BinomialRows.of(self.link.code, self.successes, self.trials, self.mean)
        self.set_scale(count, arrays.offset)
        super().__init__(arrays, collapsed, self.response, np.ones(count, bool), adaptive)

    def constant_clusters(self, level: Level) -> Array:
        successes, trials = (np.bincount(level.codes, each) for each in (self.arrays.successes, self.arrays.trials))
        return (successes == 0) | (successes == trials)

    def with_adaptive_nodes(self) -> Self:
        return type(self)(self.arrays)

    def starts(self) -> Iterator[Start]:
        yield Start(self.with_effects(self._pilot[0]))

    def sharpened(self, x: Array, added: Array, variance: float) -> Array:
        x = x.copy()
        x[self.mean.at] += self.mean.nearest(added)
        return self.without_error(x, variance)

    def rules_out_separation(self, at: Evaluation) -> bool:
        return curvature_rules_out_separation(at, self.fixed_count, (self.mean.columns**2).sum(axis=0).max())

    def separation(self) -> Separated | None:
        """Along such a direction η may fall where no trial succeeds and rise where all do. Elsewhere it stays."""
        if self._pilot[1]:
            return None
        sides = np.select([self.successes == self.trials, self.successes == 0], [1.0, -1.0])
        design = self.mean.columns.T
        found = find_separation((design * sides[:, None])[sides != 0], design[sides == 0])
        if found is None:
            return None
        return Separated(found.directions, float(self.frequencies[sides != 0][found.rows].sum()))

    @cached_property
    def _pilot(self) -> tuple[Array, bool]:
        """The fit without random effects under a concave link, and whether its curvature rules separation out."""
        link = self.link if self.link.concave else link_named("logit")
        rows = ClusteredRows.independent(replace(self.response, link=link.code), self.frequencies)

        def evaluate(x: Array) -> Evaluation:
            found = integrate(rows, x, 1, False, "hessian")
            return Evaluation(found.value, found.gradient, found.hessian)

        # As in glm, the first step is least squares on the rows' own shares, drawn towards that of all.
        overall = self.frequencies @ self.successes / (self.frequencies @ self.trials)
        target = link.quantile((self.successes + overall) / (self.trials + 1)) - self.mean.offset
        search = maximise(evaluate, self.mean.columns @ (self.frequencies * target) / self.frequencies.sum(), tol=0.1)
        if not self.rules_out_separation(search.at):
            search = maximise(evaluate, search.x, tol=1e-4, maxiter=200, first=search.at)
        return search.x, self.rules_out_separation(search.at)
