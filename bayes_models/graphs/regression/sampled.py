"""A regression in the coordinates that sample best. A latent variable whose integral is closed stays integrated out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models import algebra as la
from bayes_models.algebra import Tensor, by_name, constant
from bayes_models.graphs.base import Sampled
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.latent.groupings import Copies, written_out
from bayes_models.graphs.latent.priors import off_boundary
from bayes_models.graphs.latent.quadrature import Conditional, Part, quadratic_expansion
from bayes_models.graphs.latent.sampled import ClusterExpansion, MovedExpansion, sampled_effects
from bayes_models.graphs.latent.variables import effect_axes
from bayes_models.graphs.names import unused
from bayes_models.graphs.priors import Priors
from bayes_models.graphs.regression.integrated import LOW, Likelihood
from bayes_models.graphs.regression.parameters import Parameters
from bayes_models.graphs.regression.predictors import Values, stacked
from bayes_models.graphs.regression.priors import declare_parameters, rescaled
from bayes_models.graphs.regression.row_variables import Estimated
from bayes_models.tape import fold
from mle_reference.errors import Note

if TYPE_CHECKING:
    from mle_reference.results.fit import Fit

_INTEGRATED = Note("With these cluster weights the effects are integrated out, and have no draws.", "latent_not_drawn")
_NON_CENTRED = Note("With no usable estimate the effects were sampled non-centred, which mixes slowly.", "non_centred")


def for_sampling(likelihood: Likelihood, priors: Priors, guess: Numbers, fit: "Fit | None") -> Sampled:
    """``guess`` is the start where the fit gives none."""
    latent, parameters, groupings = likelihood.latent, likelihood.parameters, likelihood.parameters.groupings
    start = _start(parameters, priors, {**guess, **latent.start(fit)}, fit)
    copies = latent.copies if latent.axes else None
    if groupings.levels and not latent.axes:
        copies = written_out(latent.rows.collapsed(), groupings.nesting)
    with pm.Model(model=None) as model:
        values = declare_parameters(parameters, priors, start)
        if copies is None:
            likelihood.marginal.require_exact()
            pm.Potential(unused("likelihood"), likelihood.expression(values))
            note = _INTEGRATED if groupings.levels else latent.not_drawn
            return Sampled(model, start, notes=(note,) if note else ())

        estimated, near = _estimated(parameters, start, fit), None
        standardised, effects = dict[str, str](), list[Tensor]()
        if groupings.levels:
            near = (
                latent.near_effects(values, estimated)
                or _by_newton(likelihood, copies, values, estimated)
                or _by_expansion(likelihood, values, estimated)
            )
            standardised, effects = sampled_effects(groupings, copies, values.factor, near)
        standardised |= latent.sample(values, copies.rows, effects, estimated)
    notes: tuple[Note, ...] = (latent.not_drawn,) if latent.not_drawn else ()
    if groupings.levels and near is None:
        notes = (_NON_CENTRED, *notes)
    return Sampled(model, start, standardised, (*effect_axes(groupings), *latent.axes), notes)


def _start(parameters: Parameters, priors: Priors, guess: Numbers, fit: "Fit | None") -> Numbers:
    """The estimate, moved off any boundary."""
    start, described = dict(guess), parameters.described
    if fit is not None and fit.converged:
        start |= dict(fit.params)
        start |= {name: max(start[name], 0.1 / typical) for name, typical in described.variances.items()}
        for each in described.vanishing:
            if fit.estimate.marked("boundary")[parameters.positions(each.names)].any():
                start |= dict(zip(each.names, each.nearest(LOW + each.start), strict=True))
    per_spread = rescaled(parameters, priors, start, -1)
    return rescaled(parameters, priors, off_boundary(parameters.groupings, priors, per_spread), 1)


def _estimated(parameters: Parameters, start: Numbers, fit: "Fit | None") -> Estimated:
    """A fit that ran towards a supremum, or that holds crossing thresholds apart, is near enough for its effects."""
    groupings, thresholds = parameters.groupings, parameters.described.thresholds
    near = fit is not None and (fit.estimate.at_supremum or (thresholds and thresholds.has_nominal))
    if fit is None or not near or not groupings.levels:
        return Estimated(parameters.constants(start), [])
    # The fit's own table of these would also work out their intervals.
    tables = [fit.spec.random_effects(level.name).function(fit.estimate.values) for level in groupings.levels]
    effects = groupings.innermost([column for table in tables for column in table.T])
    about = start if fit.converged else dict(fit.params)
    shared = parameters.measurement and parameters.measurement.arrays.sharing.depth is not None
    true = fit.true_values().to_numpy()[:, : len(fit.spec.arrays.columns)] if shared else None  # type: ignore[attr-defined]
    return Estimated(parameters.constants(about), groupings.moved(effects, 1), true)


def _by_newton(likelihood: Likelihood, copies: Copies, values: Values, estimated: Estimated) -> Conditional | None:
    """For nominal and scale effects together, as in a questionnaire: a Newton step from the estimated effects.

    An item's thresholds then grow with its scale along a curve, which an expansion at the estimate cannot follow. So
    the rows' slopes and curvatures are found anew at the ``values``.
    """
    latent, described = likelihood.latent, likelihood.latent.described
    both = described.scale and described.thresholds and described.thresholds.has_nominal
    if not (both and len(estimated.effects)) or described.groupings.joint or latent.rule:
        return None
    growth = _shrink(latent.parameters, estimated.values) / _shrink(latent.parameters, values)
    effects = [growth * constant(own[copies.innermost]) for own in estimated.effects]
    found = quadratic_expansion(latent.observed(values, copies.rows), effects, len(copies.innermost))
    return Conditional(*found, values.factor, copies.nesting)


def _by_expansion(likelihood: Likelihood, values: Values, estimated: Estimated) -> MovedExpansion | None:
    """The expansion of each cluster's log-likelihood about the estimate, at ``values``.

    It is per unit of the latent spread at the means, or it would hold only near the estimate.
    """
    if not len(estimated.effects):
        return None
    latent, rows = likelihood.latent, likelihood.latent.rows.collapsed()
    parameters, scale, shrink = latent.parameters, latent.described.scale, 1.0
    if scale:
        shrink = float(fold(_shrink(parameters, estimated.values)))
        centred = {scale.key: rows.data[scale.key] - scale.means, "offset": rows.data["offset"] * shrink}
        rows = replace(rows, data={**rows.data, **centred})

    def parts(fixed: Tensor) -> Sequence[Part]:
        named = by_name(parameters.fixed, fixed)
        return latent.expanded(parameters.values({**estimated.values.named, **named}, []), rows, estimated)

    centre = fold(_per_spread(parameters, estimated.values))
    expansion = ClusterExpansion.of(parts, centre, parameters.axes, shrink * np.array(estimated.effects))
    if expansion is None:
        return None
    factor = [[la.inner([_shrink(parameters, values)], [entry]) for entry in row] for row in values.factor]
    return MovedExpansion(expansion, _per_spread(parameters, values) - centre, factor)


def _shrink(parameters: Parameters, values: Values) -> Tensor:
    """1 / the latent spread at the means."""
    scale = parameters.described.scale
    return pt.exp(-scale.at_means(values.named)) if scale else constant(1.0)


def _per_spread(parameters: Parameters, values: Values) -> Tensor:
    """The fixed parameters that go with centred scale columns."""
    shrink, named = _shrink(parameters, values), values.named
    return stacked({**named, **{n: shrink * named[n] for n in parameters.per_spread if n in named}}, parameters.fixed)
