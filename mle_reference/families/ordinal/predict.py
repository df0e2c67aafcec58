"""Category probabilities for new rows, and simulated responses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import Doubt, InputError, choose, counted, warn_of
from mle_reference.families.ordinal import layout
from mle_reference.families.ordinal.structure import Parts
from mle_reference.numerics.links import Link
from mle_reference.numerics.optimise import row_derivative
from mle_reference.tables.columns import groups_of, is_missing, label, rows_named, take
from mle_reference.tables.factors import codes_of

if TYPE_CHECKING:
    from mle_reference.families.ordinal.spec import OrdinalSpec


@dataclass(frozen=True)
class _Covariates:
    """The design of some rows."""

    x: Array
    offset: Array
    nominal: Array
    scale: Array
    z: list[Array]

    @staticmethod
    def of(spec: "OrdinalSpec", rows: pd.DataFrame, slopes: bool = True) -> "_Covariates":
        designs, none = spec.fixed_designs, np.zeros((len(rows), 0))
        x, offset = designs["x"].new(rows)
        nominal, scale = (designs[key].new(rows)[0] if key in designs else none for key in ("nominal", "scale"))
        z = [np.hstack([design.new(rows)[0] for design in own]) for own in spec.random_designs if slopes]
        return _Covariates(x[:, spec.proportional], offset, nominal, scale, z)

    @staticmethod
    def slopes(spec: "OrdinalSpec", rows: pd.DataFrame, column: str) -> "_Covariates":
        """The derivative of the rows' design in one covariate."""
        designs, none = spec.fixed_designs, np.zeros((len(rows), 0))
        x, offset = designs["x"].slope(rows, column)
        nominal, scale = (
            designs[key].slope(rows, column)[0] if key in designs else none for key in ("nominal", "scale")
        )
        z = [np.hstack([design.slope(rows, column)[0] for design in own]) for own in spec.random_designs]
        return _Covariates(x[:, spec.proportional], offset, nominal, scale, z)

    def take(self, at: Array) -> "_Covariates":
        return _Covariates(self.x[at], self.offset[at], self.nominal[at], self.scale[at], [z[at] for z in self.z])

    def bounds(self, parts: Parts) -> tuple[Array, Array]:
        """(rows, cuts) unscaled bounds at random effects of zero, and each row's latent scale."""
        eta = self.x @ parts.coefficients + self.offset
        return parts.thresholds - self.nominal @ parts.nominal - eta[:, None], np.exp(self.scale @ parts.scale)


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


def probabilities(spec: "OrdinalSpec", new: pd.DataFrame, kind: str) -> Quantity:
    """See `OrdinalFit.predict`."""
    choose("kind of prediction", kind, ["auto", "group", "typical", "population"])
    predictor = _Predictor(spec, new, kind)
    known = any((codes >= 0).any() for codes in predictor.clusters)
    return Quantity(
        predictor.point,
        new.index,
        pd.Index(list(spec.response.declared), name=spec.response.name),
        scale="logit",
        latent_variance=predictor.latent_variance if known else None,
        given_latent=predictor.given_latent if known else None,
    )


def slopes(spec: "OrdinalSpec", new: pd.DataFrame, column: str) -> Callable[[Array], Array]:
    """The derivative of each row's population probabilities in one covariate."""
    rows, moves = _Covariates.of(spec, new), _Covariates.slopes(spec, new, column)

    def cells(bounds: Array, log_scale: Array, loadings: Array) -> Array:
        scale = np.exp(log_scale)
        sd = np.linalg.norm(loadings / scale, axis=1)
        return averaged_cells(spec.link, np.maximum.accumulate(bounds, axis=1) / scale, sd)

    def linear(design: _Covariates, parts: Parts) -> list[Array]:
        factors = [level.factor(values) for level, values in zip(spec.arrays.levels, parts.levels, strict=True)]
        loadings = [np.zeros((len(new), 0)), *(z @ factor for z, factor in zip(design.z, factors, strict=True))]
        return [design.bounds(parts)[0], (design.scale @ parts.scale)[:, None], np.hstack(loadings)]

    def function(params: Array) -> Array:
        parts = spec.arrays.split(params)
        held = replace(parts, thresholds=np.zeros_like(parts.thresholds))
        return spec.response.widen(row_derivative(cells, linear(rows, parts), linear(moves, held)))

    return function


