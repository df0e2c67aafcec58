"""A posterior as xarray datasets, in ArviZ's groups."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_models.graphs.declare import variable_name
from bayes_models.posterior.draws import Draws
from bayes_models.posterior.scoring import log_likelihoods
from bayes_models.stack import inference_data
from mle_reference.arrays import quiet
from mle_reference.contract.model import Model
from mle_reference.tables.columns import label

_DRAW = ("chain", "draw")
_MOST_SCORES = 20_000_000


def draw_groups(draws: Draws) -> dict[str, xr.Dataset]:
    """The draws and the sampler's statistics."""
    coords: dict[str, Any] = dict(zip(_DRAW, map(np.arange, draws.values.shape), strict=False))
    statistics = xr.Dataset({name: (_DRAW, values) for name, values in draws.statistics.items()}, coords)
    variables: dict[str, Any] = {
        _free(name, _DRAW): (_DRAW, draws.values[..., j].copy()) for j, name in enumerate(draws.names)
    }
    for name, latent in draws.latent.items():
        axes = {_free(axis, [*_DRAW, *variables]): _labels(index) for axis, index in latent.axes.items()}
        variables[variable_name(name)], coords = ((*_DRAW, *axes), latent.values), coords | axes
    return {"posterior": xr.Dataset(variables, coords), "sample_stats": statistics}


@quiet
def to_arviz(model: Model, draws: Draws) -> Any:
    """See `Posterior.idata`."""
    groups = draw_groups(draws)
    observed = {_free(name, ["row"]): ("row", _labels(model.data[name])) for name in model.spec.responses}
    groups["observed_data"] = xr.Dataset(observed, {"row": _labels(model.data.index)})
    # ArviZ knows no weights, so it would misread the scores of weighted rows.
    scored = "row" in model.spec.units and (model.spec.frequencies == 1).all()
    if scored and len(model.data) * len(draws.params) <= _MOST_SCORES:
        scores = log_likelihoods(draws, model.spec.pointwise("row")).reshape(*draws.shape, -1)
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
