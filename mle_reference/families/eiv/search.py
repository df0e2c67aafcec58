"""The maximum of the objective: in closed form where there is one, and otherwise by Newton's method."""

from mle_reference.arrays import Array
from mle_reference.errors import Note
from mle_reference.families.eiv.likelihood import Objective
from mle_reference.numerics.optimise import Search, maximise


def find_maximum(
    objective: Objective, moment_estimate: Array, start: Array | None, *, closed: bool, tol: float, maxiter: int
) -> tuple[Search, list[Note]]:
    """The higher of the searches from the user's ``start`` and from the moments, with a note if they differ."""
    if closed:
        return Search(moment_estimate, objective.evaluate(moment_estimate), 0, "the closed form lost its accuracy"), []
    starts = [moment_estimate] if start is None else [start, moment_estimate]
    searches = [maximise(objective.evaluate, x, lower=objective.lower, tol=tol, maxiter=maxiter) for x in starts]
    best = max(searches, key=lambda search: search.at.value)
    if best.at.value > searches[0].at.value + 1e-6:
        return best, [
            Note(
                "The search from ``start=`` ended lower than that from the moment estimates, which is reported.",
                "start_replaced",
            )
        ]
    return best, []
