"""The rows of an ordinal model and their log-probabilities. Only the observed cell is computed."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_models.graphs import links
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant, total


@dataclass(frozen=True)
class Values:
    """The parameters, for covariates that are centred as in `Rows`."""

    thresholds: Tensor  # (cuts,)
    beta: Tensor  # (columns,)
    nominal: Tensor  # (nominal columns, cuts)
    scale: Tensor  # (scale columns,)
    factor: Matrix  # T, with effects = Tθ: block diagonal, the outer level first


@dataclass(frozen=True)
class Rows:
    """``z`` has the outer level's columns and then the inner's. ``cluster`` numbers the innermost clusters."""

    codes: Array
    x: Array
    nominal: Array
    scale: Array
    z: Array
    offset: Array
    cluster: Array
    weights: Array

    def take(self, which: Array) -> "Rows":
        return Rows(*(column[which] for column in vars(self).values()))

    def collapsed(self) -> "Rows":
        """Equal rows of a cluster as one row with their weights added, in the order of the clusters."""
        pattern = replace(self, weights=0 * self.weights).patterns()
        rows = replace(self.take(np.unique(pattern, return_index=True)[1]), weights=np.bincount(pattern, self.weights))
        return rows.take(np.argsort(rows.cluster, kind="stable"))

    def distinct_clusters(self, weights: Array) -> tuple["Rows", Array]:
        """One of each set of equal clusters, renumbered, and the set's total weight."""
        pattern = replace(self, cluster=0 * self.cluster).patterns()
        members = np.split(pattern[np.lexsort([pattern, self.cluster])], np.cumsum(np.bincount(self.cluster))[:-1])
        kinds = pd.factorize(np.array([own.tobytes() for own in members], object))[0]
        rows = self.take(np.isin(self.cluster, np.unique(kinds, return_index=True)[1]))
        return replace(rows, cluster=kinds[rows.cluster]), np.bincount(kinds, weights)

    def patterns(self) -> Array:
        """A number for each row, the same for equal rows."""
        table = pd.DataFrame(np.column_stack(list(vars(self).values())))
        return table.groupby(list(table.columns), sort=False).ngroup().to_numpy()


@dataclass(frozen=True)
class Cells:
    """Rows whose cell is the "lowest", the "highest" or a "middle" one, at given parameters.

    ``edge`` is the cell's upper bound, or for the highest cell its lower one, before any random effect.
    """

    link: str
    kind: str
    rows: Rows
    edge: Tensor
    width: Tensor = None
    log_gap: Tensor = None
    sharpness: Tensor = field(default_factory=lambda: constant(1.0))  # 1 / the latent spread

    def shift(self, effects: list[Tensor]) -> Tensor:
        """z'b for each row, given each column's effect by cluster, with any further axes."""
        terms = []
        for column, effect in zip(self.rows.z.T, effects, strict=True):
            term = effect[self.rows.cluster]
            terms.append(term if (column == 1).all() else spread_like(constant(column), term) * term)
        return total(terms)

    def logp(self, shift: Tensor = None) -> Tensor:
        edge = self._edge(shift)
        if self.kind != "middle":
            return (links.log_cdf if self.kind == "lowest" else links.log_sf)(self.link, edge)
        return links.log_between(self.link, edge, spread_like(self.width, edge), spread_like(self.log_gap, edge))

    def slope_and_curvature(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The log-probability's first derivative in the linear predictor, and minus its second."""
        edge, logp = self._edge(shift), self.logp(shift)
        first = second = constant(0.0)
        ends = {"lowest": [(1, edge)], "highest": [(-1, edge)]}.get(self.kind) or [(1, edge), (-1, edge - self.width)]
        for sign, end in ends:
            ratio = sign * pt.exp(links.log_pdf(self.link, end) - logp)
            first, second = first - ratio, second + ratio * links.log_pdf_slope(self.link, end)
        return first * self.sharpness, pt.maximum(first * first - second, 0) * self.sharpness**2

    def _edge(self, shift: Tensor) -> Tensor:
        edge = self.edge if shift is None else spread_like(self.edge, shift) - shift
        return edge * spread_like(self.sharpness, edge) if self.sharpness.ndim else edge


def cells_of(link: str, rows: Rows, values: Values, cuts: int) -> list[Cells]:
    """The rows, split by the kind of their cell."""
    cells = []
    kinds = np.where(rows.codes == 0, "lowest", np.where(rows.codes == cuts, "highest", "middle"))
    for kind in np.unique(kinds).tolist():
        part = rows.take(kinds == kind)
        cut = np.minimum(part.codes, cuts - 1)
        edge = _threshold(part, values, cut) - predictor(part, values)
        extra: dict[str, Any] = {"sharpness": pt.exp(-(part.scale @ values.scale))} if part.scale.size else {}
        if kind == "middle" and (part.nominal.size or part.scale.size):
            # Thresholds that cross at an observed cell give it no probability.
            width = pt.maximum(_threshold(part, values, cut) - _threshold(part, values, cut - 1), 0)
            extra["width"] = width * extra.get("sharpness", 1)
            extra["log_gap"] = links.log_gap_of(extra["width"])
        elif kind == "middle":
            widths = values.thresholds[1:] - values.thresholds[:-1]
            extra |= {"width": widths[cut - 1], "log_gap": links.log_gap_of(widths)[cut - 1]}
        cells.append(Cells(link, kind, part, edge, **extra))
    return cells


def predictor(rows: Rows, values: Values) -> Tensor:
    """x'β and the offset."""
    return pt.dot(constant(rows.x), values.beta) + rows.offset if rows.x.size else constant(rows.offset)


def spread_like(value: Tensor, other: Tensor) -> Tensor:
    """Add trailing axes, for the nodes of a quadrature."""
    return pt.shape_padright(value, other.ndim - value.ndim) if other.ndim > value.ndim else value


def _threshold(rows: Rows, values: Values, cut: Array) -> Tensor:
    moves = [constant(column) * values.nominal[j][cut] for j, column in enumerate(rows.nominal.T)]
    return values.thresholds[cut] - total(moves) if moves else values.thresholds[cut]
