"""Saved posteriors: netCDF in ArviZ's groups, with the model and priors as versioned JSON in an attribute."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_models.graphs.base import graph_of
from bayes_models.graphs.priors import Priors, prior_record
from bayes_models.posterior.arviz_data import draw_groups
from bayes_models.posterior.draws import Draws
from mle_reference.contract.model import Model
from mle_reference.errors import Note, muted
from mle_reference.files import PathLike, replacing
from mle_reference.results import saving as records
from mle_reference.results.fit import Fit
from mle_reference.results.sharing import unlabelled_notes, unlabelled_table
from mle_reference.tables.records import index_record

FORMAT, VERSION, ATTRIBUTE = "bayes-models posterior", 2, "bayes_models"


def save(
    path: PathLike,
    model: Model,
    fit: Fit | None,
    priors: Priors,
    notes: tuple[Note, ...],
    settings: Mapping[str, Any],
    draws: Draws,
    labels: bool,
) -> None:
    """See `Posterior.save`."""
    if not labels:
        notes, draws = unlabelled_notes(model.spec, notes), _by_row_number(model, draws)
    groups = draw_groups(draws)
    body = {
        "model": records.model_record(model.spec, labels),
        "fit": fit and records.estimate_record(model.spec, fit.estimate, labels),
        "priors": [[name, prior_record(chosen)] for name, chosen in priors.items()],
        "notes": notes,
        "settings": settings,
        "names": draws.names,
        "variables": list(groups["posterior"].data_vars),
        "latent": [
            [name, [[k, index_record(v)] for k, v in latent.axes.items()]] for name, latent in draws.latent.items()
        ],
        "draws_sha256": checksum(groups.values()),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={ATTRIBUTE: records.seal(FORMAT, VERSION, body)}), **groups})
    content = tree.to_netcdf(engine="h5netcdf")  # in memory, as HDF5 crashes the process if a write to disk fails
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def _by_row_number(model: Model, draws: Draws) -> Draws:
    """The draws, with those that belong to rows labelled as in the saved table."""
    table = unlabelled_table(model.spec)
    if not draws.latent or table.index.identical(model.spec.source.index):
        return draws
    with muted():
        graph = graph_of(model.with_data(table))
    axes = graph.latent_axes()
    if mean := draws.latent.get(graph.scope.mu):
        axes[graph.scope.mu] = {**mean.axes, graph.scope.row: graph.model.data.index}
    return replace(draws, latent={name: replace(each, axes=axes[name]) for name, each in draws.latent.items()})


def checksum(groups: Iterable[xr.Dataset]) -> str:
    """A digest of the draws, by which a damaged file is known."""
    digest = hashlib.sha256()
    for group in groups:
        for name in sorted(map(str, group.data_vars)):
            digest.update(np.ascontiguousarray(group[name], "<f8").tobytes())
    return digest.hexdigest()
