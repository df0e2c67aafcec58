"""The last steps of a search whose passes are dear, with cheaper rules to say how the Hessian changes on the way."""

from collections.abc import Mapping
from dataclasses import replace

from mle_reference.arrays import Array
from mle_reference.latent.problem import Marginal
from mle_reference.numerics.covariance import errors_agree
from mle_reference.numerics.optimise import Evaluation, Search, stepped_on

_SHORT = 0.03  # standard errors
_ROUGH = 3  # nodes


class Finish:
    """It begins where a search with the same objective stands. ``known`` has other rules' Hessians there."""

    def __init__(self, objective: Marginal, start: Search, known: Mapping[int, Array]) -> None:
        self.objective, self.problem = objective, objective.problem
        self._x, self._hessian = start.x, start.at.hessian  # where the last whole pass was made
        self._known = {(nodes, start.x.tobytes()): hessian for nodes, hessian in known.items()}

    def evaluate(self, x: Array) -> Evaluation:
        """The value and gradient are exact. The Hessian is carried over a short step if two rules agree on how."""
        step, nodes = x - self._x, self.objective.nodes
        if nodes > _ROUGH and max(abs(step @ self._hessian @ step), step @ step) < _SHORT**2:
            hessian, other = (self._hessian + self._change(self._x, x, count) for count in (1, _ROUGH))
            if errors_agree(hessian, other):
                found = self.problem.integral(x, nodes)
                return replace(self.problem.walled(x, Evaluation(found.value, found.gradient, other)), hessian=hessian)
        at = self.objective.evaluate(x)
        if at.usable:
            self._x, self._hessian = x, at.hessian
        return at

    def last_step(self, search: Search) -> Search | None:
        """One more step without a pass, if it is tiny and leaves the standard errors as they are."""
        moved, hessian = stepped_on(search), search.at.hessian
        return moved if moved and errors_agree(hessian, hessian + self._change(search.x, moved.x, 1)) else None

    def _change(self, start: Array, end: Array, nodes: int) -> Array:
        for x in (start, end):
            if (nodes, x.tobytes()) not in self._known:
                self._known[nodes, x.tobytes()] = Marginal(self.problem, nodes).evaluate(x).hessian
        return self._known[nodes, end.tobytes()] - self._known[nodes, start.tobytes()]
