"""Fits whose intervals rest on a sandwich: GEE, surveys, counts with groups, sampling weights and unlike counts."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import mle_reference as mle
from benchmarks.coverage.study import Scores, Study, covers, rejects

CUTS = [-1.2, -0.2, 0.7, 1.7]
UNEQUAL = [5, 8, 12, 18, 25, 40, 60, 100]


def covariates(rng: np.random.Generator, sizes: list[int]) -> pd.DataFrame:
    """``t`` treats half the clusters and ``x`` varies within them. ``f``, a factor of the clusters, has no effect."""
    g, order = np.repeat(np.arange(len(sizes)), sizes), partial(rng.permutation, len(sizes))
    return pd.DataFrame({"g": g, "t": order()[g] % 2, "x": rng.normal(size=len(g)), "f": order()[g] % 3})


def ratings(rng: np.random.Generator, d: pd.DataFrame, correlation: float, groups: str = "g") -> np.ndarray:
    """Marginally proportional odds with both slopes 0.5, joined within groups by a Gaussian copula."""
    shared = rng.normal(size=d[groups].max() + 1)[d[groups]]
    latent = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=len(d))
    return np.digitize(0.5 * d.t + 0.5 * d.x + special.logit(special.ndtr(latent)), CUTS)


def slopes(fit: mle.Fit, prefix: str = "{}") -> dict[str, float]:
    table = fit.table()
    return {name: covers(table.loc[prefix.format(name)], 0.5) for name in ("t", "x")}


def gee(rng: np.random.Generator, sizes: list[int], correlation: float, structure: str | None = None) -> Scores:
    d = covariates(rng, sizes)
    d["y"] = ratings(rng, d, correlation)
    fit = mle.OrdinalGEE("y ~ t + x", d, groups="g", correlation=structure).fit()
    if not fit.converged:
        return {}
    lowest = fit.predict(pd.DataFrame({"t": [1], "x": [0.0]}), interval=True).xs(0, axis=1, level=1).iloc[0]
    both = rejects(fit.wald_test(["t", "x"], [0.5, 0.5]).pvalue)
    return {**slopes(fit), "a probability": covers(lowest, special.expit(CUTS[0] - 0.5)), "both slopes test": both}


def gee_tests(rng: np.random.Generator, sizes: list[int]) -> Scores:
    d = covariates(rng, sizes)
    d["y"] = ratings(rng, d, 0.2)
    factor = mle.OrdinalGEE("y ~ t + x + C(f)", d, groups="g").fit().wald_test_terms().loc["C(f)", "p"]
    odds = mle.OrdinalGEE("y ~ t + x", d, groups="g").fit().test_proportional_odds()["p"]
    return {"factor test": rejects(factor), **{f"odds of {name} test": rejects(odds[name]) for name in ("t", "x")}}


def cities(rng: np.random.Generator) -> Scores:
    d = covariates(rng, [60] * 10).rename(columns={"g": "city"}).assign(person=np.arange(600) // 3 % 20)
    return slopes(
        mle.OrdinalGEE("y ~ t + x", d.assign(y=ratings(rng, d, 0.15, "city")), groups=["city", "person"]).fit()
    )


def survey(rng: np.random.Generator, units: list[int], sizes: list[int], inside: int, joint: bool = False) -> Scores:
    """``units`` counts each stratum's, and the subpopulation lies in the first ``inside`` strata."""
    d = covariates(rng, list(np.resize(sizes, sum(units))))
    d["stratum"], d["t"] = np.repeat(np.arange(len(units)), units)[d.g], rng.integers(2, size=len(d))
    d["w"] = rng.lognormal(0, 0.6, len(d)) * rng.lognormal(0, 0.3, sum(units))[d.g] * (d.stratum < inside)
    d["y"], d["z"], d["v"] = ratings(rng, d, 0.05), rng.normal(size=len(d)), rng.normal(size=len(d))
    design = {"groups": "g", "strata": "stratum", "sampling_weights": "w"}
    fit = mle.OrdinalGEE("y ~ t + x + z + v" if joint else "y ~ t + x", d, **design).fit()
    scores = {**slopes(fit), "a threshold": covers(fit.table().iloc[0], CUTS[0])}
    if joint:
        odds = fit.test_proportional_odds()["p"]
        scores |= {"odds of x test": rejects(odds["x"]), "odds of all terms test": rejects(odds["all terms"])}
    return scores


