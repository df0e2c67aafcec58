"""Find separation exactly, by linear programming (Konis 2007, extended to equalities).

An estimate is infinite if some direction d raises the likelihood for ever: a'd ≥ 0 for every one-sided row a,
strictly for some, and e'd = 0 for every pinned row e. The programme starts from a few hundred rows and adds those
that its answer violates, so a large ordinary table costs one small programme.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # it loads a part at its first use, and few fits need the linear programme

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, counted, listing
from mle_reference.numerics.matrices import triangular_factor

_SLACK = 1e-7


@dataclass(frozen=True)
class Separation:
    """``rows`` marks the one-sided rows that can be fitted perfectly.

    The columns of ``directions`` span what the other rows leave open, and those of ``finite`` the rest. Along
    ``inside`` every one of those rows gains.
    """

    rows: Array
    directions: Array
    finite: Array
    inside: Array

    def touches(self, change: Array) -> Array:
        """Which reported parameters, given their Jacobian, have no finite estimate."""
        return np.linalg.norm(change @ self.directions, axis=1) > 1e-7 * np.linalg.norm(change, axis=1)


def find_separation(one_sided: Array, pinned: Array | None = None) -> Separation | None:
    """Search among (rows, p) constraints in standardised coordinates. None means that all estimates are finite."""
    count = one_sided.shape[1]
    space = np.eye(count) if pinned is None else _null_space(pinned)
    if not space.shape[1] or not len(one_sided):
        return None
    rows = one_sided if pinned is None else one_sided @ space
    separated, inside = np.zeros(len(rows), bool), np.zeros(space.shape[1])
    active = np.zeros(len(rows), bool)
    active[np.linspace(0, len(rows) - 1, min(len(rows), 60 + 12 * count)).astype(int)] = True
    while not separated.all():
        objective = (~separated).astype(float) @ rows
        answer = scipy.optimize.linprog(
            -objective / max(np.abs(objective).max(), 1.0),
            A_ub=-rows[active],
            b_ub=np.zeros(active.sum()),
            bounds=(-1, 1),
            options={"primal_feasibility_tolerance": 1e-9, "presolve": False},
        )
        if answer.x is None:
            raise InputError(f"The check for separation failed ({answer.message}). Rescale extreme covariates.")
        margins = rows @ answer.x
        violated = np.flatnonzero((margins < -_SLACK / 10) & ~active)
        if len(violated):
            active[violated[np.argsort(margins[violated])[: 60 + 12 * count]]] = True
        elif (margins[~separated] > _SLACK).any():
            separated, inside = separated | (margins > _SLACK), inside + answer.x
        else:
            break
    if not separated.any():
        return None
    directions = space @ _null_space(rows[~separated])
    if not directions.shape[1]:
        return None
    return Separation(separated, directions, _null_space(directions.T), space @ inside)


def separation_note(names: Sequence[str], rows: int, levels: Sequence[str] = ()) -> Doubt:
    """What every family says of separation. ``levels`` describes the factor levels that cause it."""
    cause = f" ({listing(levels)})" if levels else ""
    return Doubt(
        f"Separation: {listing(names, 12)} {'is' if len(names) == 1 else 'are'} unbounded, because the covariates "
        f"predict the response perfectly in {counted(rows, 'row')}{cause}. No finite estimate exists, and the value "
        "shown is only where the search stopped; the other estimates and standard errors hold.",
        "separation",
        advice="Merge levels, drop the term, or use the posterior (``bm.sample``), whose priors keep it finite.",
        parameters=names,
    )


def _null_space(matrix: Array) -> Array:
    if not len(matrix):
        return np.eye(matrix.shape[1])
    _, values, right = np.linalg.svd(triangular_factor(matrix))
    return right[int(np.sum(values > 1e-9 * max(values.max(), 1e-3))) :].T
