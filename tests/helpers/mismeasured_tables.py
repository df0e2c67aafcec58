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


def trial(clusters=30, seed=0):
    """Six visits for each person ``g``, in sites of five people, with two sets of six items.

    ``y``, ``k`` and ``s`` follow a true value of each row, which x, x1, x2 and xs read and ``gold`` gives in some rows.
    ``yc`` and ``kc`` follow two of each person: c, c1, c2, cs and ``cgold`` are of the one, and d is of the other.
    A plain reading has an error variance of 0.36, and a second one is 0.4 too high.
    """
    rng, row = np.random.default_rng(seed), np.arange(6 * clusters)
    g, week, item, arm = row // 6, row % 6 - 2.5, row % 12, rng.integers(0, 2, len(row))
    table = {"g": g, "site": g // 5, "stratum": g // 5 % 2, "week": week, "item": item, "arm": arm}
    for name, owner in (("x", row), ("c", g)):
        exact, own, *errors = rng.normal(size=(6, len(row)))[:, owner]
        (sd, chance, seen), true = rng.uniform(0.2, 0.9, (3, len(row)))[:, owner], 0.5 * exact + own
        table |= {
            f"{name}w": exact,
            f"{name}_true": true,
            name: true + 0.6 * errors[0],
            f"{name}1": true + 0.6 * errors[1],
            f"{name}2": np.where(seen < 0.7, true + 0.6 * errors[2] + 0.4, np.nan),
            f"{name}s": true + sd * errors[3],
            f"{name}_sd": sd,
            f"{name}gold".removeprefix("x"): np.where(chance < 0.45, true, np.nan),
        }
    table, effects = pd.DataFrame(table), rng.normal(size=(5, len(row)))
    other, shared = 0.3 * table["c_true"] + effects[3, g], 0.8 * effects[0, g] + 0.5 * effects[1, g // 5]
    by_row = (0.6 + 0.3 * arm) * table["x_true"] + 0.3 * table["xw"] + shared + 0.5 * effects[2, item]
    by_person = (0.8 + 0.2 * week) * table["c_true"] + 0.3 * table["cw"] - 0.3 * other + shared + 0.5 * effects[2, item]
    for suffix, eta in (("", by_row), ("c", by_person)):
        table["y" + suffix] = np.digitize(eta + rng.logistic(size=len(row)), [-1, 0.8])
        table["k" + suffix] = rng.poisson(np.exp(0.5 + 0.6 * eta) * rng.gamma(4, 0.25, len(row)))
    return table.assign(
        s=rng.binomial(5, 1 / (1 + np.exp(-by_row))),
        d=other + 0.6 * effects[4, g],
        lost=(rng.random(len(row)) < 0.15) & (table["y"] < 2),
        n=rng.integers(1, 3, len(row)),
        gn=rng.integers(1, 3, clusters)[g],
        sw=rng.uniform(0.5, 2, len(row)),
        gsw=rng.uniform(0.5, 2, clusters)[g],
    )


def _design(family, formula, **options):
    return lambda table=None: getattr(mle, family)(formula, trial() if table is None else table, **options)


_X, _RATING = {"error_var": {"x": 0.36}}, "OrdinalMixed"
_TWICE = {"replicates": {"r": ["x1", "x2"]}, "replicate_shift": True}
_BASELINES = {"replicates": {"r": ["c1", "c2"]}, "replicate_shift": True}
_SURVEY = {"sampling_weights": ["sw", "gsw"], "strata": "stratum"}
DESIGNS = {
    "validated": _design("Binomial", "cbind(s, 5 - s) ~ I(x / 10) * arm + xw", validation={"x": "gold"}),
    "all ways": _design("NegativeBinomial", "k ~ r * arm + xw", validation={"r": "gold"}, weights="n", **_TWICE),
    "spread": _design(_RATING, "y ~ x", link="probit", nominal="arm", scale="xw", censored="lost", **_X),
    "zeros": _design("NegativeBinomial", "k ~ xs:arm + xs", hurdle="xw", groups="g", error_sd={"xs": "x_sd"}),
    "repeats": _design(_RATING, "y ~ x * arm + (1 | g)", weights="n", group_weights="gn", reliability={"x": 0.75}),
    "survey": _design(_RATING, "y ~ x + xw + (1 | g)", reliability={"x": 0.75}, **_SURVEY),
    "nested": _design(_RATING, "y ~ x + xw + (1 | site / g)", **_X),
    "crossed": _design(_RATING, "y ~ x * arm + (1 | g) + (1 | item)", link="probit", **_X),
    "baseline": _design(_RATING, "yc ~ r * week + cw + (1 | g)", validation={"r": "cgold"}, **_BASELINES),
    "two baselines": _design(
        _RATING, "yc ~ cs * week + d + cw + (1 | g)", error_sd={"cs": "c_sd"}, reliability={"d": 0.75}
    ),
    "crossed baseline": _design(_RATING, "yc ~ c * week + (1 | g) + (1 | item)", reliability={"c": 0.75}),
}