def grouped_counts(rng: np.random.Generator, sizes: list[int], tau: float | None) -> Scores:
    d = covariates(rng, sizes)
    factors = rng.wald(1, 1 / 0.2, len(sizes))[d.g]
    d["y"] = rng.poisson(np.exp(0.5 + 0.5 * d.t + 0.5 * d.x) * factors)
    fit, larger = (
        mle.PoissonInverseGaussian(formula, d, groups="g", tau=tau).fit()
        for formula in ("y ~ t + x", "y ~ t + x + C(f)")
    )
    tests = {"Wald": larger.wald_test("C(f)"), "likelihood ratio": mle.lr_test(fit, larger)}
    return {**slopes(fit, "y[{}]"), **{f"factor by {name} test": rejects(test.pvalue) for name, test in tests.items()}}


def two_counts(rng: np.random.Generator, rows: int, taus: tuple[float, float]) -> Scores:
    d = covariates(rng, [1] * rows)
    factors = [rng.wald(1, 1 / tau, rows) for tau in taus]
    d["a"], d["b"] = (rng.poisson(np.exp(1.5 + 0.5 * d.t + 0.5 * d.x) * factors[j]) for j in (0, 1))
    fit = mle.PoissonInverseGaussian("a + b ~ t + x", d).fit()
    larger = mle.PoissonInverseGaussian("a + b ~ t + x + f", d).fit()
    scores = {f"{count}[{name}]": hit for count in "ab" for name, hit in slopes(fit, count + "[{}]").items()}
    return {**scores, "likelihood ratio test": rejects(mle.lr_test(fit, larger).pvalue)}


def weighted(rng: np.random.Generator, rows: int, counts: bool) -> Scores:
    d = covariates(rng, [1] * rows).assign(w=rng.uniform(1, 9, rows))
    d["y"] = ratings(rng, d, 0.0)
    if counts:
        d["y"] = rng.poisson(np.exp(0.5 + 0.5 * d.t + 0.5 * d.x) * rng.wald(1, 1 / 0.5, rows))
    family = mle.PoissonInverseGaussian if counts else mle.OrdinalMixed
    fit, larger = (family(formula, d, weights="w").fit() for formula in ("y ~ t + x", "y ~ t + x + C(f)"))
    scores = slopes(fit, "y[{}]" if counts else "{}") | ({"τ": covers(fit.table().loc["tau"], 0.5)} if counts else {})
    return {**scores, "likelihood ratio test": rejects(mle.lr_test(fit, larger).pvalue)}


def weighted_mixed(rng: np.random.Generator, sizes: list[int]) -> Scores:
    d = covariates(rng, sizes)
    d["w"] = rng.uniform(1, 9, len(d))
    d["y"] = np.digitize(0.5 * d.t + 0.5 * d.x + rng.normal(0, 0.7, len(sizes))[d.g] + rng.logistic(size=len(d)), CUTS)
    fit = mle.OrdinalMixed("y ~ t + x + (1 | g)", d, weights="w").fit()
    return {**slopes(fit), "sd": covers(fit.table().iloc[-1], 0.7)}


def study(design: str, replicate: object, **settings: object) -> Study:
    return Study(design, partial(replicate, **settings))


STUDIES = [
    study("GEE, 8 clusters of 5 to 100", gee, sizes=UNEQUAL, correlation=0.3),
    study("GEE, 10 clusters of 50", gee, sizes=[50] * 10, correlation=0.3),
    study("GEE, 40 clusters of 50", gee, sizes=[50] * 40, correlation=0.3),
    study("GEE, uniform, 8 clusters of 10", gee, sizes=[10] * 8, correlation=0.3, structure="uniform"),
    study(
        "GEE, exchangeable, 60 clusters of 2 to 40",
        gee,
        sizes=[2, 4, 8, 14, 24, 40] * 10,
        correlation=0.3,
        structure="exchangeable",
    ),
    study("GEE's joint tests, 10 clusters of 50", gee_tests, sizes=[50] * 10),
    study("GEE, people within 10 cities", cities),
    study("survey, 3 strata of 15, with 2 units each", survey, units=[2] * 15, sizes=[25], inside=3),
    study("survey, 31 units in 14 strata", survey, units=[3] * 3 + [2] * 11, sizes=[40, 60, 90], inside=14, joint=True),
    study("Poisson with `groups=`, 10 clusters of 10", grouped_counts, sizes=[10] * 10, tau=0),
    study("two counts that share no factor, 100 rows", two_counts, rows=100, taus=(0.5, 0.5)),
    study("ratings with weights from 1 to 9, 40 rows", weighted, rows=40, counts=False),
    study("counts with weights from 1 to 9, 100 rows", weighted, rows=100, counts=True),
    study("mixed ratings with such weights, 10 clusters of 20", weighted_mixed, sizes=[20] * 10),
]
