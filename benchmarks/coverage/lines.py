"""Errors in variables and the laboratories' lines, for each way of stating the error."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.coverage.study import Scores, Study, covers, rejects
from mle_reference.arrays import Array

SLOPE, RESIDUAL_VAR = 1.0, 0.5


def regression(rows: int, way: str, reliability: float, rng: np.random.Generator) -> Scores:
    """y = 1 + u + 0.5 w, and a factor with no effect. Given w, the true values u have a variance of 1."""
    w, group, error_var = rng.normal(size=rows), np.arange(rows) % 3, 1 / reliability - 1
    true, x_sd = 2 + 0.5 * w + rng.normal(size=rows), np.sqrt(error_var * rng.uniform(0.2, 1.8, rows))
    x, again = rng.normal(true, x_sd if way == "error_sd" else np.sqrt(error_var), (2, rows))
    y = rng.normal(1 + SLOPE * true + 0.5 * w, np.sqrt(RESIDUAL_VAR))
    table = pd.DataFrame({"y": y, "x": x, "first": x, "again": again, "x_sd": x_sd, "w": w, "g": group})
    stated = {"error_var": error_var, "reliability": 1.25 / (1.25 + error_var), "error_sd": "x_sd"}
    stated |= {"replicates": ["first", "again"]}
    table = table.drop(columns="x") if way == "replicates" else table
    fit = mle.ErrorsInVariables("y ~ x + w + C(g)", table, **{way: {"x": stated[way]}}).fit()
    return _scores(fit, {"var[x]": 1.0, "error_var[x]": error_var}) | {
        "term test": rejects(fit.wald_test("C(g)").pvalue)
    }


def instrumented(rows: int, count: int, strength: float, rng: np.random.Generator) -> Scores:
    """``strength`` is the variance that ``count`` instruments explain in the true values, beside one of 1."""
    w, z = rng.normal(size=rows), rng.normal(size=(count, rows))
    true = 2 + 0.5 * w + np.sqrt(strength / count) * z.sum(axis=0) + rng.normal(size=rows)
    y, names = rng.normal(1 + SLOPE * true + 0.5 * w, np.sqrt(RESIDUAL_VAR)), [f"z{j}" for j in range(count)]
    table = pd.DataFrame({"y": y, "x": rng.normal(true, 0.7), "w": w, "g": 0} | dict(zip(names, z, strict=True)))
    fit = mle.ErrorsInVariables("y ~ x + w", table, instruments={"x": names}).fit()
    return _scores(fit, {"var[x]": 1.0, "error_var[x]": 0.49})


def _scores(fit: Any, variances: dict[str, float]) -> dict[str, float]:
    table, new = fit.table(), pd.DataFrame({"x": [3.5], "w": [0.0], "g": [0]})
    truths = {"x": SLOPE, "w": 0.5, "residual_var": RESIDUAL_VAR} | variances
    scores = {f"`{name}`": covers(table.loc[name], truth) for name, truth in truths.items() if name in table.index}
    return scores | {"prediction": covers(fit.predict(new, x="true", interval=True).iloc[0], 1 + 3.5 * SLOPE)}


def methods(rows: int, true: Callable, sd: Callable, stated: dict[str, Any], rng: np.random.Generator) -> Scores:
    """Two methods that agree. ``true`` turns quantiles into levels, and ``sd`` those into the errors' sizes."""
    level = true(rng.random(rows))
    x_sd, y_sd = sd(level) * (rng.uniform(0.4, 1.6, (2, rows)) if "error_sd" in stated else np.ones((2, rows)))
    table = pd.DataFrame({"x": rng.normal(level, x_sd), "y": rng.normal(level, y_sd), "x_sd": x_sd, "y_sd": y_sd})
    fit = mle.ErrorsInVariables("y ~ x", table, **stated).fit()
    table, bias = fit.table(), fit.bias(at=true(np.array([0.25, 0.75])))
    return {
        "slope": covers(table.loc["x"], 1),
        "intercept": covers(table.loc["Intercept"], 0),
        "low bias": covers(bias.iloc[0], 0),
        "high bias": covers(bias.iloc[1], 0),
        "identity test": rejects(fit.wald_test(["Intercept = 0", "x = 1"]).pvalue),
    }


def scattered(rows: int, residual_var: float, rng: np.random.Generator) -> Scores:
    """The response's stated variances run from 0.04 to 1, and x is exact."""
    x, y_sd = rng.normal(size=rows), rng.uniform(0.2, 1, rows)
    table = pd.DataFrame({"x": x, "y": rng.normal(x, np.sqrt(y_sd**2 + residual_var)), "y_sd": y_sd})
    table = mle.ErrorsInVariables("y ~ x", table, error_sd={"y": "y_sd"}).fit().table()
    return {"slope": covers(table.loc["x"], 1), "`residual_var`": covers(table.loc["residual_var"], residual_var)}


def even(shares: Array) -> Array:
    return 1 + 9 * shares


def fiftyfold(shares: Array) -> Array:
    return 50**shares


def constant(size: float, level: Array) -> Array:
    return np.full(len(level), size)


def proportional(level: Array) -> Array:
    return 0.08 * level


DEMING, WEIGHTED = {"variance_ratio": 1}, {"variance_ratio": 1, "proportional": True}
YORK = {"error_sd": {"x": "x_sd", "y": "y_sd"}, "scatter": False}
SMALL, LARGE = partial(constant, 0.5), partial(constant, 2.0)
STUDIES = [
    *(
        Study(f"`{way}`, 30 rows, reliability 0.7", partial(regression, 30, way, 0.7))
        for way in ("error_var", "reliability", "error_sd", "replicates")
    ),
    Study("`error_var`, 100 rows, reliability 0.4", partial(regression, 100, "error_var", 0.4)),
    Study("one instrument, 30 rows, first-stage F near 12", partial(instrumented, 30, 1, 0.6)),
    Study("three instruments, 60 rows, first-stage F near 5", partial(instrumented, 60, 3, 0.3)),
    Study("Deming, 8 rows", partial(methods, 8, even, SMALL, DEMING)),
    Study("Deming, 30 rows, errors of 8%, fiftyfold range", partial(methods, 30, fiftyfold, proportional, DEMING)),
    Study("Deming, 30 rows, reliability 0.6", partial(methods, 30, even, LARGE, DEMING)),
    Study("weighted Deming, 8 rows, fiftyfold range", partial(methods, 8, fiftyfold, proportional, WEIGHTED)),
    Study("York, 8 rows", partial(methods, 8, even, SMALL, YORK)),
    Study("York, 15 rows, reliability 0.6", partial(methods, 15, even, LARGE, YORK)),
    Study("the response's `error_sd` and further scatter, 8 rows", partial(scattered, 8, 0.5)),
]
