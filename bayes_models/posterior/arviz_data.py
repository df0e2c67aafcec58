"""A posterior as xarray datasets in ArviZ's groups, laid out as PyMC would for the built graph."""

import math
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from bayes_models.algebra import Tensor
from bayes_models.graphs.base import MOST_FURTHER, Graph
from bayes_models.graphs.declare import Numbers, value_of
from bayes_models.graphs.names import coordinate, free_name, variable_name
from bayes_models.graphs.priors import Priors
from bayes_models.posterior import graph_draws
from bayes_models.posterior.draws import Draws
from bayes_models.posterior.graph_draws import forward_sample, prior_parameters, response_of
from bayes_models.posterior.scoring import log_likelihoods
from bayes_models.posterior.sensitivity import log_priors
from bayes_models.stack import double_precision, inference_data, uncompiled, untraced
from mle_reference.arrays import Array, quiet
from mle_reference.errors import Doubt, InputError, marked_text, warn_of

_DRAW = ("chain", "draw")
_MOST_SCORES = 20_000_000
_PRIOR_DRAWS = 500


def draw_groups(draws: Draws) -> dict[str, xr.Dataset]:
    """The draws and the sampler's statistics, as they are saved."""
    coords: dict[str, Any] = dict(zip(_DRAW, map(np.arange, draws.shape), strict=True))
    statistics = xr.Dataset({name: (_DRAW, values) for name, values in draws.statistics.items()}, coords)
    variables: dict[str, Any] = {
        variable_name(name): (_DRAW, draws.values[..., j].copy()) for j, name in enumerate(draws.names)
    }
    for name, latent in draws.latent.items():
        axes = {free_name(axis, variables): coordinate(index) for axis, index in latent.axes.items()}
        first = _DRAW if latent.values.shape[1] == draws.shape[1] else ("chain", "latent_draw")
        variables[variable_name(name)] = ((*first, *axes), latent.values)
        coords = coords | axes
    return {"posterior": xr.Dataset(variables, coords), "sample_stats": statistics}


@quiet
@untraced()
@uncompiled()
@double_precision()
def to_arviz(graph: Graph, priors: Priors, draws: Draws, predictive: bool | None, rng: np.random.Generator) -> Any:
    """See `Posterior.to_arviz`. ``priors`` is empty where they are not known."""
    draws = draws.with_latent
    built, groups = graph_draws.built(graph, priors), draw_groups(draws)
    named = draws.named()
    named |= graph.further_draws(named, rng)
    # Other priors may bring other free variables. PyMC would draw any that it missed from the prior, without a word.
    default = graph.default_priors()
    for each in [built] if not priors or repr(priors) == repr(default) else [built, graph_draws.built(graph, default)]:
        groups["posterior"] = groups["posterior"].assign(_free_variables(each, named, draws))
    observed = {variable.name: built.rvs_to_values[variable] for variable in built.observed_RVs}
    data = {variable.name: variable.get_value() for variable in built.data_vars}
    groups["observed_data"] = _dataset(built, {name: v.eval() for name, v in observed.items()})
    groups["constant_data"] = _dataset(built, data)
    coords = groups["sample_stats"].coords
    if _have_densities(priors):
        densities = log_priors(graph, priors, named)
        by_name = {variable_name(name): (_DRAW, values.reshape(draws.shape)) for name, values in densities.items()}
        groups["log_prior"] = xr.Dataset(by_name, coords)
    if (scores := _log_likelihood(graph, draws)) is not None:
        name = next(iter(observed)) if len(observed) == 1 else graph.scope.response("+".join(graph.spec.responses))
        rows = {graph.scope.row: coordinate(graph.model.data.index)}
        groups["log_likelihood"] = xr.Dataset({name: ((*_DRAW, *rows), scores)}, {**coords, **rows})
    if predictive and not built.observed_RVs:
        raise InputError("With these weights the graph has no rows to predict. Use ``post.predictive()``.")
    size = len(draws.params) * sum(values.size for values in groups["observed_data"].values())
    if predictive or (predictive is None and 0 < size <= _MOST_SCORES):
        groups |= _predictive_groups(graph, built, priors, groups, named, rng)
    elif predictive is None and size:
        finding = f"The predictive draws would hold {size:,} numbers, so they and the prior's are left out."
        warn_of([Doubt(finding, "idata_too_large", advice="``predictive=True`` makes them all the same.")])
    return inference_data({name: group for name, group in groups.items() if len(group)})


def _have_densities(priors: Priors) -> bool:
    return bool(priors) and all(chosen.known for chosen in priors.values())


