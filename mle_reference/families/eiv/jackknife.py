"""The jackknife's covariance, from the estimates without each row in turn."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import InputError, Note, listing
from mle_reference.numerics.covariance import Covariance
from mle_reference.numerics.matrices import triangular_factor
from mle_reference.numerics.optimise import Likelihood, free_of_bounds, judge, maximise

EXACT_ROWS = 2_000  # up to here every row is refitted, which takes time in the square of the rows
_FEWEST_REFITS = 20


class NoJackknifeError(InputError):
    """The model has no estimate without some row."""


def jackknife(
    values: Array,
    without: Callable[[Array], Array | None],
    steps: Callable[[], tuple[Array, Array]],
    design: Array,
    index: pd.Index,
    known: Array | None = None,
) -> tuple[Covariance, list[Note]]:
    """``without`` gives the estimates for some rows, or None where they have none. It is not asked to leave out a row
    that alone determines a coefficient of the ``design``.

    ``steps`` gives one Newton step towards each of them, (rows, parameters), and each step's size in standard errors.
    In a large table that is as good as a refit for all but the most influential rows. ``known`` are the changes that
    a quicker way has found, with NaN in the other rows.
    """
    n, notes = len(index), []
    changes = np.full((n, len(values)), np.nan) if known is None else known
    refitted = np.flatnonzero(~np.isfinite(changes.sum(axis=1)))
    if len(refitted) > max(_FEWEST_REFITS, EXACT_ROWS**2 // n):
        stepped, sizes = steps()
        changes[refitted] = stepped[refitted]
        refitted = refitted[np.argsort(-sizes[refitted])[: max(_FEWEST_REFITS, EXACT_ROWS**2 // (4 * n))]]
        notes.append(
            Note(
                f"The jackknife fitted again without each of the {len(refitted):,} most influential rows, and took "
                "one Newton step for each of the others.",
                "jackknife_steps",
            )
        )
    failed = []
    leverage = np.sum(np.linalg.qr(design)[0] ** 2, axis=1) if len(refitted) else np.zeros(n)
    for i in refitted:
        try:
            found = without(np.delete(np.arange(n), i)) if leverage[i] < 1 - 1e-9 else None
        except (InputError, np.linalg.LinAlgError):
            found = None
        if found is None or not np.isfinite(found).all():
            failed.append(i)
        else:
            changes[i] = found - values
    if failed:
        raise NoJackknifeError(
            f"There is no jackknife, as the model has no estimate without row {listing(index[sorted(failed)])}. A "
            "level with one row does that, and so do very few rows. Use ``cov='robust'`` or ``'normal' "
            "<cov='normal'>``."
        )
    root = triangular_factor(changes - changes.mean(axis=0)).T * np.sqrt((n - 1) / n)
    return Covariance(root @ root.T, root, np.zeros((len(values), 0))), notes


def refit(objective: Likelihood, params: Array, options: Mapping[str, Any]) -> Array | None:
    """The estimates of fewer rows, by a search from those of all. None if it does not converge."""
    start, lower = objective.coordinates(params), objective.lower
    search = maximise(objective.evaluate, start, lower=lower, tol=options["tol"], maxiter=options["maxiter"])
    free = free_of_bounds(search.x, search.at.gradient, lower)
    return objective.report(search.x) if judge(search, free=free).converged else None
