"""Draws from PyMC's own samplers, as this library's record."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_models.graphs.base import Graph
from bayes_models.graphs.data import Axes
from bayes_models.graphs.names import coordinate, variable_name
from bayes_models.posterior.draws import Draws, Latent
from bayes_models.stack import groups_of
from mle_reference.arrays import Array
from mle_reference.contract.model import Model
from mle_reference.errors import InputError, listing, muted
from mle_reference.results.fit import Fit


def draws_from(graph: Graph, idata: Any, others: list[str]) -> Draws:
    """The parameters, the latent variables that are there, and those of the scalars ``others`` that are."""
    groups = groups_of(idata)
    if "posterior" not in groups:
        raise InputError(f"idata must be what pm.sample returns, with a posterior group, not a {type(idata).__name__}.")
    posterior = groups["posterior"]
    if absent := [name for name in graph.names if _find(posterior, name) is None]:
        raise InputError(f"These draws lack {listing(absent)}. Sample bm.build(model), and keep all its variables.")
    names = tuple(name for name in dict.fromkeys([*graph.names, *others]) if _find(posterior, name) is not None)
    values = np.stack([_values(posterior, name, {}) for name in names], axis=-1)
    latent = {
        name: Latent(_values(posterior, name, axes), axes)
        for name, axes in graph.latent_axes().items()
        if _find(posterior, name) is not None
    }
    recorded = groups.get("sample_stats", xr.Dataset())
    statistics = {str(name): v.to_numpy() for name, v in recorded.items() if v.dims == ("chain", "draw")}
    statistics = {name: v for name, v in statistics.items() if v.dtype.kind in "biuf" and v.shape == values.shape[:2]}
    statistics.setdefault("diverging", np.zeros(values.shape[:2], bool))
    return Draws(names, len(graph.names), values, latent, statistics)


def reference_fit(model: Model) -> Fit | None:
    """The default fit, if there is one. Its doubts are not a posterior's."""
    with muted():
        try:
            return model.fit()
        except InputError:
            return None


def _find(posterior: xr.Dataset, name: str) -> str | None:
    """The variable's key, which in a named PyMC model has a prefix."""
    name = variable_name(name)
    if name in posterior.data_vars:
        return name
    prefixed = [str(key) for key in posterior.data_vars if str(key).endswith(f"::{name}")]
    return prefixed[0] if len(prefixed) == 1 else None


def _values(posterior: xr.Dataset, name: str, axes: Axes) -> Array:
    """(chains, draws, ...), once the further axes are seen to be the model's."""
    variable = posterior[_find(posterior, name)]
    if not {"chain", "draw"} <= set(variable.dims):
        raise InputError(f"The draws of {name} need the dimensions chain and draw.")
    variable = variable.transpose("chain", "draw", ...)
    found = [variable[dim].to_numpy().tolist() for dim in variable.dims[2:]]
    if found != [coordinate(labels).tolist() for labels in axes.values()]:
        raise InputError(f"The draws of {name} have another shape or other labels, so they are not of this model.")
    values = variable.to_numpy().astype(float)
    if not values.size or not np.isfinite(values).all():
        raise InputError(f"The draws of {name} are empty or not all finite.")
    return values
