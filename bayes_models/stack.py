"""What differs between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import gc
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import arviz as az
import numpy as np
import pytensor
import xarray as xr
from numpy.typing import NDArray
from pytensor.compile.mode import Mode

Array = NDArray[Any]

PLAIN = Mode(linker="py", optimizer=None)
_ARVIZ_0 = az.__version__.startswith("0.")


@contextmanager
def double_precision() -> Iterator[None]:
    """The graphs are written for float64, whatever ``floatX`` the user has set for other work."""
    with pytensor.config.change_flags(floatX="float64"):
        yield


@contextmanager
def untraced() -> Iterator[None]:
    """Build graphs without recording the Python stack for each variable, which takes a third of the time.

    A graph is also many small objects, each of which every full garbage collection visits, so those are made rarer.
    """
    young, *older = gc.get_threshold()
    if young:  # 0 means that collection is switched off
        gc.set_threshold(max(young, 50_000), *older)
    try:
        with pytensor.config.change_flags(traceback__limit=0):
            yield
    finally:
        gc.set_threshold(young, *older)


@contextmanager
def uncompiled() -> Iterator[None]:
    """Evaluate at once, with no compiler. A mode given to one function would not reach the graphs within it."""
    with pytensor.config.change_flags(mode=PLAIN):
        yield


def distribution_name(variable: Any) -> str:
    """Such as "Normal" for ``pm.Normal.dist()``, from the name of its operation's class."""
    name = type(variable.owner.op).__name__.removesuffix("RV").removeprefix("PyMC")
    return {"InvGamma": "InverseGamma", "WeibullBeta": "Weibull"}.get(name, name)


if _ARVIZ_0:

    class _InferenceData(az.InferenceData):
        """Lets `pm.compute_log_likelihood` replace a group that is there, as it does in PyMC 6."""

        def add_groups(self, group_dict: Any = None, *args: Any, **kwargs: Any) -> None:
            for name in {"log_likelihood", "log_prior"} & set(group_dict or ()) & set(self.groups()):
                delattr(self, name)
            super().add_groups(group_dict, *args, **kwargs)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """The inverse of `inference_data`, for either kind of container. Anything else has no groups."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()} if _ARVIZ_0 and isinstance(idata, az.InferenceData) else {}


def inference_data(groups: Mapping[str, Any]) -> Any:
    """xarray datasets by group, as the installed ArviZ takes them."""
    return _InferenceData(**groups) if _ARVIZ_0 else xr.DataTree.from_dict(dict(groups))


@contextmanager
def without_numba() -> Iterator[None]:
    """ArviZ 0.23 would compile a variance in every process, which takes longer than all the diagnostics."""
    switch = az.Numba if _ARVIZ_0 else SimpleNamespace(numba_flag=False)
    before, switch.numba_flag = switch.numba_flag, False
    try:
        yield
    finally:
        switch.numba_flag = before


@without_numba()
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
        warnings.filterwarnings("ignore", module="arviz")  # the caller reports each k
        if _ARVIZ_0:
            return az.psislw(log_ratios)
        from arviz_stats.base import array_stats

        return array_stats.psislw(-log_ratios, axis=-1)
