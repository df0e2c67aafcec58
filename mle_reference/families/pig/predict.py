"""Predictions for new rows: one column for each count."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet, whole_number
from mle_reference.contract.quantity import Quantity, Scale
from mle_reference.errors import Doubt, InputError, choose, listing, warn_of
from mle_reference.families.pig.arrays import CountArrays
from mle_reference.families.pig.counts import read_counts
from mle_reference.families.pig.probability import log_mass, log_tails, row_terms
from mle_reference.formulas.design import Design
from mle_reference.tables.columns import take

_SCALES: dict[str, Scale] = {
    "mean": "log",
    "link": "identity",
    "variance": "log",
    "probability": "logit",
    "exceedance": "logit",
    "conditional": "log",
}


def predictor(
    fitted_arrays: CountArrays,
    designs: Sequence[Design],
    columns: Sequence[list[int]],
    new: pd.DataFrame,
    kind: str,
    count: int | None,
    *,
    fitted: bool,
) -> Quantity:
    """``kind`` is the mean, its log, the variance, P(Y = count), P(Y > count), or the mean given the row's counts."""
    choose("kind of prediction", kind, list(_SCALES))
    if (count is None) == (kind in ("probability", "exceedance")):
        raise InputError("count= goes with kind='probability' or 'exceedance', and each of those needs it.")
    at = 0 if count is None else whole_number("count", count, 0)
    built = {design: design.new(new) for design in dict.fromkeys(designs)}
    matrices = tuple(built[design][0][:, kept] for design, kept in zip(designs, columns, strict=True))
    if not fitted:
        _warn_of_undetermined(fitted_arrays, designs, columns, [built[design][0] for design in designs])
    offsets = np.column_stack([built[design][1] for design in designs])
    arrays = replace(fitted_arrays, designs=matrices, offsets=offsets)
    known = _known_counts(arrays, new) if kind == "conditional" else np.zeros(0)

    @quiet
    def function(params: Array) -> Array:
        eta, tau = arrays.log_means(params), max(params[-1], 0.0)
        if kind == "link":
            return eta
        means = np.exp(eta)
        if kind == "mean":
            return means
        if kind == "variance":
            return means * (1 + tau * means)
        if kind == "conditional":
            used = np.where(np.isnan(known), 0, means)
            totals, expected = used.sum(axis=1), row_terms(np.nan_to_num(known), used, tau)[0][5]
            return means * np.where(totals == 0, 1, expected / totals)[:, None]
        return np.exp(log_mass(at, means, tau) if kind == "probability" else log_tails(at, means, tau)[1])

    return Quantity(function, new.index, pd.Index(arrays.responses, name="response"), scale=_SCALES[kind])


def _known_counts(arrays: CountArrays, new: pd.DataFrame) -> Array:
    given = take(new, [name for name in arrays.responses if name in new.columns])
    if not len(given.columns):
        raise InputError(f"kind='conditional' needs at least one of the counts {listing(arrays.responses)}.")
    absent = np.full(len(new), np.nan)
    return np.column_stack([read_counts(given[name]) if name in given else absent for name in arrays.responses])


def _warn_of_undetermined(
    arrays: CountArrays, designs: Sequence[Design], columns: Sequence[list[int]], matrices: list[Array]
) -> None:
    """Warn of new rows that need a coefficient which was set aside for one response alone."""
    for j, (design, kept, matrix) in enumerate(zip(designs, columns, matrices, strict=True)):
        lost = [k for k in range(len(design.names)) if k not in kept]
        if not lost:
            continue
        fitted, rows = design.matrix[arrays.observed[:, j]], matrix[~np.isnan(matrix).any(axis=1)]
        implied = rows[:, kept] @ np.linalg.lstsq(fitted[:, kept], fitted[:, lost])[0]
        if not np.allclose(implied, rows[:, lost], atol=1e-6 * np.abs(design.matrix[:, lost]).max()):
            names = listing(f"{arrays.responses[j]}[{design.names[k]}]" for k in lost)
            warn_of([Doubt(f"The fitted rows say nothing of {names}, so its effect is taken as 0 here.")])
