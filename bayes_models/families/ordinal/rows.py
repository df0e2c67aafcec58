"""The rows of an ordinal model and their log-probabilities. Only the observed cell is computed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_models.graphs import links
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant, spread_like, total
from bayes_models.graphs.latent.groupings import Clustered


@dataclass(frozen=True)
class Values:
    """The parameters, for covariates that are centred as in `Rows`."""

    thresholds: Tensor  # (cuts,)
    beta: Tensor  # (columns,)
    nominal: Tensor  # (nominal columns, cuts)
    scale: Tensor  # (scale columns,)
    factor: Matrix  # T, with effects = Tθ: block diagonal, the outer level first


@dataclass(frozen=True)
class Rows(Clustered):
    """``x`` and ``nominal`` are centred."""

    codes: Array  # for a censored row, the lowest category that it may have
    censored: Array
    x: Array
    nominal: Array
    scale: Array
    offset: Array


@dataclass(frozen=True)
class Cells:
    """Rows whose cell is the "lowest", the "highest" or a "middle" one, at given parameters.

    ``edge`` is the cell's upper bound, or for the highest cell its lower one, before any random effect. A censored
    row's cell has no upper bound, and so counts as a highest one.
    """

    link: str
    kind: str
    rows: Rows
    edge: Tensor
    width: Tensor = None
    log_gap: Tensor = None
    sharpness: Tensor = field(default_factory=lambda: constant(1.0))  # 1 / the latent spread

    def logp(self, shift: Tensor = None) -> Tensor:
        """Each row's log-probability, with z'b added to its linear predictor."""
        edge = self._edge(shift)
        if self.kind != "middle":
            return (links.log_cdf if self.kind == "lowest" else links.log_sf)(self.link, edge)
        return links.log_between(self.link, edge, spread_like(self.width, edge), spread_like(self.log_gap, edge))

    def slope_and_curvature(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The log-probability's first derivative in the linear predictor, and minus its second."""
        edge, logp = self._edge(shift), self.logp(shift)
        first = second = constant(0.0)
        ends = {"lowest": [(1, edge)], "highest": [(-1, edge)]}.get(self.kind)
        for sign, end in ends or [(1, edge), (-1, edge - spread_like(self.width, edge))]:
            ratio = sign * pt.exp(links.log_pdf(self.link, end) - logp)
            first, second = first - ratio, second + ratio * links.log_pdf_slope(self.link, end)
        sharpness = spread_like(self.sharpness, edge) if self.sharpness.ndim else self.sharpness
        return first * sharpness, pt.maximum(first * first - second, 0) * sharpness**2

    def _edge(self, shift: Tensor) -> Tensor:
        edge = self.edge if shift is None else spread_like(self.edge, shift) - shift
        return edge * spread_like(self.sharpness, edge) if self.sharpness.ndim else edge


def cells_of(link: str, rows: Rows, values: Values, cuts: int) -> list[Cells]:
    """The rows, split by the kind of their cell."""
    cells = []
    kinds = np.where(rows.codes == 0, "lowest", np.where((rows.codes == cuts) | rows.censored, "highest", "middle"))
    for kind in np.unique(kinds).tolist():
        part = rows.take(kinds == kind)
        cut = part.codes - (kind == "highest")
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


def _threshold(rows: Rows, values: Values, cut: Array) -> Tensor:
    moves = [constant(column) * values.nominal[j][cut] for j, column in enumerate(rows.nominal.T)]
    return values.thresholds[cut] - total(moves) if moves else values.thresholds[cut]
