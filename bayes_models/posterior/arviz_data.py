"""A posterior as xarray datasets in ArviZ's groups, laid out as PyMC would for the built graph."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from bayes_models.graphs.base import MOST_FURTHER, Graph
from bayes_models.graphs.declare import Numbers, value_of
from bayes_models.graphs.names import coordinate, free_name, variable_name
from bayes_models.graphs.priors import Priors
from bayes_models.posterior.draws import Draws
from bayes_models.posterior.scoring import log_likelihoods
from bayes_models.posterior.sensitivity import log_priors
from bayes_models.stack import double_precision, groups_of, inference_data, uncompiled, untraced
from mle_reference.arrays import Array, quiet
from mle_reference.errors import Doubt, InputError, warn_of

_DRAW = ("chain", "draw")
_MOST_SCORES = 20_000_000


def draw_groups(draws: Draws) -> dict[str, xr.Dataset]:
    """The draws and the sampler's statistics, as they are saved."""
    coords: dict[str, Any] = dict(zip(_DRAW, map(np.arange, draws.shape), strict=True))
    statistics = xr.Dataset({name: (_DRAW, values) for name, values in draws.statistics.items()}, coords)
    variables: dict[str, Any] = {
        variable_name(name): (_DRAW, draws.values[..., j].copy()) for j, name in enumerate(draws.names)
    }
    for name, latent in draws.latent.items():
        axes = {free_name(axis, variables): coordinate(index) for axis, index in latent.axes.items()}
        variables[variable_name(name)], coords = ((*_DRAW, *axes), latent.values), coords | axes
    return {"posterior": xr.Dataset(variables, coords), "sample_stats": statistics}


@quiet
@untraced()
@uncompiled()
@double_precision()
def to_arviz(graph: Graph, priors: Priors, draws: Draws, predictive: bool, rng: np.random.Generator) -> Any:
    """See `Posterior.to_arviz`. ``priors`` is empty where they are not known."""
    built, groups = _built(graph, priors), draw_groups(draws)
    named = draws.named()
    named |= graph.further_draws(named, rng)
    # Other priors may bring other free variables. PyMC would draw any that it missed from the prior, without a word.
    default = graph.default_priors()
    for each in [built] if not priors or repr(priors) == repr(default) else [built, _built(graph, default)]:
        groups["posterior"] = groups["posterior"].assign(_free_variables(each, named, draws))
    observed = {variable.name: built.rvs_to_values[variable] for variable in built.observed_RVs}
    data = {variable.name: variable.get_value() for variable in built.data_vars}
    groups["observed_data"] = _dataset(built, {name: v.eval() for name, v in observed.items()})
    groups["constant_data"] = _dataset(built, data)
    coords = groups["sample_stats"].coords
    if priors and all(chosen.known for chosen in priors.values()):
        densities = log_priors(graph, priors, named).items()
        groups["log_prior"] = xr.Dataset(
            {variable_name(n): (_DRAW, v.reshape(draws.shape)) for n, v in densities}, coords
        )
    if (scores := _scores(graph, draws)) is not None:
        name = next(iter(observed)) if len(observed) == 1 else graph.scope.response("+".join(graph.spec.responses))
        rows = {graph.scope.row: coordinate(graph.model.data.index)}
        groups["log_likelihood"] = xr.Dataset({name: ((*_DRAW, *rows), scores)}, {**coords, **rows})
    if predictive:
        groups["posterior_predictive"] = _predictive(built, inference_data(groups), rng)
    return inference_data({name: group for name, group in groups.items() if len(group)})


def _built(graph: Graph, priors: Priors) -> pm.Model:
    """The graph under the posterior's priors. Its layout needs no density, so any will do for one that is lost."""
    usable = {
        name: chosen if chosen.known else replace(chosen, family="Normal", arguments={"mu": 0.0, "sigma": 1.0})
        for name, chosen in (priors or graph.default_priors()).items()
    }
    integrated = bool(graph.integrated_only)
    return graph.build(usable, graph.table(integrated), integrated)


def _free_variables(built: pm.Model, named: Numbers, draws: Draws) -> xr.Dataset:
    """Those that follow from the draws. Many copies of weighted clusters are too large to keep."""
    found, room = {}, max(MOST_FURTHER, *(np.size(values) for values in named.values()))
    for variable in built.free_RVs:
        size = math.prod(len(built.coords[dim]) for dim in built.named_vars_to_dims.get(variable.name, ()))
        if size * len(draws.params) <= room:
            values = value_of(variable, named)
            if values is not None and values.ndim:
                found[variable.name] = values.reshape(*draws.shape, *values.shape[1:])
        elif variable in ancestors(built.observed_RVs):
            doubt = Doubt(
                f"{variable.name} is too large for idata, so PyMC cannot predict from it.",
                "idata_too_large",
                advice="Use predict.",
            )
            warn_of([doubt])
    return _dataset(built, found, _DRAW)


def _dataset(built: pm.Model, arrays: dict[str, Array], first: tuple[str, ...] = ()) -> xr.Dataset:
    """Variables of the graph, under its dimensions and labels."""
    variables = {}
    for name, values in arrays.items():
        unnamed = [f"{name}_dim_{i}" for i in range(values.ndim - len(first))]
        variables[name] = ((*first, *(built.named_vars_to_dims.get(name) or unnamed)), values)
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.array(built.coords[dim]) for dim in dataset.dims if dim in built.coords})


def _scores(graph: Graph, draws: Draws) -> Array | None:
    """The (chains, draws, rows) log-likelihood. ArviZ knows no weights, so it would misread weighted rows."""
    spec = graph.model.spec
    scored = "row" in spec.units and (spec.frequencies == 1).all() and ("cluster" not in spec.units or draws.latent)
    if not scored or len(spec.data) * len(draws.params) > _MOST_SCORES:
        return None
    return log_likelihoods(draws, spec.pointwise("row")).reshape(*draws.shape, -1)


def _predictive(built: pm.Model, idata: Any, rng: np.random.Generator) -> xr.Dataset:
    if not built.observed_RVs:
        raise InputError("With these weights the graph has no rows to predict. Use ``post.predictive()``.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The effect of Potentials")  # ours concern only what idata holds already
        drawn = pm.sample_posterior_predictive(idata, built, random_seed=int(rng.integers(2**31)), progressbar=False)
    return groups_of(drawn)["posterior_predictive"]
