"""The count model in the coordinates that sample best. A factor whose integral is closed stays integrated out."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.families.pig import shared
from bayes_models.families.pig.basis import Basis
from bayes_models.families.pig.integrated import Likelihood
from bayes_models.families.pig.priors import declare_parameters
from bayes_models.families.pig.rows import Rows, Values, cells_of
from bayes_models.graphs.algebra import Array, Tensor, constant
from bayes_models.graphs.base import Sampled
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.latent.groupings import written_out
from bayes_models.graphs.latent.priors import off_boundary
from bayes_models.graphs.latent.sampled import Expansion, sampled_effects
from bayes_models.graphs.latent.variables import effect_axes
from bayes_models.graphs.names import unused
from bayes_models.graphs.priors import Bounds, Priors
from mle_reference.errors import Note

if TYPE_CHECKING:
    from mle_reference.families.pig.result import CountFit
    from mle_reference.results.fit import Fit

_INTEGRATED = Note(
    "With these weights the shared factor is integrated out by quadrature, and has no draws.", "latent_not_drawn"
)
_NON_CENTRED = Note("With no usable estimate the effects were sampled non-centred, which mixes slowly.", "non_centred")


def for_sampling(
    likelihood: Likelihood,
    priors: Priors,
    bounds: Mapping[str, Bounds],
    guess: Numbers,
    fit: "Fit | None",
    repeats: Rows | None,
) -> Sampled:
    """``repeats`` are the rows that each have a shared factor to sample, if there are any."""
    basis = likelihood.basis
    start = off_boundary(basis.groupings, priors, _start(basis, guess, fit))
    about = np.array([start[name] for name in basis.fixed_names])
    with pm.Model(model=None) as model:
        fixed, factor = declare_parameters(basis, priors, bounds, start)
        values = basis.values(fixed, factor)
        if repeats is not None:
            standardised = _factors(values, repeats, basis.values(constant(about), []))
            return Sampled(model, start, standardised, ("factor",))
        if not factor:
            pm.Potential("counts", likelihood.closed(values))
            return Sampled(model, start, notes=(_INTEGRATED,) * likelihood.shares)
        return _effects(likelihood, values, fixed, start, about, cast("CountFit | None", fit))


def _start(basis: Basis, guess: Numbers, fit: "Fit | None") -> dict[str, float]:
    """The estimate, with each τ and each side off its boundary."""
    if fit is None or not fit.converged:
        return dict(guess)
    values = fit.estimate.values.copy()
    values[basis.spreads] = np.maximum(values[basis.spreads], 0.1 / basis.typical)
    for side in basis.sides:
        if fit.estimate.marked("boundary")[side.at].any():
            values[side.at] = -3 * basis.level(side)
    return dict(zip(basis.names, values, strict=True))


def _factors(values: Values, rows: Rows, about: Values) -> dict[str, str]:
    """Declare each row's shared factor as a deviation from `shared.near_normal`, and the likelihood."""
    deviation = pm.Flat("deviation[factor]", shape=(1, len(rows.cluster)))
    mean, precision = shared.near_normal(values, rows, about)
    w = mean + deviation[0] / pt.sqrt(precision)
    pm.Deterministic("factor", pt.exp(w))
    pm.Potential(unused("change of variables"), -pt.log(precision).sum() / 2)
    pm.Potential(unused("likelihood"), shared.log_density(values, rows, w))
    return {deviation.name: "factor"}


def _effects(
    likelihood: Likelihood, values: Values, fixed: Tensor, start: Numbers, about: Array, fit: "CountFit | None"
) -> Sampled:
    """Declare the random effects, about their expansion at the fixed parameters ``about``, and the likelihood."""
    basis, rows, expansion = likelihood.basis, likelihood.marginal.collapsed, None
    groupings = basis.groupings
    if fit is not None and (fit.converged or fit.details.get("supremum")):
        columns = [b for level in groupings.levels for b in fit.random_effects(level.name)["estimate"].to_numpy().T]
        effects = np.array(groupings.moved(groupings.innermost(columns), 1))
        about = about if fit.converged else fit.estimate.values[: len(about)]
        expansion = Expansion.of(lambda free: cells_of(basis.values(free, []), rows), about, basis.axes, effects)
    copies = written_out(rows, groupings.nesting)
    assert copies is not None  # no cluster has a weight
    near = None if expansion is None else expansion.given(fixed, values.factor)
    standardised = sampled_effects(groupings, copies, cells_of(values, copies.rows), values.factor, near)
    notes = () if expansion else (_NON_CENTRED,)
    return Sampled(pm.modelcontext(None), start, standardised, tuple(effect_axes(groupings)), notes)
