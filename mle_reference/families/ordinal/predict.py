"""Category probabilities for new rows, and simulated responses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.quantity import AtScore, Quantity
from mle_reference.errors import Doubt, choose, counted, warn_of
from mle_reference.families.ordinal.arrays import Arrays, Parts
from mle_reference.families.ordinal.coding import Coding, Covariates
from mle_reference.families.ordinal.likelihood import Problem
from mle_reference.latent.effects import Conditional, shifts
from mle_reference.latent.folding import kinds_of, members
from mle_reference.latent.grouping import find_clusters
from mle_reference.latent.levels import draw_shifts, factors_by_level
from mle_reference.numerics.links import Link, link_named
from mle_reference.numerics.optimise import row_derivative


def averaged_cells(link: Link, bounds: Array, sd: Array) -> Array:
    """Category probabilities when a normal effect, with each row's ``sd``, is added to the latent response."""
    widest = float(np.max(sd, initial=0, where=np.isfinite(sd)))
    if link.name == "probit" or widest == 0:
        return link.cells(bounds / np.sqrt(1 + sd * sd)[:, None])
    # The trapezoid rule gains digits geometrically once its step resolves both the normal density and the link.
    step = max(1 / np.hypot(1.25, widest / (0.8 if link.name == "logit" else 0.4)), 0.005)
    nodes = step * np.arange(-(half := int(6.5 / step) + 1), half + 1)
    weights = np.exp(-nodes * nodes / 2)
    total, batch = np.zeros((len(bounds), bounds.shape[1] + 1)), max(1, 50_000 // bounds.size)
    for at in (slice(start, start + batch) for start in range(0, len(nodes), batch)):
        total += np.einsum("q,qik->ik", weights[at], link.cells(bounds - nodes[at, None, None] * sd[:, None]))
    return total / weights.sum()


def probabilities(coding: Coding, problem: Callable[[], Problem], new: pd.DataFrame, kind: str) -> Quantity:
    """See `OrdinalFit.predict`. The ``problem`` is asked for only if some row's cluster is known."""
    choose("kind of prediction", kind, ["auto", "group", "typical", "population"])
    predictor = _Predictor(coding, problem, new, kind)
    columns = pd.Index(list(coding.response.declared), name=coding.response.name)
    quantity = Quantity(predictor.point, new.index, columns, scale="logit")
    if predictor.conditional is None:
        return quantity
    return replace(quantity, given_latent=predictor.given_latent).with_latent(predictor.along_latent)


def slopes(coding: Coding, new: pd.DataFrame, column: str) -> Callable[[Array], Array]:
    """The derivative of each row's population probabilities in one covariate."""
    arrays, rows, moves = coding.arrays, coding.new(new), coding.slopes(new, column)

    def cells(bounds: Array, log_scale: Array, loadings: Array) -> Array:
        scale = np.exp(log_scale)
        sd = np.linalg.norm(loadings / scale, axis=1)
        return averaged_cells(link_named(arrays.link), np.maximum.accumulate(bounds, axis=1) / scale, sd)

    def linear(design: Covariates, parts: Parts) -> list[Array]:
        factors = [level.factor(values) for level, values in zip(arrays.levels, parts.levels, strict=True)]
        loadings = [np.zeros((len(new), 0)), *(z @ factor for z, factor in zip(design.z, factors, strict=True))]
        return [design.bounds(parts)[0], (design.scale @ parts.scale)[:, None], np.hstack(loadings)]

    def function(params: Array) -> Array:
        parts = arrays.implied(params)
        held = replace(parts, thresholds=np.zeros_like(parts.thresholds))
        return coding.response.widen(row_derivative(cells, linear(rows, parts), linear(moves, held)))

    return function


class _Predictor:
    """Probabilities for the distinct rows of a table. A level is averaged over wherever its cluster is unknown."""

    def __init__(self, coding: Coding, problem: Callable[[], Problem], new: pd.DataFrame, kind: str) -> None:
        self.response, self.arrays, self.warned = coding.response, coding.arrays, False
        rows, levels = coding.new(new, random=kind != "typical"), coding.arrays.levels
        if kind in ("typical", "population"):
            clusters = [np.full(len(new), -1) for _ in rows.z]
        elif new is coding.data:
            clusters = [level.codes for level in levels]
        else:
            required = kind == "group"
            clusters = [find_clusters(coding.groupings, level, new, coding.covariates, required) for level in levels]
        columns = [*clusters, rows.offset, *(c for m in (rows.x, rows.nominal, rows.scale, *rows.z) for c in m.T)]
        self.kinds = kinds_of(columns, len(new))
        first = members(self.kinds)
        self.rows, self.clusters = rows.take(first), [codes[first] for codes in clusters]
        self.conditional = Conditional(problem()) if any((codes >= 0).any() for codes in clusters) else None

    def point(self, params: Array) -> Array:
        return self._cells(params, self._shifts(params))

    def along_latent(self, params: Array) -> AtScore:
        """The data fix the clusters' effects only roughly: the probabilities as those move by standard deviations."""
        assert self.conditional is not None
        mean, sd = self._shifts(params), np.sqrt(self.conditional.shift_variances(params, self.rows.z, self.clusters))
        return lambda score: self._cells(params, mean + score * sd)

    def given_latent(self, params: Array, latent: Mapping[str, Array]) -> Array:
        effects = [latent[f"effect[{level.name}]"] for level in self.arrays.levels]
        return self._cells(params, shifts(effects, self.rows.z, self.clusters))

    def _shifts(self, params: Array) -> Array | float:
        """The mean of z'b over the levels whose cluster is known."""
        return shifts(self.conditional.means(params), self.rows.z, self.clusters) if self.conditional else 0.0

    @quiet
    def _cells(self, params: Array, shift: Array | float) -> Array:
        parts = self.arrays.implied(params)
        bounds, scale = self.rows.bounds(parts)
        crossed = np.diff(bounds).min(axis=1, initial=0) < -1e-3 * scale
        if crossed.any() and not self.warned:
            self.warned = True
            note = Doubt(
                f"The nominal effects make thresholds cross in {counted(crossed[self.kinds].sum(), 'row')}, where the "
                "model does not hold. The category between them gets a probability of 0.",
                "predictions_cross",
            )
            warn_of([note])
        variance = np.zeros(len(scale))
        for level, values, z, codes in zip(self.arrays.levels, parts.levels, self.rows.z, self.clusters, strict=False):
            variance += ((z @ level.factor(values)) ** 2).sum(axis=1) * (codes < 0)
        bounds = (np.maximum.accumulate(bounds, axis=1) - np.reshape(shift, (-1, 1))) / scale[:, None]
        cells = averaged_cells(link_named(self.arrays.link), bounds, np.sqrt(variance) / scale)
        return self.response.widen(np.maximum(cells, 0))[self.kinds]


class Source:
    """Some rows at given parameters, ready for draws. ``clusters`` has their codes at each level."""

    def __init__(self, arrays: Arrays, rows: Covariates, clusters: Sequence[Array], params: Array) -> None:
        self.link, self.z, self.clusters = arrays.link, rows.z, clusters
        self.factors = factors_by_level(arrays.levels, params)
        bounds, self.scale = rows.bounds(arrays.implied(params))
        self.bounds = bounds.T.copy()  # (cuts, rows)

    @property
    def crossed(self) -> Array:
        """The rows whose thresholds are out of order."""
        return np.diff(self.bounds, axis=0).min(axis=0, initial=0) < -1e-9 * self.scale

    def draw(self, rng: np.random.Generator) -> Array:
        """A category for each row, with new effects for every cluster."""
        latent = self.scale * link_named(self.link).quantile(rng.random(len(self.scale)))
        latent += draw_shifts(self.factors, self.z, self.clusters, rng)
        return (latent > self.bounds).sum(axis=0)
