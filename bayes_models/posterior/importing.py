"""Draws from PyMC's own samplers, as this library's record."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from bayes_models.algebra import Tensor
from bayes_models.graphs.base import Graph
from bayes_models.graphs.data import Axes
from bayes_models.graphs.declare import is_prior, value_of
from bayes_models.graphs.names import coordinate, variable_name
from bayes_models.graphs.priors import Priors
from bayes_models.posterior.draws import Draws, Latent
from bayes_models.posterior.graph_draws import built
from bayes_models.stack import double_precision, groups_of
from bayes_models.tape import fold
from mle_reference.arrays import Array
from mle_reference.contract.model import Model
from mle_reference.errors import Doubt, InputError, Note, listing, muted, repeated
from mle_reference.results.fit import Fit


def imported(graph: Graph, idata: Any, priors: Any) -> tuple[Priors, Draws, list[Note]]:
    """See `Posterior.from_idata`."""
    model = graph.model
    chosen = {} if priors is None else graph.priors(priors)
    record = _draws_from(graph, idata, [*graph.optional_priors(), *chosen])
    if absent := [name for name in chosen if name not in record.names]:
        raise InputError(f"These draws lack {listing(absent)}, so they were not drawn under these priors.")
    notes = [*repeated(model.notes), *model.spec.unmodelled, *graph.notes_on(record.params)]
    if graph.latent_axes() and not record.latent:
        finding = "These draws hold no latent variables, so whatever depends on those omits their spread."
        notes.append(Note(finding, "latent_not_drawn"))
    if (extended := _with_added_term(graph, idata, record)) is not None:
        finding = "The linear predictor has a term of your own. The posterior adjusts for it, but ``fit`` does not."
        record, notes = extended, [*notes, Note(finding, "added_term")]
    if record.faults:
        finding = f"The chains failed their checks, with {listing(record.faults)}."
        notes.append(Doubt(finding, "chains_failed", advice="Do not report them.", severity="error"))
    return chosen, record, notes


def _draws_from(graph: Graph, idata: Any, others: list[str]) -> Draws:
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


@double_precision()
def _with_added_term(graph: Graph, idata: Any, record: Draws) -> Draws | None:
    """The record with any draws of the fitted rows' mean, if the sampled graph's predictor was not the model's own."""
    groups, scope, own = groups_of(idata), graph.scope, built(graph, {})
    posterior = groups["posterior"]
    marked = _find(groups.get("constant_data", xr.Dataset()), scope.marker)

    def by_row(name: str) -> str | None:
        """The graph's own variable, whose name gave way if the user's block had it already."""
        found = (_find(posterior, each) for each in (f"{name}_", name) if name in own)
        return next((key for key in found if key and scope.row in posterior[key].dims), None)

    eta, mu = by_row(scope.eta), by_row(scope.mu)
    if not marked and (eta is None or _is_own(posterior[eta], own[scope.eta], own, posterior, record)):
        return None
    if mu is None or len(own.coords[scope.row]) != len(graph.model.data):
        return record
    axes = {dim: pd.Index(own.coords[dim]) for dim in own.named_vars_to_dims[scope.mu]}
    axes[scope.row] = graph.model.data.index
    return replace(record, latent={**record.latent, scope.mu: Latent(_values(posterior, mu, axes), axes)})


def _is_own(drawn: xr.DataArray, eta: Tensor, own: pm.Model, posterior: xr.Dataset, record: Draws) -> bool:
    """Whether the first draw of η is what the model gives, as far as can be seen. ``pm.do`` may have changed it."""

    def first(name: str) -> Array:
        return posterior[_find(posterior, name)].isel(chain=0, draw=0).to_numpy()

    named = {name: values[0] for name, values in record.named().items()}
    named |= {
        each.name: first(each.name) for each in own.free_RVs if not is_prior(each) and _find(posterior, each.name)
    }
    needed = set(ancestors([eta]))
    known = {each: value_of(each, named) for each in own.free_RVs if each in needed}
    if any(value is None for value in known.values()):
        return True
    expected = fold(eta, cast("dict[Any, Array]", known))
    found = drawn.isel(chain=0, draw=0).to_numpy()
    return expected.shape == found.shape and np.allclose(found, expected, 1e-5, 1e-5 * np.abs(expected).max())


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
