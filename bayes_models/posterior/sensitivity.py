"""How much the priors matter, by power-scaling them (Kallioinen, Paananen, Bürkner and Vehtari 2024)."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_models.graphs.base import Graph, graph_of
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.priors import Priors
from bayes_models.posterior.draws import Draws
from bayes_models.posterior.graph_draws import require_densities
from bayes_models.stack import double_precision
from bayes_models.tape import prepare
from mle_reference.arrays import Array, quiet
from mle_reference.contract.model import Model

NOTABLE = 0.2  # a shift, in posterior standard deviations


@quiet
@double_precision()
def prior_sensitivity(model: Model, priors: Priors, record: Draws) -> pd.DataFrame:
    """The first-order effect of squaring the prior density, which halves a normal prior's variance.

    ``shift`` is the move of the mean in posterior standard deviations, and ``sd_change`` the relative change of the
    spread. Taking the priors away has about the opposite effect. A derivative in the power is a covariance with the
    log-prior, so no new sampling is needed.
    """
    draws = pd.DataFrame(record.pooled, columns=list(record.names))
    require_densities(priors)
    # Of a hierarchy only the top is a matter of belief, so only that is scaled.
    top = {name: chosen for name, chosen in priors.items() if not chosen.parents}
    graph, named = graph_of(model), dict(zip(record.names, record.pooled.T, strict=True))
    log_prior = np.sum([*log_priors(graph, priors, named, top).values()], axis=0)
    if joint := {name: chosen for name, chosen in priors.items() if chosen.joint}:  # its weight in rows is doubled
        none = {name: replace(chosen, arguments={**chosen.arguments, "alpha": 1e-12}) for name, chosen in joint.items()}
        log_prior -= np.sum([*log_priors(graph, {**priors, **none}, named, ()).values()], axis=0)
    log_prior = log_prior - np.mean(log_prior)
    standard = (draws - draws.mean()) / draws.std()
    shift = standard.mul(log_prior, axis=0).mean()
    change = (standard**2).mul(log_prior, axis=0).mean() / 2
    table = pd.DataFrame({"prior": pd.Series(priors).map(repr), "shift": shift, "sd_change": change})
    table["matters"] = (shift.abs() > NOTABLE) | (change.abs() > NOTABLE)
    return table.loc[list(draws.columns)].rename_axis("parameter")


def log_priors(graph: Graph, priors: Priors, draws: Numbers, names: Iterable[str] | None = None) -> dict[str, Array]:
    """Each prior's log-density in each draw, up to a constant where it is cut off."""
    values, found = graph.prior_arguments(priors, draws), dict[str, Array]()
    if joint := [name for name, chosen in priors.items() if chosen.joint]:
        rising = pt.tensor("rising", shape=(len(joint),), dtype="float64")
        program = prepare({rising: (len(joint),)}, [], [priors[joint[0]].logp(rising)])
        found |= zip(joint, program.outputs(np.column_stack([values[name] for name in joint]))[0].T, strict=True)
    for name in (name for name in (priors if names is None else names) if not priors[name].joint):
        value = pt.dscalar()
        parents = {key: pt.dscalar() for key in priors[name].parents}
        program = prepare(dict.fromkeys([value, *parents.values()], ()), [], [priors[name].logp(value, parents)])
        (found[name],) = program.outputs(np.column_stack([values[name], *(draws[key] for key in parents)]))
    return found
