"""The error of an integral that "auto" did not settle: with the user's own nodes, or by Laplace for crossed effects.

No quadrature can check the second whole. With the other groupings' effects held at their mode, one grouping's
clusters are independent, so quadrature does apply. Its gap from Laplace's value is found for each grouping in turn, and
the gaps are added. Their gradient says how far the estimates would move.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from mle_reference.arrays import Array, floats, integers
from mle_reference.errors import Doubt
from mle_reference.latent.block import Rows
from mle_reference.latent.effects import standard_modes
from mle_reference.latent.folding import edges_of, members
from mle_reference.latent.problem import Marginal, MixedProblem
from mle_reference.latent.quadrature import integrate
from mle_reference.numerics.covariance import generalised_inverse
from mle_reference.numerics.optimise import Search

_NODES = {1: 5, 2: 5, 3: 4}  # by the number of effects in a grouping; 3 for more
_MOST_CELLS = 30_000_000  # rows by nodes, beyond which evenly spaced clusters stand for all
_ENOUGH = "Without nodes=, they are added until the fit settles."
_SHIFT, _STRETCH = 0.25, 0.1  # what matters: standard errors in an estimate, and the share of a standard error
_SAFE_SPREAD = 1 / 160  # for each node, of the `largest_spread`. Simulated errors mattered only from twice this.


def own_nodes_notes(
    problem: MixedProblem, nodes: int | str, search: Search, span: Array, change: Array, names: Sequence[str]
) -> list[str]:
    """The `finer_rule_notes` of a user's adaptive nodes, unless the effects are too small for those to err."""
    if isinstance(nodes, str) or nodes == 1 or not problem.adaptive:
        return []
    if np.linalg.norm(search.x[problem.fixed_count :]) <= nodes * _SAFE_SPREAD * problem.largest_spread:
        return []
    return finer_rule_notes(partial(Marginal, problem), problem.ladder, nodes, search, span, change, names)


def finer_rule_notes(
    objective: Callable[[int], Any],
    ladder: Sequence[int],
    nodes: int,
    search: Search,
    span: Array,
    change: Array,
    names: Sequence[str],
) -> list[str]:
    """A warning if, where a search with ``nodes`` ended, a pass with more would change the result noticeably."""
    more = next((count for count in ladder if count >= 1.5 * nodes), ladder[-1])
    if more <= nodes or not (fine := objective(more).evaluate(search.x)).usable:
        return []
    moves, errors = _moves(fine.gradient - search.at.gradient, search.at.hessian, span, change)
    stretch = np.nan_to_num(np.abs(_moves(fine.gradient, fine.hessian, span, change)[1] / errors - 1))
    if np.abs(moves).max() >= _SHIFT:
        effect = f"move {names[int(np.abs(moves).argmax())]} by about {np.abs(moves).max():.2g} standard errors"
    elif stretch.max() >= _STRETCH:
        effect = f"change the standard error of {names[int(stretch.argmax())]} by about {stretch.max():.0%}"
    else:
        return []
    return [Doubt(f"{nodes} nodes are too few for these data: {more} would {effect}. {_ENOUGH}")]


def laplace_error(
    problem: MixedProblem, x: Array, hessian: Array, span: Array, change: Array, names: Sequence[str]
) -> dict[str, Any] | None:
    """What the exact integral would add to the log-likelihood, and which estimate it would move most, in its errors.

    ``span`` has the estimated directions as columns, and ``change`` is the Jacobian of the reported parameters.
    """
    gap, gradient = _gap(problem, x)
    moves = _moves(gradient, hessian, span, change)[0]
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


def error_notes(error: Mapping[str, Any] | None) -> list[str]:
    """A warning where a `laplace_error` matters."""
    if error is None or abs(error["shift"]) < _SHIFT:
        return []
    return [
        Doubt(
            f"The Laplace approximation is rough here: it puts {error['parameter']} about {abs(error['shift']):.2g} "
            f"standard errors too {'low' if error['shift'] > 0 else 'high'}. That happens when each cluster says "
            "little of its effect, as with binary answers and few rows. The posterior (bm.sample) is exact."
        )
    ]


def _moves(gradient: Array, hessian: Array, span: Array, change: Array) -> tuple[Array, Array]:
    """Each parameter's Newton step in its standard errors, and those errors: 0 and NaN for one that is held."""
    inverse = span @ generalised_inverse(-span.T @ hessian @ span)[0] @ span.T
    errors = np.sqrt(np.abs(np.einsum("ia,ab,ib->i", change, inverse, change)))
    free = errors > 1e-9 * np.linalg.norm(change, axis=1)
    return np.where(free, change @ inverse @ gradient / errors, 0.0), np.where(free, errors, np.nan)


def _gap(problem: MixedProblem, x: Array) -> tuple[float, Array]:
    assert problem.laplace is not None
    rows, fixed, spans = problem.rows, problem.fixed_count, problem.factors.spans
    codes = [level.codes[problem.folding.rows] for level in problem.levels]
    v, modes = problem.factors.factor(x).T @ rows.z, standard_modes(problem, problem.laplace, x)
    shifts = [(v[span] * theta[own].T).sum(axis=0) for span, theta, own in zip(spans, modes, codes, strict=True)]
    repeats = problem.folding.frequencies / rows.weights
    gap, gradient = 0.0, np.zeros(len(x))
    for span, own, shift, theta in zip(spans, codes, shifts, modes, strict=True):
        width = span.stop - span.start
        nodes, count = _NODES.get(width, 3), int(own.max()) + 1
        stride = min(len(own) * nodes**width // _MOST_CELLS + 1, count)
        order = np.argsort(own, kind="stable")
        order = order[own[order] % stride == 0]
        sizes = np.bincount(own[order] // stride)
        elements = np.flatnonzero((span.start <= rows.elements[0]) & (rows.elements[0] < span.stop))
        alone = Rows(
            rows.response.moved(sum(shifts) - shift).take(order),
            rows.weights[order],
            floats(rows.z[span, order]),
            edges_of(sizes),
            np.arange(len(sizes) + 1),
            repeats[members(own)][::stride] * count / len(sizes),
            integers(rows.elements[:, elements] - span.start),
            width,
        )
        used = np.concatenate([np.arange(fixed), fixed + elements])
        fine, rough = (integrate(alone, x[used], number, True, near=theta[::stride].T) for number in (nodes, 1))
        gap += fine.value - rough.value
        gradient[used] += fine.gradient - rough.gradient
    return gap, gradient
