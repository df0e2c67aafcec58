"""Simulated data for the errors-in-variables tests, and a model for each way to state the error."""

import numpy as np
import pandas as pd

import mle_reference as mle


def simulated(n=300, seed=0):
    """y = 1 + 0.8 u − 0.5 v + 0.3 w + group + e. x reads u and t reads v, each in several ways."""
    rng = np.random.default_rng(seed)
    w, z1, z2, z3 = rng.normal(size=(4, n))
    group = rng.choice(["a", "b", "None"], n)
    u = 5 + 0.4 * w + 0.8 * z1 + 0.4 * z2 + rng.normal(size=n)
    v = 0.3 * u + z3 + rng.normal(size=n)
    x_se, y_se = rng.uniform(0.2, 1.1, n), rng.uniform(0.1, 0.6, n)
    y = 1 + 0.8 * u + 0.3 * w + 0.5 * (group == "b") + rng.normal(0, 0.8, n)
    table = pd.DataFrame({"y": y, "y2": y - 0.5 * v, "w": w, "group": group, "z1": z1, "z2": z2, "z3": z3})
    for name in ("x", "x1", "x2", "x3"):
        table[name] = u + rng.normal(0, 0.7, n)
    table["x3"] = table.x3.where(rng.random(n) < 0.5)
    for name in ("t", "t1", "t2"):
        table[name] = v + rng.normal(0, 0.6, n)
    return table.assign(xh=u + rng.normal(0, x_se), yh=y + rng.normal(0, y_se), x_se=x_se, y_se=y_se, u=u)


COVARIANCE = pd.DataFrame([[0.1, 0.05, 0], [0.05, 0.49, 0.1], [0, 0.1, 0.36]], *[["y2", "x", "t"]] * 2)
WAYS = {
    "error_var": ("y ~ x + w + group", {"error_var": {"x": 0.49}}),
    "error_cov": ("y2 ~ x + w + t", {"error_cov": COVARIANCE}),
    "reliability": ("y2 ~ w + x + t", {"reliability": {"x": 0.8, "t": 0.85}}),
    "error_sd": ("yh ~ xh + w", {"error_sd": {"xh": "x_se", "yh": "y_se"}}),
    "replicates": ("y ~ r + w", {"replicates": {"r": ["x1", "x2"]}}),
    "unequal replicates": ("y ~ r + w", {"replicates": {"r": ["x1", "x2", "x3"]}}),
    "variance_ratio": ("y ~ x + group", {"variance_ratio": 1.5}),
    "instrument": ("y ~ x + w", {"instruments": {"x": ["z1"]}}),
    "instruments": ("y2 ~ x + t + w", {"instruments": {"x": ["z1", "z2"], "t": ["z3"]}}),
    "instrument and reliability": ("y2 ~ x + t + w", {"instruments": {"x": ["z1"]}, "reliability": {"t": 0.85}}),
    "rows and replicates": ("y2 ~ xh + r", {"error_sd": {"xh": "x_se"}, "replicates": {"r": ["t1", "t2"]}}),
    "ratio and variance": ("y2 ~ x + t", {"variance_ratio": {"x": 1.5}, "error_var": {"t": 0.36}}),
    "no intercept": ("y ~ 0 + x + w", {"error_var": {"x": 0.49}}),
}


def model_of(way, table=None):
    formula, stated = WAYS[way]
    return mle.ErrorsInVariables(formula, simulated() if table is None else table, **stated)


def corn(**stated):
    stated = stated or {"error_var": {"nitrogen": 57}}
    return mle.ErrorsInVariables("corn_yield ~ nitrogen", mle.datasets.load("corn"), **stated)
