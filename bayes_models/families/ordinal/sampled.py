"""The ordinal model in the coordinates that sample best."""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pymc as pm

from bayes_models.families.ordinal.basis import Basis
from bayes_models.families.ordinal.integrated import log_likelihood
from bayes_models.families.ordinal.priors import declare_parameters, rescaled
from bayes_models.families.ordinal.rows import Rows
from bayes_models.graphs.base import Sampled
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.latent.groupings import written_out
from bayes_models.graphs.latent.integrated import Marginal
from bayes_models.graphs.latent.priors import off_boundary
from bayes_models.graphs.latent.sampled import Expansion, sampled_effects
from bayes_models.graphs.latent.variables import effect_axes
from bayes_models.graphs.names import unused
from bayes_models.graphs.priors import Priors
from mle_reference.errors import Note

if TYPE_CHECKING:
    from mle_reference.families.ordinal.result import OrdinalFit
    from mle_reference.results.fit import Fit

_INTEGRATED = Note("With these cluster weights the effects are integrated out, and have no draws.", "latent_not_drawn")
_NON_CENTRED = Note("With no usable estimate the effects were sampled non-centred, which mixes slowly.", "non_centred")


def for_sampling(basis: Basis, marginal: Marginal[Rows], priors: Priors, near: Numbers, fit: "Fit | None") -> Sampled:
    """The search for its mode starts at the parameters ``near``."""
    groupings = basis.groupings
    start = rescaled(basis, priors, off_boundary(groupings, priors, rescaled(basis, priors, near, -1)), 1)
    copies = written_out(marginal.collapsed, groupings.nesting) if groupings.levels else None
    with pm.Model(model=None) as model:
        fixed, factor = declare_parameters(basis, priors, start)
        values = basis.values(fixed, factor)
        if copies is None:
            marginal.require_exact()
            pm.Potential(unused("likelihood"), log_likelihood(basis, marginal, values, marginal.ladder[2]))
            return Sampled(model, start, notes=(_INTEGRATED,) if groupings.levels else ())
        expansion = None if fit is None else _expansion(basis, marginal.collapsed, cast("OrdinalFit", fit))
        gaussian = None if expansion is None else expansion.given(*basis.per_spread(fixed, factor))
        standardised = sampled_effects(groupings, copies, basis.cells(values, copies.rows), factor, gaussian)
    return Sampled(model, start, standardised, tuple(effect_axes(groupings)), () if expansion else (_NON_CENTRED,))


def _expansion(basis: Basis, rows: Rows, fit: "OrdinalFit") -> Expansion | None:
    # A fit that holds crossing thresholds apart has not converged, but is near enough.
    if not (fit.converged or fit.details.get("supremum") or basis.nominal_names):
        return None
    groupings, params = basis.groupings, fit.params.to_numpy()
    columns = [own for level in groupings.levels for own in fit.random_effects(level.name)["estimate"].to_numpy().T]
    effects = np.array(groupings.innermost(columns))
    # The expansion is per unit of the latent spread at the means, or it would hold only near the estimate.
    spread = np.exp(basis.scale_mean @ basis.split(params)[3])
    rows = replace(rows, scale=rows.scale - basis.scale_mean, offset=rows.offset / spread)
    fixed = np.where(np.isin(basis.names, basis.linear), params / spread, params)[: basis.edges[-1]]
    centred = np.array(groupings.moved(list(effects / spread), 1))
    return Expansion.of(lambda free: basis.cells(basis.values(free, []), rows), fixed, basis.axes(), centred)
