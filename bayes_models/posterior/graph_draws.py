"""Draws that PyMC makes from the built graph: of the prior, and of responses given the parameters."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors

from bayes_models.algebra import Tensor
from bayes_models.graphs.base import Graph, graph_of
from bayes_models.graphs.declare import Numbers, value_of
from bayes_models.graphs.names import variable_name
from bayes_models.graphs.priors import Priors
from bayes_models.new_rows import NewRows
from bayes_models.posterior.predictive import require_few, with_response
from bayes_models.stack import double_precision, uncompiled, untraced
from mle_reference.arrays import Array, quiet
from mle_reference.contract.model import Model
from mle_reference.errors import InputError

_MOST_HIERARCHICAL = 1_000  # draws of priors with a hyperprior, which are made one at a time


def built(graph: Graph, priors: Priors) -> pm.Model:
    """The graph under a posterior's priors. Its layout needs no density, so any will do for one that is lost."""
    usable = {
        name: chosen if chosen.known else replace(chosen, family="Normal", arguments={"mu": 0.0, "sigma": 1.0})
        for name, chosen in (priors or graph.default_priors()).items()
    }
    integrated = bool(graph.integrated_only)
    return graph.build(usable, graph.table(integrated), integrated)


@quiet
@untraced()
@uncompiled()
@double_precision()
def prior_parameters(model: Model, given: Any, count: int, rng: np.random.Generator, exact: bool = True) -> Array:
    """(draws, priors): the parameters, and then whatever else has a prior. Unless ``exact``, there may be fewer."""
    graph = graph_of(model)
    priors = graph.priors(given)
    if len(priors) == len(graph.names):
        return graph.prior_draws(priors, count, rng)
    names, whole = dict.fromkeys([*graph.names, *priors]), built(graph, priors)
    variables = [whole[variable_name(name)] for name in names]
    count = count if exact else min(count, _MOST_HIERARCHICAL)
    table = np.column_stack(pm.draw(variables, count, random_seed=int(rng.integers(2**31))))
    return table[graph.allowed(table[:, : len(graph.names)])]


def require_densities(priors: Priors) -> Priors:
    """A posterior's priors, for a use that needs their densities."""
    if not priors:
        raise InputError("The priors of these draws are not known. Give them to Posterior.from_idata as ``priors=``.")
    for chosen in priors.values():
        if not chosen.known:
            chosen.distribution()  # which says why it is not
    return priors


def response_of(model: pm.Model) -> Tensor:
    """The built graph's response. Any readings come before it, and the scatter of their replicates after it."""
    return [variable for variable in model.observed_RVs if not variable.name.startswith("squares[")][-1]


def forward_sample(model: pm.Model, wanted: Sequence[Tensor], named: Numbers, rng: np.random.Generator) -> list[Array]:
    """Some variables, once for each of the ``named`` draws. A free variable that those do not give is drawn anew."""
    needed = set(ancestors(wanted))
    found = {variable: value_of(variable, named) for variable in model.free_RVs if variable in needed}
    given = {variable: values for variable, values in found.items() if values is not None and values.ndim}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pymc|pytensor")
        function = pm.compile(list(given), wanted, random_seed=int(rng.integers(2**31)), on_unused_input="ignore")
    count = len(next(iter(named.values())))
    try:
        drawn = [function(*(values[i] for values in given.values())) for i in range(count)]
    except ValueError as error:
        if "lam" not in str(error).splitlines()[0]:
            raise
        raise InputError("Some draws have a mean that is too large to simulate. Give firmer priors.") from None
    return [np.array(each) for each in zip(*drawn, strict=True)]


@quiet
@untraced()
@uncompiled()
@double_precision()
def for_new_rows(
    model: Model, priors: Priors, named: Numbers, new: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    """See `Posterior.predictive`. ``named`` are the chosen draws."""
    graph = graph_of(model)
    spec = model.spec
    count = len(next(iter(named.values())))
    require_few(count, len(new))
    whole = built(graph, priors)
    if not len(new):
        raise InputError("The new table has no rows.")
    if not whole.observed_RVs:
        raise InputError("With these weights the latent variables have no draws, so new rows cannot be simulated.")
    graph.scope.replace(whole, graph.new_table(NewRows(new)))
    (drawn,) = forward_sample(whole, [response_of(whole)], named, rng)
    table = new.iloc[np.tile(np.arange(len(new)), count)].reset_index(drop=True)
    table = with_response(spec, table, drawn.reshape(len(table), -1))
    return table.set_axis(pd.concat(dict.fromkeys(range(count), new.iloc[:, :0]), names=["draw"]).index)
