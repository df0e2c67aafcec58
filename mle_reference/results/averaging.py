"""Weighted averages of predictions over many rows, from the predictions at a few.

Most rows differ only in their location and, under a random slope, in its variance. A prediction is smooth in these
two, so a polynomial through a few dozen values of it gives every row's to nine digits. Its cost, with the integral
over random effects and all the categories, then no longer grows with the rows. Where no polynomial is that close, as
at a kink, each row is worked out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.rowwise import Batched, Composed, Function, Response, Rowwise, evaluated, pieces, width_of
from mle_reference.contract.spec import Spec
from mle_reference.latent.duplicates import kinds_of
from mle_reference.results.medians import Median
from mle_reference.results.scales import rescaled

Shares = Any  # a sparse (averages, rows) matrix

# For the polynomial's last coefficients, as a share of the average: at an estimate, whose differences give standard
# errors, and at draws, whose own scatter is far larger.
_TOLERANCE, _TOLERANCE_OF_DRAWS = 1e-9, 2e-6
_FIRST_NODES = (15, 5)  # along the location and along its standard deviation
_MOST_NODES = 200
_FEW_ROWS = 64  # are as quickly worked out one by one
DESIGN_CELLS = 20_000_000  # that are coded at once


def row_predictions(spec: Spec, rows: pd.DataFrame, scale: str | None, **how: Any) -> Quantity:
    """What is averaged, on any scale of means but the linear ones."""
    if scale == "zero":
        how["kind"] = "zero"
    predicted = spec.predictor(rows, **{**spec.averaging, **how})
    return predicted if scale in ("response", "zero") else rescaled(spec, predicted, scale)


def averaged(spec: Spec, rows: pd.DataFrame, shares: Shares, scale: str | None, **how: Any) -> Quantity:
    """The (averages, outcomes) predictions, with the columns and scale of one row's. No share may be negative."""
    shares, parts = sparse.csc_array(shares), []
    for at in pieces(len(rows), sum(len(design.names) for design in spec.designs), DESIGN_CELLS):
        each = row_predictions(spec, rows.iloc[at], scale, **how)
        parts.append(_average(each.function, shares[:, at]))
    function = parts[0] if len(parts) == 1 else Composed(lambda *sums: np.sum(sums, axis=0), parts)
    return Quantity(function, pd.RangeIndex(shares.shape[0]), each.columns, each.name, each.scale)


def _average(function: Function, shares: Shares) -> Function:
    if isinstance(function, Rowwise):
        return Average(function, shares)
    if isinstance(function, Median):
        return replace(function, shares=shares)
    return lambda params: shares @ function(params).reshape(shares.shape[1], -1)


class Average(Batched):
    """(averages, outcomes) of a prediction. Rows that agree in all other predictors share one polynomial."""

    def __init__(self, rowwise: Rowwise, shares: Shares) -> None:
        self.rowwise = rowwise
        count = len(rowwise.first)
        entries = shares.tocoo()
        shares = sparse.csc_array((entries.data, (entries.row, rowwise.kinds[entries.col])), (shares.shape[0], count))
        strata = kinds_of([column for each in rowwise.predictors[1:] for column in each.columns], count)
        strata[np.bincount(strata)[strata] <= _FEW_ROWS] = -1  # the small ones make one stratum, without a polynomial
        self.strata = []
        for stratum in np.unique(strata):
            rows: Any = slice(None) if (strata == stratum).all() else np.flatnonzero(strata == stratum)
            self.strata.append(_Stratum(rows, shares[:, rows].tocsr(), None if stratum < 0 else _FIRST_NODES))

    def at_each(self, draws: Array) -> Array:
        response = self.rowwise.response
        tolerance = _TOLERANCE if len(draws) == 1 else _TOLERANCE_OF_DRAWS
        batches = self.rowwise.batches(draws)
        return np.concatenate([sum(each.sums(response, batch, tolerance) for each in self.strata) for batch in batches])


@dataclass(eq=False)
class _Stratum:
    rows: Array | slice
    shares: Shares
    nodes: tuple[int, int] | None  # the numbers that last sufficed, or None where each row is worked out

    def sums(self, response: Response, arguments: Sequence[Array], tolerance: float) -> Array:
        """(draws, averages, outcomes), from the arguments of all rows."""
        arguments = _in_rows(arguments, self.rows)
        while self.nodes and arguments[0].shape[2] == 1:
            if (sums := self._by_polynomial(response, arguments, self.nodes, tolerance)) is not None:
                return sums
        draws, count, total = len(arguments[0]), self.shares.shape[1], 0
        for at in pieces(count, width_of(arguments)):
            shares = self.shares if at.stop >= count and not at.start else self.shares[:, at]
            values = evaluated(response, _in_rows(arguments, at), shares.shape[1])
            total += shares @ values.swapaxes(0, 1).reshape(shares.shape[1], -1)
        return np.reshape(total, (self.shares.shape[0], draws, -1)).swapaxes(0, 1)

    def _by_polynomial(
        self, response: Response, arguments: Sequence[Array], nodes: tuple[int, int], tolerance: float
    ) -> Array | None:
        """The sums. If these ``nodes`` are too few, it sets the next to try and gives None."""
        from mle_reference.numerics import chebyshev  # with numba, which a fit may not need

        draws, shares = len(arguments[0]), self.shares
        points = np.zeros((2, draws, shares.shape[1]))  # each row's location and standard deviation, in [−1, 1]
        axes = []  # the nodes along each of the two
        location, sd = arguments[0][..., 0], np.sqrt(arguments[1][..., 0])
        for own, values, count in zip(points, (location, sd), nodes, strict=True):
            least, most = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
            middle, half = (least + most) / 2, (most - least) / 2
            axes.append(middle + half * chebyshev.nodes(count) if half.any() else middle)
            if half.any():
                np.multiply(values - middle, 1 / np.where(half > 0, half, 1), out=own)
        first, second = axes[0].shape[1], axes[1].shape[1]
        if max(nodes) > _MOST_NODES or 2 * first * second > shares.shape[1]:
            self.nodes = None
            return None
        grid = [axes[0].repeat(second, axis=1)[..., None], np.tile(axes[1] ** 2, first)[..., None]]
        values = evaluated(response, [*grid, *(each[:, :1] for each in arguments[2:])], first * second)
        coefficients = chebyshev.coefficients(values.reshape(draws, first, second, -1))
        moments = chebyshev.moments(points, (first, second), shares.indptr, shares.indices, shares.data)
        sums = moments.reshape(draws, -1, first * second) @ coefficients.reshape(draws, first * second, -1)

        allowed = tolerance * np.maximum(np.abs(sums), np.abs(sums[0]))  # a draw may pass through 0
        total_shares = moments[:, :, :1, 0]

        def too_few(count: int, last_coefficients: Array) -> bool:
            error = total_shares * np.abs(last_coefficients).max(axis=(1, 2))[:, None]
            return count > 1 and not (error <= allowed).all()

        more_first, more_second = too_few(first, coefficients[:, -2:]), too_few(second, coefficients[:, :, -2:])
        self.nodes = nodes[0] * 6 // 5 if more_first else nodes[0], nodes[1] * 5 // 4 if more_second else nodes[1]
        return None if more_first or more_second else sums


def _in_rows(arguments: Sequence[Array], rows: Array | slice) -> list[Array]:
    """An argument that all rows share has only one."""
    return [each if each.shape[1] == 1 else each[:, rows] for each in arguments]
