"""A linear predictor at chosen settings, as rows that multiply the parameter vector."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.rowwise import pieces
from mle_reference.contract.spec import DesignBlock, LinearPredictor, Spec
from mle_reference.errors import muted
from mle_reference.results.averaging import DESIGN_CELLS

NO_GAP = 1e-7  # a smaller gap is only rounding


class PredictorRows(NamedTuple):
    """The predictor is ``matrix @ params + offset``.

    A row's *gaps* are what it needs of the aliased coefficients, beyond what the fitted rows fix. So a combination of
    rows is estimable if the same combination of their gaps is 0.
    """

    matrix: Array  # (rows, parameters)
    gaps: Array  # (rows, aliased coefficients)
    offset: Array | float = 0.0

    def summed(self, weights: Any) -> "PredictorRows":
        """By a (sums, rows) matrix."""
        return PredictorRows(*(weights @ part for part in self))


def locations(spec: Spec) -> list[LinearPredictor]:
    """The predictors of the responses' level, without those of a scale, a dispersion or extra zeros."""
    return [predictor for predictor in spec.linear_predictors() if predictor.term_name == "{}"]


def zeros(spec: Spec) -> list[LinearPredictor]:
    """That of an inflation or a hurdle, if the model has one."""
    return [predictor for predictor in spec.linear_predictors() if predictor.term_name == "zero[{}]"]


def rows_of(spec: Spec, predictor: LinearPredictor, frame: pd.DataFrame) -> PredictorRows:
    """The predictor in the complete rows of a table."""
    designs = [block.design for block in predictor.blocks]
    with muted("unseen_combination"):  # the gaps tell of that
        offset = np.sum([design.new(frame)[1] for design in designs], axis=0)
    settings = {name: values for design in designs for name, values in design.factor_values(frame).items()}
    return rows_at(spec, predictor, settings, len(frame))._replace(offset=offset)


def sums_of(spec: Spec, frame: pd.DataFrame, weights: Any) -> list[PredictorRows]:
    """Each of the `locations`, summed by a sparse (sums, rows) matrix. What it needs of empty cells is warned of."""
    weights, count = weights.tocsc(), weights.shape[0]
    summed = {}  # each design's columns, and then its offset
    for design in spec.designs:
        batches = pieces(len(frame), len(design.names), DESIGN_CELLS)
        summed[design] = np.sum(
            [weights[:, at] @ np.column_stack(design.new(frame.iloc[at])) for at in batches], axis=0
        )
    found = []
    for predictor in locations(spec):
        matrix = np.zeros((count, len(spec.param_names)))
        for block in predictor.blocks:
            matrix[:, block.at] += summed[block.design][:, slice(-1) if block.columns is None else block.columns]
        offset = np.sum([summed[block.design][:, -1] for block in predictor.blocks], axis=0)
        found.append(PredictorRows(matrix, np.zeros((count, 0)), offset))
    return found


def on_link_scale(spec: Spec, each: Sequence[PredictorRows]) -> Callable[[Array], Array]:
    """What gives the (rows, outcomes) values of the `locations`. Ratings have one: the mean over all thresholds."""
    if spec.ratings() is None or len(each) == 1:
        return lambda params: np.column_stack([rows.matrix @ params + rows.offset for rows in each])
    # Nominal effects give each free threshold a predictor. These imply the others', as the thresholds themselves do.
    shares = threshold_structure(spec).mean(axis=1)
    matrix = sum(share * rows.matrix for share, rows in zip(shares, each, strict=True))
    return lambda params: (matrix @ params + each[0].offset)[:, None]


def threshold_structure(spec: Spec) -> Array:
    """(free thresholds, all thresholds): how the parameters give every threshold of a rating."""
    ratings = spec.ratings()
    assert ratings is not None
    free = [j for j, parameter in enumerate(spec.parameters) if parameter.kind == "threshold"]
    return np.array([ratings.thresholds(np.eye(1, len(spec.parameters), j)[0]) for j in free])


def rows_at(
    spec: Spec, predictor: LinearPredictor, settings: Mapping[str, Any], count: int, *, whole_terms: bool = True
) -> PredictorRows:
    """The predictor, without its offset, in ``count`` rows where each factor of the formula is set directly.

    Unless ``whole_terms`` count, a term that was set aside altogether is taken to be no part of the model.
    """
    matrix, gaps = np.zeros((count, len(spec.param_names))), []
    for block in predictor.blocks:
        design = block.design
        columns, gap = (np.broadcast_to(part, (count, part.shape[1])) for part in design.rows_at(settings))
        matrix[:, block.at] += columns if block.columns is None else columns[:, block.columns]
        gaps.append(gap[:, np.array([whole_terms or term in design.terms for term in design.aliased_terms], bool)])
        if predictor.rows is not None:
            gaps.append(_gap_in_rows(block, predictor.rows, columns))
    return PredictorRows(matrix, np.hstack(gaps))


def unknown_cells(spec: Spec, frame: pd.DataFrame, only: Sequence[LinearPredictor] | None = None) -> Array:
    """(rows, responses) marks for predictions that need a coefficient which was set aside, in any or ``only`` some."""
    unknown = np.zeros((len(frame), 1), bool)
    by_response = []
    for predictor in only or spec.linear_predictors():
        lacking = np.abs(rows_of(spec, predictor, frame).gaps).max(axis=1, initial=0) > NO_GAP
        if predictor.term_name == "{}" and spec.ratings() is None:
            by_response.append(lacking)
        else:
            unknown |= lacking[:, None]
    return unknown | np.column_stack(by_response) if by_response else unknown


def side_by_side(gaps: Sequence[Array]) -> Array:
    """Several predictors' (rows, ...) gaps as (rows, predictors, ...), filled up with zeros."""
    width = max(gap.shape[1] for gap in gaps)
    return np.stack([np.pad(gap, ((0, 0), (0, width - gap.shape[1]))) for gap in gaps], axis=1)


def _gap_in_rows(block: DesignBlock, informing: Array, columns: Array) -> Array:
    """The gaps of columns that are aliased only in the rows that have this response."""
    fitted = block.design.matrix[informing]
    kept = np.arange(fitted.shape[1]) if block.columns is None else block.columns
    lost = np.setdiff1d(np.arange(fitted.shape[1]), kept)
    size = np.abs(block.design.matrix).max(axis=0)
    relation = np.linalg.lstsq(fitted[:, kept] / size[kept], fitted[:, lost] / size[lost])[0]
    return columns[:, lost] / size[lost] - columns[:, kept] / size[kept] @ relation
