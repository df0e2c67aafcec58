"""Open a saved posterior or fit."""

from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_models.graphs.priors import prior_from
from bayes_models.posterior.draws import Draws, Latent
from bayes_models.posterior.result import Posterior
from bayes_models.posterior.saving import ATTRIBUTE, FORMAT, VERSION, checksum
from mle_reference import loading as fits
from mle_reference.arrays import Array, quiet
from mle_reference.contract.former_names import renamed
from mle_reference.errors import InputError, repeated
from mle_reference.files import PathLike
from mle_reference.progress import watched
from mle_reference.results import saving as records
from mle_reference.tables.records import index_from


@quiet
@watched("Loading")
def load(path: PathLike) -> Any:
    """Open a posterior that `Posterior.save` wrote, or a fit that `Fit.save` wrote.

    Parameters
    ----------
    path : str or Path
        The file. Nothing in it is run as code.

    Returns
    -------
    Posterior or Fit
    """
    with records.opening(path):
        raw = Path(path).expanduser().read_bytes()  # given a path, xarray may keep the file open and locked
    if not raw.startswith(b"\x89HDF"):
        return fits.load(path)
    with records.opening(path), xr.open_datatree(BytesIO(raw), engine="h5netcdf") as tree:
        body = records.unseal(tree.attrs[ATTRIBUTE], FORMAT, VERSION)
        draws, statistics = (tree[group].to_dataset().load() for group in ("posterior", "sample_stats"))
        if checksum([draws, statistics]) != body["draws_sha256"]:
            raise InputError("it is damaged: its draws changed after it was saved")
        arrays: list[Array] = [draws[name].to_numpy() for name in body["variables"]]
        model = fits.model_from(body["model"])
        groupings, parameters = fits.new_names(model, body["model"])
        body = renamed(body, groupings, parameters)
        names = tuple(body["names"])
        latent = {
            name: Latent(values, {groupings.get(axis, axis): index_from(index) for axis, index in axes})
            for (name, axes), values in zip(body["latent"], arrays[len(names) :], strict=True)
        }
        return Posterior(
            model=model,
            fit=body["fit"] and fits.fit_from(model, body["fit"]),
            priors={name: prior_from(record) for name, record in body["priors"]},
            notes=fits.with_refusals(model, repeated(body["notes"])),
            settings=body["settings"],
            record=Draws(
                names,
                len(model.param_names),
                np.stack(arrays[: len(names)], axis=-1),
                latent,
                {str(name): values.to_numpy() for name, values in statistics.items()},
            ),
        )
