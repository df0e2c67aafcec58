"""A posterior as xarray datasets, in ArviZ's groups."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_models.graphs.declare import variable_name
from bayes_models.posterior.scoring import log_likelihoods
from bayes_models.stack import inference_data
from mle_reference.arrays import quiet
from mle_reference.tables.columns import label

if TYPE_CHECKING:
    from bayes_models.posterior.result import Posterior

_DRAW = ("chain", "draw")
_MOST_SCORES = 20_000_000


def draw_groups(posterior: "Posterior") -> dict[str, xr.Dataset]:
    """The draws and the sampler's statistics."""
    coords: dict[str, Any] = dict(zip(_DRAW, map(np.arange, posterior._values.shape), strict=False))
    statistics = xr.Dataset({name: (_DRAW, values) for name, values in posterior._statistics.items()}, coords)
    variables: dict[str, Any] = {
        _free(name, _DRAW): (_DRAW, posterior._values[..., j].copy()) for j, name in enumerate(posterior._names)
    }
    for name, latent in posterior._latent.items():
        axes = {_free(axis, [*_DRAW, *variables]): _labels(index) for axis, index in latent.axes.items()}
        variables[variable_name(name)], coords = ((*_DRAW, *axes), latent.values), coords | axes
    return {"posterior": xr.Dataset(variables, coords), "sample_stats": statistics}


@quiet
def to_arviz(posterior: "Posterior") -> Any:
    """See `Posterior.idata`."""
    groups, model = draw_groups(posterior), posterior.model
    observed = {_free(name, ["row"]): ("row", _labels(model.data[name])) for name in model.spec.responses}
    groups["observed_data"] = xr.Dataset(observed, {"row": _labels(model.data.index)})
    # ArviZ knows no weights, so it would misread the scores of weighted rows.
    scored = "row" in model.spec.units and (model.spec.frequencies == 1).all()
    if scored and len(model.data) * len(posterior._params) <= _MOST_SCORES:
        scores = log_likelihoods(posterior, model.spec.pointwise("row")).reshape(*posterior._values.shape[:2], -1)
        coords = {**groups["sample_stats"].coords, **groups["observed_data"].coords}
        groups["log_likelihood"] = xr.Dataset(
            {_free("+".join(model.spec.responses), coords): ((*_DRAW, "row"), scores)}, coords
        )
    return inference_data(groups)


def _free(name: str, taken: Any) -> str:
    """A name that netCDF allows and that nothing else in the dataset has."""
    name = variable_name(name)
    while name in taken:
        name += "_"
    return name


def _labels(index: pd.Index | pd.Series) -> Any:
    if isinstance(index, pd.MultiIndex):
        return np.array(["/".join(map(label, key)) for key in index])
    values = pd.Series(np.asarray(index))
    plain = isinstance(values.dtype, np.dtype) and values.dtype != object
    return values.to_numpy() if plain else np.array([label(value) for value in values])