class _Predictor:
    """Probabilities for the distinct rows of a table. A level is averaged over wherever its cluster is unknown."""

    def __init__(self, spec: "OrdinalSpec", new: pd.DataFrame, kind: str) -> None:
        self.spec, self.arrays, self.warned = spec, spec.arrays, False
        rows = _Covariates.of(spec, new, slopes=kind != "typical")
        clusters = [np.full(len(new), -1) for _ in rows.z]
        if kind in ("auto", "group"):
            clusters = [_find_clusters(spec, depth, new, kind == "group") for depth in range(len(rows.z))]
        columns = [*clusters, rows.offset, *(c for m in (rows.x, rows.nominal, rows.scale, *rows.z) for c in m.T)]
        self.kinds = layout.kinds_of(columns, len(new))
        first = layout.members(self.kinds)
        self.rows, self.clusters = rows.take(first), [codes[first] for codes in clusters]
        self.known = bool(clusters) and bool((clusters[0] >= 0).any())
        if self.known:
            from mle_reference.families.ordinal.clusters import Conditional, innermost

            self.conditional = Conditional(spec)
            outer, inner = self.clusters[0], self.clusters[-1]
            self.homes = np.where(inner >= 0, inner, innermost(self.arrays, 0)[outer])
            self.loads = np.hstack(
                [z * (c >= 0)[:, None] for z, c in zip(self.rows.z, self.clusters, strict=True)][::-1]
            )

    def point(self, params: Array) -> Array:
        return self._cells(params, self._effects(params)[0] if self.known else np.zeros(len(self.rows.x)))

    def latent_variance(self, params: Array) -> Array:
        """What the clusters' effects, which the data fix only roughly, add to each probability's variance."""
        mean, sd = self._effects(params)
        return ((self._cells(params, mean + 1e-4 * sd) - self._cells(params, mean - 1e-4 * sd)) / 2e-4) ** 2

    def given_latent(self, params: Array, latent: Mapping[str, Array]) -> Array:
        shift = np.zeros(len(self.rows.x))
        for level, z, codes in zip(self.arrays.levels, self.rows.z, self.clusters, strict=True):
            shift += np.einsum("ij,ij->i", z, latent[f"effect[{level.name}]"][codes]) * (codes >= 0)
        return self._cells(params, shift)

    def _effects(self, params: Array) -> tuple[Array, Array]:
        """Mean and standard deviation of z'b over the levels whose cluster is known."""
        mean, spread = self.conditional.effects(params)
        variance = np.einsum("ia,iab,ib->i", self.loads, spread[self.homes], self.loads)
        return np.einsum("ia,ia->i", self.loads, mean[self.homes]), np.sqrt(np.maximum(variance, 0))

    @quiet
    def _cells(self, params: Array, shift: Array) -> Array:
        parts = self.arrays.split(params)
        bounds, scale = self.rows.bounds(parts)
        crossed = np.diff(bounds).min(axis=1, initial=0) < -1e-3 * scale
        if crossed.any() and not self.warned:
            self.warned = True
            note = (
                f"The nominal effects make thresholds cross in {counted(crossed[self.kinds].sum(), 'row')}, where the "
                "model does not hold. The category between them gets a probability of 0."
            )
            warn_of([Doubt(note)])
        variance = np.zeros(len(scale))
        for level, values, z, codes in zip(self.arrays.levels, parts.levels, self.rows.z, self.clusters, strict=False):
            variance += ((z @ level.factor(values)) ** 2).sum(axis=1) * (codes < 0)
        bounds = (np.maximum.accumulate(bounds, axis=1) - shift[:, None]) / scale[:, None]
        cells = averaged_cells(self.spec.link, bounds, np.sqrt(variance) / scale)
        return self.spec.response.widen(np.maximum(cells, 0))[self.kinds]


def _find_clusters(spec: "OrdinalSpec", depth: int, new: pd.DataFrame, required: bool) -> Array:
    """Each new row's cluster at one level, or −1."""
    level, columns = spec.arrays.levels[depth], spec.groupings[depth].columns
    absent = [name for name in columns if name not in new.columns]
    # An inner label that is also a covariate, as under (1 | id/treatment), is there for its own sake.
    named = set(level.name.split(":")) & set(new.columns) - set(spec.covariates)
    if absent and (required or named):
        raise InputError(f"The new rows lack the grouping column {absent[0]!r}. Add it, or use kind='population'.")
    if absent:
        return np.full(len(new), -1)
    if new is spec.data:
        return level.codes
    rows, fitted, asked = take(new, columns), [], []
    for name in columns:
        codes, values = pd.factorize(level.labels.get_level_values(name))
        fitted.append(codes)
        asked.append(np.where(is_missing(rows[name]), -1, codes_of(rows[name], values.tolist())))
    found = pd.MultiIndex.from_arrays(fitted).get_indexer(pd.MultiIndex.from_arrays(asked))
    if required and (found < 0).any():
        raise InputError(
            f"The fit has not seen the {level.name} of {rows_named(new, found < 0)}. "
            "Leave out kind='group' to give such rows the population's average."
        )
    return found


def written_out(spec: "OrdinalSpec", table: pd.DataFrame) -> pd.DataFrame:
    """Keep an inner grouping that the formula names alone nested, after its outer clusters were copied."""
    inner = spec.groupings[-1] if spec.groupings else None
    if inner is not None and groups_of(table, inner.written).count < groups_of(table, inner.columns).count:
        outer = table[spec.group_columns[-1]].map(label)
        table[inner.columns[-1]] = outer + "/" + table[inner.columns[-1]].map(label)
    return table


def simulate(spec: "OrdinalSpec", params: Array, seed: Seed) -> pd.DataFrame:
    """See `OrdinalMixed.simulate`."""
    arrays = spec.arrays
    rng, table, parts = generator(seed), spec.unweighted(), arrays.split(params)
    if (spec.frequencies == 1).all():
        rows = _Covariates(arrays.x, arrays.offset, arrays.nominal, arrays.scale, [level.z for level in arrays.levels])
        clusters = [level.codes for level in arrays.levels]
    else:
        table = written_out(spec, table)
        rows = _Covariates.of(spec, table)
        clusters = [groups_of(table, grouping.columns).codes for grouping in spec.groupings]
    bounds, scale = rows.bounds(parts)
    if (crossed := np.diff(bounds).min(axis=1, initial=0) < -1e-9 * scale).any():
        raise InputError(f"At these parameters the thresholds are out of order in {rows_named(table, crossed)}.")
    latent = scale * spec.link.quantile(rng.random(len(table)))
    for level, values, z, codes in zip(arrays.levels, parts.levels, rows.z, clusters, strict=True):
        effects = rng.standard_normal((codes.max() + 1, z.shape[1])) @ level.factor(values).T
        latent += np.einsum("ij,ij->i", z, effects[codes])
    name = spec.response.name
    table[name] = spec.response.decode((latent[:, None] > bounds).sum(axis=1), table[name])
    return table
