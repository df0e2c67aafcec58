"""The priors of the effects' standard deviations and correlations, and those as variables of a PyMC model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from bayes_models import algebra as la
from bayes_models.algebra import Array, Matrix, Tensor
from bayes_models.graphs.declare import Numbers, declare, declare_correlations, positive_definite, use_softplus
from bayes_models.graphs.latent.groupings import Block, Groupings
from bayes_models.graphs.names import variable_name
from bayes_models.graphs.priors import Prior, Priors, prior


def default_priors(groupings: Groupings, width: float) -> dict[str, Prior]:
    """Half normal with scale ``width`` for an effect at its column's root mean square; uniform for correlations."""
    priors = {}
    for block in groupings.blocks:
        where = "with the intercept at the slopes' means" if block.means.any() else ""
        for j, (name, column) in enumerate(zip(block.sd_names, block.columns, strict=True)):
            priors[name] = prior("HalfNormal", width / groupings.sizes[column], where=where if j == 0 else "")
        for j, name in enumerate(block.cor_names):
            priors[name] = prior("Uniform", -1, 1, where=where if j < len(block.terms) - 1 else "")
    return priors


def effective_priors(groupings: Groupings, priors: Priors) -> Priors:
    """A user's prior for a random intercept is for the intercept as reported, and so then is its whole block's."""
    plain = [name for block in groupings.blocks if not at_means(block, priors) for name in block.names]
    return {name: replace(chosen, where="") if name in plain else chosen for name, chosen in priors.items()}


def at_means(block: Block, priors: Priors) -> bool:
    """Whether the block's priors are for its intercept at the slopes' means, as the defaults are."""
    with_intercept = [block.sd_names[0], *block.cor_names[: len(block.terms) - 1]]
    return bool(block.means.any()) and all(priors[name].where for name in with_intercept)


def recentred(groupings: Groupings, priors: Priors, values: Numbers, sign: int) -> dict[str, Any]:
    """Numbers from the user's parameters to those that have the priors (+1), or back (−1)."""
    named = dict(values)
    for block in groupings.blocks:
        if at_means(block, priors):
            named |= block.reported(block.moved(block.factor(values), sign), np.sqrt)
    return named


def allowed(groupings: Groupings, draws: Numbers) -> Array | bool:
    """Which draws have positive definite correlation matrices."""
    found: Array | bool = True
    for block in groupings.blocks:
        if len(block.terms) > 2:
            found &= positive_definite(np.column_stack([draws[name] for name in block.cor_names]), len(block.terms))
    return found


def off_boundary(groupings: Groupings, priors: Priors, params: Numbers) -> dict[str, Any]:
    """An estimate moved well inside the range of standard deviations and correlations, as a start."""
    named = recentred(groupings, priors, params, 1)
    for block in groupings.blocks:
        for name, column in zip(block.sd_names, block.columns, strict=True):
            named[name] = max(named[name], 0.1 / groupings.sizes[column])
        named |= {name: 0.9 * named[name] for name in block.cor_names}
    return recentred(groupings, priors, named, -1)


def declare_factor(
    groupings: Groupings,
    priors: Priors,
    start: Numbers | None,
    labels: Mapping[str, str],
    spread: Tensor | None,
    units: Callable[[Numbers], Numbers],
) -> Matrix:
    """Declare the standard deviations and correlations, and give T for the centred columns.

    With ``start`` they are declared for the sampler. Where the priors are in units of ``spread``, ``labels`` and
    ``units`` are as in `declare.declare_all`.
    """

    def source(name: str, values: Numbers) -> Any:
        return recentred(groupings, priors, units(values), 1)[name]

    factors = []
    for block in groupings.blocks:
        centred = at_means(block, priors)
        label = {name: labels.get(name, name) for name in block.names}
        if centred:
            label |= {name: f"{label[name]} centred" for name in block.names if priors[name].where}
        sds = [declare(label[name], priors[name], (0.0, np.inf), partial(source, name)) for name in block.sd_names]
        if start is not None:
            for sd, name, column in zip(sds, block.sd_names, block.columns, strict=True):
                use_softplus(sd, max(source(name, start) / 2, 0.1 / groupings.sizes[column]))
        root: Matrix = [[1.0]]
        if cors := block.cor_names:
            title = label[cors[0]] if len(cors) == 1 else f"correlations[{','.join(block.terms)}|{block.level}]"
            root = declare_correlations(title, [priors[n] for n in cors], [partial(source, n) for n in cors])
        sds = sds if spread is None else [spread * sd for sd in sds]
        factor = [[la.inner([sd], [entry]) for entry in row] for sd, row in zip(sds, root, strict=True)]
        for name, value in block.reported(block.moved(factor, -1) if centred else factor).items():
            if variable_name(name) not in pm.modelcontext(None):
                pm.Deterministic(variable_name(name), value)
        if block.means.any() and not centred:  # T is triangular under any priors, so that θ has one meaning
            factor = la.cholesky(la.product(block.moved(factor, 1), la.transpose(block.moved(factor, 1))))
        factors.append(factor)
    return groupings.joined(factors)
