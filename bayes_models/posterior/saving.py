"""Saved posteriors: netCDF in ArviZ's groups, with the model and priors as versioned JSON in an attribute."""

import hashlib
from collections.abc import Iterable
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_models.graphs.base import Latent
from bayes_models.graphs.priors import prior_from, prior_record
from bayes_models.posterior.arviz_data import draw_groups
from bayes_models.posterior.result import Posterior
from bayes_models.sampling.checks import diagnose
from mle_reference.arrays import Array, quiet
from mle_reference.errors import InputError
from mle_reference.files import PathLike, replacing
from mle_reference.results import saving as records
from mle_reference.tables.records import index_from, index_record

FORMAT, VERSION, ATTRIBUTE = "bayes-models posterior", 1, "bayes_models"


def save(posterior: Posterior, path: PathLike) -> None:
    """See `Posterior.save`."""
    groups = draw_groups(posterior)
    body = {
        "model": records.model_record(posterior.model),
        "fit": posterior.fit and records.fit_record(posterior.fit),
        "priors": [[name, prior_record(chosen)] for name, chosen in posterior.priors.items()],
        "notes": posterior.notes,
        "settings": posterior.settings,
        "names": posterior._names,
        "variables": list(groups["posterior"].data_vars),
        "latent": [
            [name, [[k, index_record(v)] for k, v in latent.axes.items()]] for name, latent in posterior._latent.items()
        ],
        "draws_sha256": _checksum(groups.values()),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={ATTRIBUTE: records.seal(FORMAT, VERSION, body)}), **groups})
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")


@quiet
def load(path: PathLike) -> Any:
    """Open a posterior that `Posterior.save` wrote, or a fit that `Fit.save` wrote. Nothing in it is run as code."""
    with records.opening(path):
        raw = Path(path).expanduser().read_bytes()  # given a path, xarray may keep the file open and locked
    if not raw.startswith(b"\x89HDF"):
        return records.load(path)
    with records.opening(path), xr.open_datatree(BytesIO(raw), engine="h5netcdf") as tree:
        body = records.unseal(tree.attrs[ATTRIBUTE], FORMAT, VERSION)
        draws, statistics = (tree[group].to_dataset().load() for group in ("posterior", "sample_stats"))
        if _checksum([draws, statistics]) != body["draws_sha256"]:
            raise InputError("it is damaged: its draws changed after it was saved")
        model, names = records.model_from(body["model"]), tuple(body["names"])
        arrays: list[Array] = [draws[name].to_numpy() for name in body["variables"]]
        latent = {
            name: Latent(values, {axis: index_from(index) for axis, index in axes})
            for (name, axes), values in zip(body["latent"], arrays[len(names) :], strict=True)
        }
        return Posterior(
            model=model,
            fit=body["fit"] and records.fit_from(model, body["fit"]),
            priors={name: prior_from(record) for name, record in body["priors"]},
            notes=tuple(body["notes"]),
            settings=body["settings"],
            _names=names,
            _values=np.stack(arrays[: len(names)], axis=-1),
            _latent=latent,
            _statistics={str(name): values.to_numpy() for name, values in statistics.items()},
            _diagnostics=diagnose(names, arrays[: len(names)]),
        )


def _checksum(groups: Iterable[xr.Dataset]) -> str:
    digest = hashlib.sha256()
    for group in groups:
        for name in sorted(map(str, group.data_vars)):
            digest.update(np.ascontiguousarray(group[name], "<f8").tobytes())
    return digest.hexdigest()