def _free_variables(built: pm.Model, named: Numbers, draws: Draws) -> xr.Dataset:
    """Those that follow from the draws. Many copies of weighted clusters are too large to keep."""
    found = {}
    room = max(MOST_FURTHER, *(np.size(values) for values in named.values()))
    for variable in built.free_RVs:
        size = math.prod(len(built.coords[dim]) for dim in built.named_vars_to_dims.get(variable.name, ()))
        if size * len(draws.params) <= room:
            values = value_of(variable, named)
            if values is not None and values.ndim:
                found[variable.name] = values.reshape(*draws.shape, *values.shape[1:])
        elif variable in ancestors(built.observed_RVs):
            finding = f"{variable.name} is too large for idata, so PyMC cannot predict from it."
            warn_of([Doubt(finding, "idata_too_large", advice="Use predict.")])
    return _dataset(built, found, _DRAW)


def _dataset(built: pm.Model, arrays: dict[str, Array], first: tuple[str, ...] = ()) -> xr.Dataset:
    """Variables of the graph, under its dimensions and labels."""
    variables = {}
    for name, values in arrays.items():
        unnamed = [f"{name}_dim_{i}" for i in range(values.ndim - len(first))]
        variables[name] = ((*first, *(built.named_vars_to_dims.get(name) or unnamed)), values)
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.array(built.coords[dim]) for dim in dataset.dims if dim in built.coords})


def _log_likelihood(graph: Graph, draws: Draws) -> Array | None:
    """The (chains, draws, rows) log-likelihood. ArviZ knows no weights, so it would misread weighted rows."""
    spec = graph.model.spec
    scored = "row" in spec.units and (spec.frequencies == 1).all() and ("cluster" not in spec.units or draws.latent)
    if not scored or len(spec.data) * len(draws.params) > _MOST_SCORES:
        return None
    return log_likelihoods(draws, spec.pointwise("row")).reshape(*draws.shape, -1)


def _predictive_groups(
    graph: Graph,
    built: pm.Model,
    priors: Priors,
    groups: dict[str, xr.Dataset],
    named: Numbers,
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """The groups that ArviZ's predictive and prior plots need, in a layout in which one response matches its score."""
    response = response_of(built)
    shape = tuple(groups["posterior"].sizes[axis] for axis in _DRAW)
    found = {"observed_data": groups["observed_data"][[response.name]]}

    def draws_of(variables: list[Tensor], given: Numbers, shape: tuple[int, ...]) -> xr.Dataset:
        drawn = zip(variables, forward_sample(built, variables, given, rng), strict=True)
        arrays = {variable.name: values.reshape(*shape, *values.shape[1:]) for variable, values in drawn}
        return _dataset(built, arrays, _DRAW).assign_coords(dict(zip(_DRAW, map(np.arange, shape), strict=True)))

    found["posterior_predictive"] = draws_of([response], named, shape)
    if _have_densities(priors):
        table = prior_parameters(graph.model, priors, _PRIOR_DRAWS, rng)
        before = dict(zip(dict.fromkeys([*graph.names, *priors]), table.T, strict=True))
        others = [built[name] for name in map(str, groups["posterior"].data_vars) if name in built]
        others = [variable for variable in others if variable.name not in map(variable_name, before)]
        found["prior"] = xr.Dataset({variable_name(name): (_DRAW, values[None]) for name, values in before.items()})
        try:
            drawn = draws_of([*others, response], before, (1, len(table)))
            found["prior"] = found["prior"].merge(drawn.drop_vars(response.name))
            found["prior_predictive"] = drawn[[response.name]]
        except InputError as error:
            warn_of([Doubt(f"There is no prior predictive group. {marked_text(error)}", "no_prior_predictive")])
    for group in {"observed_data", "posterior_predictive", "prior_predictive"} & set(found):
        found[group] = _by_response(found[group][response.name], built.named_vars_to_dims[response.name][1:])
    if "log_likelihood" in groups:
        (score,) = groups["log_likelihood"].data_vars.values()
        found["log_likelihood"] = score.to_dataset(name=next(iter(found["observed_data"].data_vars)))
    return found


def _by_response(values: xr.DataArray, axes: tuple[str, ...]) -> xr.Dataset:
    """ArviZ's plots take one number for each row. So several counts become their total, and then each by itself."""
    if not axes or values.sizes[axes[0]] == 1:
        return values.squeeze(axes, drop=True).to_dataset()
    each = {variable_name(name): values.sel({axes[0]: name}, drop=True) for name in values[axes[0]].to_numpy().tolist()}
    return xr.Dataset({"+".join(each): values.sum(axes[0]), **each})
