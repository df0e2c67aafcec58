"""The documented estimators: maximum likelihood, moments and estimating equations. Never imports PyMC."""

from importlib import import_module
from typing import Any

from mle_reference.console import spell_out_symbols as _spell_out_symbols
from mle_reference.errors import FitWarning, InputError
from mle_reference.families import FAMILIES as _FAMILIES

_spell_out_symbols()

# Each name is imported at its first use, so that a program pays only for the family that it fits.
_HOMES = {
    **{name: f"families.{family}.model" for family, name in _FAMILIES.items()},
    "Bootstrap": "resampling.result",
    "Fit": "results.fit",
    "bootstrap": "resampling.bootstrap",
    "export": "results.exporting.export",
    "load": "loading",
    "lr_test": "results.likelihood_ratio",
    "poisson_invgauss": "families.pig.distribution",
    "plan": "planning.plan",
    "pool": "results.pooling",
    "power": "planning.power",
    "read_table": "reading",
}
_MODULES = {"datasets": "datasets", "layouts": "planning.layouts"}

__all__ = ["FitWarning", "InputError", *_MODULES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"mle_reference.{_MODULES[name]}")
    if name not in _HOMES:
        raise AttributeError(f"module 'mle_reference' has no attribute {name!r}")
    return getattr(import_module(f"mle_reference.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
