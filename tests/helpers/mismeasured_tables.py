"""Simulated ratings and counts whose covariates are read with error."""

import numpy as np
import pandas as pd

import mle_reference as mle


def study(n=240, seed=0, sd=0.0, level=1.0):
    """A rating and a count on the true x, v and the exact w, with slopes 0.8, −0.4 and 0.4, in clusters of six.

    x is read with an error variance of 0.4, by ``a`` and, in most rows, by ``b``, which is 0.5 higher. ``s`` reads it
    with the error ``s_sd``. v has a reliability of 0.8.
    """
    rng = np.random.default_rng(seed)
    w, group = rng.normal(size=n), np.arange(n) // 6
    true = 0.5 * w + rng.normal(size=n)
    other = 0.3 * true + rng.normal(0, 0.94, n)
    eta = 0.8 * true - 0.4 * other + 0.4 * w + sd * rng.normal(size=n // 6 + 1)[group]
    a, b = true + rng.normal(0, 0.4**0.5, (2, n))
    errors = rng.uniform(0.2, 0.9, n) * (np.arange(n) > 0)
    table = {
        "rating": np.digitize(eta + rng.logistic(size=n), [-1, 0.8]),
        "count": rng.poisson(np.exp(level + eta) * rng.wald(1, 1 / 0.3, n)),
        "x": a,
        "a": a,
        "b": np.where(rng.random(n) < 0.7, b + 0.5, np.nan),
        "s": true + errors * rng.normal(size=n),
        "s_sd": errors,
        "v": other + rng.normal(0, 0.5, n),
        "w": w,
        "g": group,
    }
    return pd.DataFrame(table)


def _model(formula, sd=0.0, n=240, level=1.0, **options):
    family = mle.OrdinalMixed if formula.startswith("rating") else mle.PoissonInverseGaussian
    return lambda: family(formula, study(n, 3, sd, level), **options)


_SHIFTED = {"replicates": {"r": ["a", "b"]}, "replicate_shift": True}
MODELS = {
    "logit": _model("rating ~ x + w", error_var={"x": 0.4}),
    "probit of two": _model("rating ~ r + v + w", link="probit", reliability={"v": 0.8}, **_SHIFTED),
    "cloglog by row": _model("rating ~ s + w", link="cloglog", error_sd={"s": "s_sd"}),
    "clustered": _model("rating ~ r + w + (1 | g)", 1.0, **_SHIFTED),
    "probit with slopes": _model("rating ~ x + w + (1 + w || g)", 1.0, link="probit", reliability={"x": 0.75}),
    "count": _model("count ~ r + v + w", error_var={"v": 0.25}, **_SHIFTED),
    "clustered Poisson": _model("count ~ x + w + (1 | g)", 0.6, tau=0, reliability={"x": 0.75}),
    "clustered count": _model("count ~ x + w + (1 | g)", 0.6, error_var={"x": 0.4}),
    "large count": _model("count ~ s + w + offset(v / 9)", level=8.0, error_sd={"s": "s_sd"}),
}
