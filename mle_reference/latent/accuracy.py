"""The error of an integral that "auto" did not choose: with the user's own nodes, or Laplace's for crossed effects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mle_reference.arrays import Array, quiet
from mle_reference.errors import Doubt, Note
from mle_reference.latent.problem import Marginal, MixedProblem
from mle_reference.numerics.bordered import Reduced
from mle_reference.numerics.covariance import generalised_inverse
from mle_reference.numerics.optimise import Search

_ENOUGH = "Without ``nodes=``, they are added until the fit settles."
_SHIFT, _STRETCH = 0.25, 0.1  # what matters: standard errors in an estimate, and the share of a standard error
_SAFE_SPREAD = 1 / 160  # for each node, of the `largest_spread`. Simulated errors mattered only from twice this.


def own_nodes_notes(
    problem: MixedProblem, nodes: int | str, search: Search, span: Array, names: Sequence[str]
) -> list[Note]:
    """A warning if, where a search with the user's adaptive ``nodes`` ended, more would change the result."""
    if isinstance(nodes, str) or nodes == 1 or not problem.adaptive:
        return []
    small = np.linalg.norm(search.x[problem.fixed_count :]) <= nodes * _SAFE_SPREAD * problem.largest_spread
    if small and not problem.holds_nodes:  # a mismeasured row has an integral of its own, whatever the effects
        return []
    more = next((count for count in problem.node_counts if count >= 1.5 * nodes), problem.node_counts[-1])
    finer = Marginal(problem, more, "exact" if problem.laplace else "louis")
    if more <= nodes or not (fine := finer.evaluate(search.x)).usable:
        return []
    moves, errors = _moves(problem, search.x, fine.gradient - search.at.gradient, search.at.reduced, span)
    stretch = np.nan_to_num(np.abs(_moves(problem, search.x, fine.gradient, fine.reduced, span)[1] / errors - 1))
    if np.abs(moves).max() >= _SHIFT:
        effect = f"move {names[int(np.abs(moves).argmax())]} by about {np.abs(moves).max():.2g} standard errors"
    elif stretch.max() >= _STRETCH:
        effect = f"change the standard error of {names[int(stretch.argmax())]} by about {stretch.max():.0%}"
    else:
        return []
    return [Doubt(f"{nodes} nodes are too few for these data: {more} would {effect}.", "few_nodes", advice=_ENOUGH)]


def laplace_error(problem: MixedProblem, search: Search, span: Array, names: Sequence[str]) -> dict[str, Any] | None:
    """What the correction would add to Laplace's value, and which estimate it would move most, in standard errors.

    ``span`` has the estimated directions as columns.
    """
    plain, corrected = (problem.integral(search.x, nodes) for nodes in (1, problem.node_counts[0]))
    gap = corrected.value - plain.value
    moves = _moves(problem, search.x, corrected.gradient - plain.gradient, search.at.reduced, span)[0]
    if not np.isfinite([gap, *moves]).all():
        return None
    worst = int(np.abs(moves).argmax())
    return {"llf": gap, "parameter": names[worst], "shift": float(moves[worst])}


def error_text(error: Mapping[str, Any]) -> str:
    """A `laplace_error` in words."""
    return (
        f"about {abs(error['llf']):.2g} in log-likelihood, and at most {abs(error['shift']):.2f} standard errors in "
        f"an estimate ({error['parameter']})"
    )


def error_notes(error: Mapping[str, Any] | None) -> list[Note]:
    """A warning where a `laplace_error` matters."""
    if error is None or abs(error["shift"]) < _SHIFT:
        return []
    return [
        Doubt(
            f"The Laplace approximation is rough here: it puts {error['parameter']} about {abs(error['shift']):.2g} "
            f"standard errors too {'low' if error['shift'] > 0 else 'high'}. That happens when each cluster says "
            "little of its effect, as with binary answers and few rows.",
            "rough_laplace",
            advice="Without ``nodes=``, quadrature corrects it.",
            parameters=[error["parameter"]],
        )
    ]


@quiet
def _moves(problem: MixedProblem, x: Array, gradient: Array, reduced: Reduced, span: Array) -> tuple[Array, Array]:
    """Each parameter's Newton step in its standard errors, and those errors: 0 and NaN for one that is held."""
    change, gradient = problem.changes(x, reduced.basis), reduced.gradient_of(gradient)
    inverse = span @ generalised_inverse(-span.T @ reduced.hessian @ span)[0] @ span.T
    errors = np.sqrt(np.abs((change @ inverse * change).sum(axis=1)))
    free = errors > 1e-9 * np.linalg.norm(change, axis=1)
    return np.where(free, change @ inverse @ gradient / errors, 0.0), np.where(free, errors, np.nan)
