"""What differs between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import arviz as az
import numpy as np
import pytensor
import xarray as xr
from numpy.typing import NDArray

Array = NDArray[Any]

_OLD = az.__version__.startswith("0.")


@contextmanager
def untraced() -> Iterator[None]:
    """PyTensor records the Python stack for each variable, which is a third of the time that building a graph takes."""
    with pytensor.config.change_flags(traceback__limit=0):
        yield


def inference_data(groups: Mapping[str, Any]) -> Any:
    """xarray datasets by group, as the installed ArviZ takes them."""
    return az.InferenceData(**groups) if _OLD else xr.DataTree.from_dict(dict(groups))


def chain_diagnostics(draws: Array) -> tuple[float, float, float, float]:
    """The mean's Monte Carlo error, bulk and tail ESS, and R-hat, of one (chains, draws) array."""
    if draws.shape[1] < 4 or np.ptp(draws) == 0:
        return np.nan, np.nan, np.nan, np.nan
    # One chain is judged by its halves. The scale is set aside, as ArviZ takes a tiny one for a constant.
    half, sd = draws.shape[1] // 2, draws.std()
    draws = (draws - draws.mean()) / sd
    several = draws if len(draws) > 1 else draws[:, : 2 * half].reshape(2, half)
    tail = az.ess(draws, method="tail", prob=(0.05, 0.95))
    return float(sd / np.sqrt(az.ess(draws, method="mean"))), float(az.ess(draws)), float(tail), float(az.rhat(several))


def smoothed_weights(log_ratios: Array) -> tuple[Array, Array]:
    """Pareto-smoothed, normalised log-weights for (units, draws) log-ratios, and each unit's k."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if _OLD:
            return az.psislw(log_ratios)
        from arviz_stats.base import array_stats

        return array_stats.psislw(-log_ratios, axis=-1)
