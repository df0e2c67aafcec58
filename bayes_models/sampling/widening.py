"""A posterior as unsure as the default intervals, where those come from a sandwich or a jackknife.

The likelihood then overstates what the data know. So it is stretched about its mode until its curvature is that of
the sandwich (Chandler and Bate 2007; Ribatet, Cooley and Davison 2012), and its tails until they are those of Student's
t on the sandwich's degrees of freedom. It keeps its skewness, and the priors are not stretched.

The sampler runs on the point at which the likelihood is evaluated, whose distribution is much like the plain
posterior. `Widening.moved` takes that point to the parameters, at which the priors are evaluated. Both are
unconstrained, so the parameters keep to their ranges and the thresholds to their order.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, special

from bayes_models.algebra import Array, Tensor, constant
from bayes_models.search.sandwich import IntervalCovariance
from mle_reference.errors import Doubt, Note

_Z = float(special.ndtri(0.975))
_VAGUE = 3.0  # a standard error, in search coordinates of order one, that shows separation: the priors decide there
_DF_USED = 3  # degrees of freedom, by an intercept, a slope and a prior that is flat in the standard deviation
_LEAST_DF = 5  # with fewer, the prior on the variance cuts the posterior's tails short
_DIFFERENCE_STEP = 0.05  # a step, in standard errors
_SINGULAR = Doubt(
    "That covariance is singular, as with fewer clusters than parameters or a level that lies in one cluster. Where it "
    "shows no variation, the posterior is widened as much as it is in a typical direction, which may be too little.",
    "singular_covariance",
    advice="Use fewer parameters.",
)


@dataclass(frozen=True, eq=False)
class Widening:
    """A point u is taken to w = ``origin + to_errors @ u`` and on to contrasts, which are warped and taken back."""

    origin: Array  # w is in the model's standard errors, from the estimate
    to_errors: Array
    to_contrasts: Array  # takes w to contrasts that each have one t distribution, in units of their 95% reach
    tails: Array  # how much of that reach is owed to the t's tails
    from_contrasts: Array  # from those contrasts back to w
    from_errors: Array
    notes: tuple[Note, ...]

    def moved(self, point: Tensor) -> Tensor:
        w = constant(self.origin) + pt.dot(constant(self.to_errors), point)
        y = pt.dot(constant(self.to_contrasts), w)
        # A cubic takes a normal to nearly a t. Far out it is made straight, for the sampler's sake.
        warped = y * (1 + constant(self.tails) * (10 * y**2 / (9 + y**2) - 1))
        return point + pt.dot(constant(self.from_errors), constant(self.from_contrasts) * warped - w)


def widening(spread: IntervalCovariance, bounds: Array, point: Array, params: Array, change: Array) -> Widening:
    """``params`` are the parameters at the sampler's ``point``, and ``change`` their derivatives there.

    The model's come first, with their (parameters, 2) ``bounds``, and then any others that have priors.
    """
    mode, axes = spread.mode, spread.units.axes
    loadings = mode.surface.jacobian(mode.x) @ axes
    free = np.isinf(bounds).all(axis=1)
    errors = np.linalg.norm(loadings, axis=1)
    free &= errors > 0
    own = np.eye(axes.shape[1]) if spread.own_root is None else spread.own_root
    room = np.min(np.abs(bounds - mode.params[:, None]), axis=1)
    bounded = np.flatnonzero(~free & (errors > 0.01 * mode.spread) & (room > 0))

    # The coefficients are stretched together, along orthonormal contrasts that have a finite estimate.
    basis, triangle = np.linalg.qr((loadings[free] / errors[free, None]).T)
    _, sizes, turn = np.linalg.svd(axes @ basis, full_matrices=False)
    turn = turn[sizes < _VAGUE].T
    turn = turn @ np.linalg.eigh(turn.T @ basis.T @ spread.units.concentration() @ basis @ turn)[1]
    contrasts = (basis @ turn).T
    values, vectors = np.linalg.eigh(_covariance(contrasts @ spread.root))
    seen = values > 1e-6 * values.max(initial=0)
    wanted = vectors * np.sqrt(np.where(seen, values, np.median(values[seen]) if seen.any() else 1.0)) @ vectors.T
    own_values, own_vectors = np.linalg.eigh(_covariance(contrasts @ own))
    linear = wanted @ (own_vectors / np.sqrt(own_values) @ own_vectors.T)
    alone = loadings[bounded] / errors[bounded, None]
    sds = np.linalg.norm(wanted, axis=1)
    usual, reaches, tails = _critical_values(spread, contrasts, alone)

    # A variance or a correlation is stretched by itself, since its likelihood may be far from normal.
    factors = np.linalg.norm(alone @ spread.root, axis=1) / np.linalg.norm(alone @ own, axis=1)
    if not spread.empirical:  # a line's variances follow their own likelihood, and no t
        factors *= special.stdtrit([spread.freedom(each) for each in alone], 0.975) / _Z
    factors = _on_log_scale(factors, _Z * errors[bounded] / room[bounded])

    to_w = linalg.block_diag(turn.T @ np.linalg.pinv(triangle.T, 1e-15) / errors[free], np.diag(1 / errors[bounded]))
    from_w = linalg.block_diag(loadings[free] @ contrasts.T, np.diag(errors[bounded]))
    used, units = np.append(np.flatnonzero(free), bounded), np.linalg.norm(change, axis=1)
    return Widening(
        origin=to_w @ (params[used] - mode.params[used]) - to_w @ change[used] @ point,
        to_errors=to_w @ change[used],
        to_contrasts=linalg.block_diag(linear / (usual * sds)[:, None], np.eye(len(bounded))),
        tails=np.append(tails, np.zeros(len(bounded))),
        from_contrasts=np.append(sds * reaches, factors),
        from_errors=np.linalg.solve(change / units[:, None], np.eye(len(change))[:, used] @ from_w / units[:, None]),
        notes=(_note(spread),) if seen.all() else (_note(spread), _SINGULAR),
    )


def _covariance(root: Array) -> Array:
    return root @ root.T


def _critical_values(spread: IntervalCovariance, contrasts: Array, variances: Array) -> tuple[Array, Array, Array]:
    """The 95% points of the plain posterior and of the default t, and the share of the latter that tails must add.

    The plain posterior averages over the ``variances``, so it is a t already, on Satterthwaite's degrees of freedom
    less those that its coefficients and its prior take.
    """
    mode, axes = spread.mode, spread.units.axes
    moves, noise = axes @ contrasts.T, np.full(len(contrasts), 1e-9)
    for step in _DIFFERENCE_STEP * (axes @ np.linalg.qr(variances.T)[0]).T if len(contrasts) else ():
        above, below = (
            np.sum(moves * mode.surface.curvature_along(mode.x + side * step, moves), axis=0) for side in (1, -1)
        )
        noise += np.nan_to_num((above - below) / (2 * _DIFFERENCE_STEP)) ** 2
    own = np.maximum(2 / noise - _DF_USED, _LEAST_DF)
    freedom = np.array([spread.freedom(contrast) for contrast in contrasts])
    heavier = _Z**2 / 4 * np.maximum(1 / freedom - 1 / own, 0)  # Fisher's expansion of t
    usual = special.stdtrit(own, 0.975) * np.sqrt(1 + _DF_USED / own)
    return usual, special.stdtrit(freedom, 0.975), heavier / (1 + heavier)


def _on_log_scale(factors: Array, reaches: Array) -> Array:
    """The factors on a logarithm that widen the parameter itself by ``factors``, and narrow none.

    ``reaches`` are its half intervals over its distance from its bound. While they are small, the two are the same.
    """
    far = np.maximum(reaches - 0.75, 1e-9)
    return np.log1p(np.maximum(factors, 1) * far) / np.log1p(far)


def _note(spread: IntervalCovariance) -> Note:
    return Note(
        f"The posterior is as wide as the fit's default intervals: its likelihood is stretched to the {spread.source}, "
        "with the tails of t. It is not an exact posterior, but its intervals are valid where the plain ones are not.",
        "posterior_widened",
    )
