"""The models of `mle_reference` as PyMC graphs: posteriors, the cross-check, plots and reports."""

import warnings as _warnings
from importlib import import_module
from typing import Any

# ArviZ 0.23 announces its successor when PyMC imports it. This library works with both.
_warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)

# Each name is imported at its first use, so that `bayes-models fit` and `--help` never load PyMC.
_HOMES = {
    "CrossCheck": "checking.result",
    "PoissonInverseGaussian": "families.pig.distribution",
    "Posterior": "posterior.result",
    "bayes_factor": "sampling.evidence",
    "build": "building",
    "calibrate": "calibration.coverage",
    "compare": "posterior.comparison",
    "crosscheck": "checking.verdict",
    "default_priors": "building",
    "find_mode": "building",
    "load": "posterior.loading",
    "prior_draws": "building",
    "prior_predictive": "building",
    "sample": "sampling.run",
    "sbc": "calibration.ranks",
    "set_data": "building",
}

__all__ = ["plots", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'bayes_models' has no attribute {name!r}")
    if name == "plots":
        return import_module("bayes_models.plots")
    import_module("mle_reference.caches").prepare_for_pymc()
    return getattr(import_module(f"bayes_models.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
