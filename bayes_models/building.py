"""A model's PyMC graph and its priors."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from bayes_models.graphs.base import graph_of
from bayes_models.graphs.priors import Prior
from bayes_models.posterior.predictive import replicated
from bayes_models.sampling.target import Target
from mle_reference.arrays import Seed, generator, quiet, whole_number
from mle_reference.contract.model import Model
from mle_reference.errors import Doubt, flag, warn_of


@quiet
def build(model: Model, priors: Any = None, integrated: bool = False) -> pm.Model:
    """A plain PyMC model with a variable for each parameter, and the latent ones unless they are ``integrated`` out.

    ``priors`` replaces default priors by name, with text such as ``"Normal(0, 1)"`` or ``pm.Normal.dist(0, 1)``.
    ``"flat"`` makes them all flat.
    """
    graph = graph_of(model)
    return graph.build(graph.priors(priors), flag("integrated", integrated))


@quiet
def default_priors(model: Model) -> dict[str, Prior]:
    """The priors that a model gets, by name. They can be passed as ``priors=`` for other data."""
    return graph_of(model).default_priors()


@quiet
def prior_draws(model: Model, draws: int = 1000, *, priors: Any = None, seed: Seed = None) -> pd.DataFrame:
    """Draws from the prior, with a column for each parameter."""
    graph = graph_of(model)
    values = graph.prior_draws(graph.priors(priors), whole_number("draws", draws), generator(seed))
    return pd.DataFrame(values, columns=list(model.param_names)).rename_axis("draw")


def prior_predictive(model: Model, draws: int = 200, *, priors: Any = None, seed: Seed = None) -> pd.DataFrame:
    """Responses simulated from the prior on the model's own design, indexed by draw and row."""
    rng = generator(seed)
    return replicated(model, np.asarray(prior_draws(model, draws, priors=priors, seed=rng)), rng)


@quiet
def find_mode(model: Model, priors: Any = "flat") -> pd.Series:
    """The mode with the latent variables integrated out and no Jacobian. Under flat priors it is the estimate.

    ``priors=None`` means the default priors. ``attrs`` holds "converged", "notes" and, if flat, "loglike".
    """
    graph = graph_of(model)
    chosen = graph.priors(priors)
    if all(prior.flat for prior in chosen.values()):
        mode = graph.find_mode()
        values, converged, notes, extra = mode.params, mode.converged, mode.notes, {"loglike": mode.loglike}
    else:
        target = Target(graph.build(chosen, True), graph.names, jacobian=False)
        values = np.concatenate(target.program.outputs(target.summit.x[None]))
        converged, notes, extra = target.summit.converged, target.program.notes, {}
    if not converged:
        notes = (*notes, Doubt("The search for the mode did not converge. There may be no finite mode."))
    warn_of(notes)
    result = pd.Series(values, list(model.param_names), name="mode")
    result.attrs = {"converged": converged, "notes": tuple(map(str.__str__, notes)), **extra}
    return result
