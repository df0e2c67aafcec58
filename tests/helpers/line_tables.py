"""Simulated tables for method comparison, York's line and shifted replicates."""

import numpy as np
import pandas as pd

import mle_reference as mle

BOTH = {"x": "x_sd", "y": "y_sd"}


def assays(n=60, seed=0):
    """Two methods whose errors are 5% and 7% of the level; the second reads 0.5 + 1.1 times the first."""
    rng = np.random.default_rng(seed)
    true = np.exp(rng.uniform(1, 5, n))
    return pd.DataFrame({"x": true * rng.normal(1, 0.05, n), "y": 0.5 + true * rng.normal(1.1, 0.07, n)})


def isochron(n=40, seed=0, scatter=0.0):
    """Points about y = 1 + 0.8x + 0.3w, each with its own two errors and their correlation."""
    rng = np.random.default_rng(seed)
    true, w, (d, e) = rng.normal(5, 2, n), rng.normal(size=n), rng.normal(size=(2, n))
    table = pd.DataFrame({"w": w, "x_sd": rng.uniform(0.2, 0.7, n), "y_sd": rng.uniform(0.2, 0.7, n)})
    table["rho"] = rho = rng.uniform(-0.3, 0.9, n)
    error = table.y_sd * (rho * d + np.sqrt(1 - rho**2) * e) + scatter * rng.normal(size=n)
    return table.assign(x=true + table.x_sd * d, y=1 + 0.8 * true + 0.3 * w + error)


def drifting(n=80, seed=0, missing=0.3):
    """Three readings of one covariate, of which the later ones are 1 higher and 0.5 lower."""
    rng = np.random.default_rng(seed)
    w = rng.normal(size=n)
    true = 3 + 0.5 * w + rng.normal(size=n)
    readings = true + np.array([[0], [1], [-0.5]]) + rng.normal(0, 0.6, (3, n))
    readings[rng.integers(3, size=n), np.arange(n)] *= np.where(rng.random(n) < missing, np.nan, 1)
    return pd.DataFrame({"w": w, "y": 2 * true + w + rng.normal(size=n), **dict(zip("abc", readings, strict=True))})


def _model(formula, table, **options):
    return lambda: mle.ErrorsInVariables(formula, table(), **options)


_SHIFTED = {"replicates": {"x": ["a", "b", "c"]}, "replicate_shift": True}
MODELS = {
    "york": _model("y ~ x + w", isochron, error_sd=BOTH, error_cor="rho", scatter=False),
    "weighted": _model("y ~ x", assays, variance_ratio=2, proportional=True),
    "known response": _model("y ~ x + w", isochron, error_sd={"y": "y_sd"}, scatter=False),
    "scattered response": _model("y ~ x + w", lambda: isochron(scatter=0.7), error_sd={"y": "y_sd"}),
    "correlated": _model("y ~ x + w", lambda: isochron(scatter=0.7), error_sd=BOTH, error_cor="rho"),
    "shifted": _model("y ~ x + w", drifting, **_SHIFTED),
    "evenly shifted": _model("y ~ x + w", lambda: drifting(missing=0), **_SHIFTED),
    "logarithm": _model("log(y) ~ x + w", lambda: isochron(scatter=0.7).eval("y = exp(y)"), reliability={"x": 0.93}),
}
