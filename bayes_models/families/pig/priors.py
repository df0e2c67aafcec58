"""The count model's priors, and its parameters as variables of a PyMC model."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp

from bayes_models.families.pig.basis import Basis
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.declare import Numbers, declare_all, soften
from bayes_models.graphs.latent import priors as effects
from bayes_models.graphs.priors import Bounds, Prior, Priors, prior
from bayes_models.graphs.scaling import slope_priors


def default_priors(basis: Basis) -> dict[str, Prior]:
    """A slope may multiply the mean by e^2.5 for each standard deviation of its covariate."""
    arrays, names, priors = basis.arrays, basis.names, dict[str, Prior]()
    for j, (design, columns, at) in enumerate(zip(arrays.designs, arrays.columns, arrays.blocks, strict=True)):
        w = arrays.weights * arrays.observed[:, j]
        level = float(np.log(w @ arrays.counts[:, j]) - logsumexp(arrays.offsets[:, j], b=w))
        priors |= _linear(design, columns, names[at], w, level, 5, 2.5)
    priors |= {names[j]: prior("HalfStudentT", 3, 2.5) for j in basis.spreads}
    if side := arrays.dispersion:
        priors |= _linear(side.matrix, side.columns, names[basis.at.tau], arrays.weights, 0, 2.5, 1)
    if side := arrays.zero:
        priors |= _linear(side.matrix, side.columns, names[basis.at.zero], arrays.weights, 0, 2.5, 1.5)
    priors |= effects.default_priors(basis.groupings, 1.5)
    return {name: priors[name] for name in names}


def _linear(
    design: Array, columns: Sequence[str], names: Sequence[str], w: Array, level: float, wide: float, slope: float
) -> dict[str, Prior]:
    """For a linear predictor that is within ``wide`` or so of ``level`` at the covariates' means."""
    if tuple(columns[:1]) != ("Intercept",):
        # With no intercept, the coefficients carry the level too.
        scales = (wide + abs(level)) / np.sqrt(w @ design**2 / w.sum())
        return {name: prior("Normal", 0, scale) for name, scale in zip(names, scales, strict=True)}
    centre = dict(zip(names[1:], (w @ design / w.sum())[1:], strict=True))
    intercept = prior("Normal", level, wide, centre=centre, where="at the covariates' means")
    return {names[0]: intercept} | slope_priors(design[:, 1:], columns[1:], w, slope, names[1:])


def declare_parameters(
    basis: Basis, priors: Priors, bounds: Mapping[str, Bounds], start: Numbers | None = None
) -> tuple[Tensor, Matrix]:
    """The fixed parameters as a vector, and T for the centred columns. With ``start`` they are for the sampler."""
    fixed = declare_all(priors, {name: bounds[name] for name in basis.fixed_names})
    if start is not None and (basis.arrays.own or basis.arrays.levels):
        # Beside another source of dispersion a τ may well be 0. In few rows it has a long tail too.
        for name in (basis.names[j] for j in basis.spreads if not priors[basis.names[j]].centre):
            soften(fixed[name], start[name] * (1 + 200 / basis.arrays.weights.sum()))
    vector = pt.stack(list(fixed.values())) if fixed else constant([])
    return vector, effects.declare_factor(basis.groupings, priors, start)
