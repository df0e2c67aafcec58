"""Whether the cross-check ever says "disagree" of a correct fit, on small simulated tables with many boundaries.

python -m benchmarks.agreement [FAMILY ...] [--tables N] [--first N] [--sample-every N]
"""

import argparse
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import bayes_models as bm
import mle_reference as mle

T = TypeVar("T")
LINKS = ("logit", "probit", "cloglog", "loglog")


def pick(rng: np.random.Generator, choices: Sequence[T]) -> T:
    return choices[rng.integers(len(choices))]


def ratings(rng: np.random.Generator) -> pd.DataFrame:
    """In a third of the tables the clusters do not differ, and in two thirds their slopes do not."""
    clusters, size = pick(rng, (12, 24, 45)), pick(rng, (3, 5, 8))
    cluster, time = np.divmod(np.arange(clusters * size), size)
    x, z = rng.normal(size=len(cluster)), rng.integers(0, 2, len(cluster))
    intercepts, slopes = rng.normal(size=(2, clusters))[:, cluster]
    latent = 0.7 * x - 0.5 * z + pick(rng, (0, 0.4, 1.2)) * intercepts + pick(rng, (0, 0, 0.6)) * slopes * x
    y = np.digitize(latent + rng.logistic(size=len(x)), pick(rng, ([0], [-1, 0.7], [-1.5, 0, 1.2])))
    x = pick(rng, (x, x, 40 + 12 * x))
    return pd.DataFrame({"y": y, "x": x, "z": z, "id": cluster, "site": cluster // 3, "time": time})


def ordinal(rng: np.random.Generator) -> mle.Fit:
    effects = pick(rng, ("", *[" + (1 | id)"] * 3, " + (1 + x | id)", " + (1 + z || id)", " + (1 | site/id)"))
    fixed, options = pick(rng, (*[("x + z", {})] * 3, ("x", {"nominal": "z"}), ("x + z", {"scale": "z"})))
    model = mle.OrdinalMixed(f"y ~ {fixed}{effects}", ratings(rng), link=pick(rng, LINKS), **options)
    return model.fit(cov=pick(rng, ("observed", "opg", "robust")))


def crossed(rng: np.random.Generator) -> mle.Fit:
    table = ratings(rng).assign(lost=lambda d: (rng.random(len(d)) < 0.2).astype(int))
    options = pick(rng, ({}, {}, {"scale": "z"}, {"censored": "lost"}, {"thresholds": "equidistant"}))
    return mle.OrdinalMixed("y ~ x + z + (1 | id) + (1 | time)", table, link=pick(rng, LINKS), **options).fit()


def counted(rng: np.random.Generator) -> pd.DataFrame:
    """Two counts in clusters, which may lack overdispersion, extra zeros and differences between the clusters."""
    table = ratings(rng)
    true = ((table["x"] - table["x"].mean()) / table["x"].std()).to_numpy()
    mean = np.exp(pick(rng, (0, 1, 3)) + 0.5 * true + pick(rng, (0, 0.6)) * rng.normal(size=45)[table["id"]])
    a, b = rng.poisson(mean * pick(rng, (1, rng.wald(1, 2, len(mean)))), (2, len(mean)))
    first, second = rng.normal(true, 0.5, (2, len(mean)))
    return table.assign(a=a * (rng.random(len(a)) >= pick(rng, (0, 0, 0.3))), b=b, first=first, second=second)


def variants(rng: np.random.Generator) -> mle.Fit:
    formula, options = pick(
        rng,
        (
            ("a + b ~ x", {"own_dispersion": True}),
            *[("a ~ x", {keyword: "z"}) for keyword in ("dispersion", "inflation", "hurdle")],
            ("a ~ x", {"groups": "id"}),
            *[("b ~ x + (1 | id)", held) for held in ({}, {"tau": 0})],
        ),
    )
    return mle.PoissonInverseGaussian(formula, counted(rng), **options).fit()


def mismeasured(rng: np.random.Generator) -> mle.Fit:
    ways = {"error_var": {"first": 0.25}, "reliability": {"first": 0.8}, "replicates": {"r": ["first", "second"]}}
    way, effects = pick(rng, list(ways)), pick(rng, ("", "", " + (1 | id)"))
    terms, table = f"{next(iter(ways[way]))} + z{effects}", counted(rng)
    stated: dict[str, Any] = {way: ways[way]}
    if rng.random() < 0.5:
        return mle.PoissonInverseGaussian(f"b ~ {terms}", table, **stated).fit()
    return mle.OrdinalMixed(f"y ~ {terms}", table, link=pick(rng, LINKS), **stated).fit()


def gee(rng: np.random.Generator) -> mle.Fit:
    correlation = pick(rng, ("independent", "exchangeable", "ar1", "unstructured"))
    model = mle.OrdinalGEE(
        "y ~ x + z", ratings(rng), groups="id", time="time", correlation=correlation, link=pick(rng, LINKS)
    )
    cov = pick(rng, ("robust", "model", "mancl-derouen", "kauermann-carroll"))
    return model.fit(cov=cov, dispersion=pick(rng, (1, "pearson")))


def pig(rng: np.random.Generator) -> mle.Fit:
    """Half of the tables are Poisson, so that τ is often 0."""
    rows, tau = pick(rng, (20, 60, 200)), pick(rng, (0, 0, 0.3, 3))
    x, exposure = rng.normal(size=rows), rng.uniform(0.5, 2, rows)
    means = np.exp(pick(rng, (-0.5, 1, 4)) + 0.4 * x) * exposure * (rng.wald(1, 1 / tau, rows) if tau else 1)
    table = pd.DataFrame({"a": rng.poisson(means), "b": rng.poisson(means / 2), "x": x, "exposure": exposure})
    formula = pick(rng, ("a", "a + b")) + " ~ x + offset(log(exposure))"
    return mle.PoissonInverseGaussian(formula, table).fit(cov=pick(rng, ("observed", "opg", "robust")))


def eiv(rng: np.random.Generator) -> mle.Fit:
    """Two thirds of the tables have little or no scatter about the true line, so that its variance is often 0."""
    rows = pick(rng, (15, 40, 150))
    w, z1, z2, v = rng.normal(size=(4, rows))
    true, se = 5 + 0.4 * w + 0.8 * z1 + 0.5 * z2 + rng.normal(size=rows), rng.uniform(0.3, 0.7, rows)
    y = 1 + 0.8 * true + 0.3 * w + pick(rng, (0, 0.15, 0.8)) * rng.normal(size=rows)
    table = pd.DataFrame({"y": y, "w": w, "z1": z1, "z2": z2, "se": se, "own": true + rng.normal(0, se)})
    table[["x", "x2", "x3"]] = true[:, None] + rng.normal(0, 0.5, (rows, 3))
    table["x3"], table["t"] = table["x3"].where(rng.random(rows) < 0.5), v + rng.normal(0, 0.4, rows)
    formula, stated = pick(
        rng,
        (
            ("y ~ x + w", {"error_var": {"x": 0.25}}),
            ("y ~ x + t", {"error_var": {"x": 0.25, "t": 0.16}}),
            ("y ~ x + w", {"reliability": {"x": 0.88}}),
            ("y ~ own + w", {"error_sd": {"own": "se"}}),
            ("y ~ r + w", {"replicates": {"r": ["x", "x2"]}}),
            ("y ~ r + w", {"replicates": {"r": ["x", "x2", "x3"]}}),
            ("y ~ x + w", {"variance_ratio": {"x": 1.5}}),
            ("y ~ x + w", {"instruments": {"x": ["z1"]}}),
            ("y ~ x + w", {"instruments": {"x": ["z1", "z2"]}}),
        ),
    )
    options = pick(rng, ({}, {"ddof": 0})) | {"cov": pick(rng, ("normal", "robust"))}
    options |= pick(rng, ({}, {"cov": "jackknife"}))
    return mle.ErrorsInVariables(formula, table, **stated).fit(**options)


def pairs(rng: np.random.Generator) -> mle.Fit:
    """Any response with two features, on a table with factors, an exposure, weights and missing cells."""
    table = counted(rng)
    rows, clusters = len(table), table["id"]
    table = table.assign(
        arm=np.array(["low", "high", "none"])[clusters % 3],
        kind=pd.Categorical(rng.choice(["b", "a"], rows), ["b", "a"]),
        exposure=rng.uniform(0.5, 2, rows),
        repeats=rng.integers(0, 4, rows),
        weight=rng.uniform(0.5, 3, rows),
        cluster_weight=rng.uniform(1, 4, 45)[clusters],
        stratum=clusters % 2,
        population=100,
        lost=(rng.random(rows) < 0.2).astype(int),
        n=table["b"] + rng.integers(1, 8, rows),
        z=table["z"].mask(rng.random(rows) < 0.05),
    )
    replicates = pd.DataFrame(rng.uniform(0.3, 1.7, (45, 12))[clusters] * table[["cluster_weight"]].to_numpy())
    table = table.join(replicates := replicates.add_prefix("replicate"))
    table["gold"] = (table["first"] + table["second"]).where(rng.random(rows) < 0.4) / 2
    replicated = {"replicate_weights": list(replicates), "replicate_scale": 0.5}
    shared: list[tuple[str, dict[str, Any]]] = [
        *((f" + {terms}", {}) for terms in ("arm", "arm * kind", "x:kind + kind", "C(arm, Sum)", "I(x**2)", "C(time)")),
        (" + arm", {"reference": {"arm": "none"}}),
        (" + offset(log(exposure))", {}),
        ("", {"weights": "repeats"}),
        ("", {"weights": "weight"}),
        ("", {"groups": "site"}),
        ("", {"sampling_weights": "cluster_weight", "groups": "id", "strata": "stratum", "population": "population"}),
        (" + (1 | id)", {"sampling_weights": ["weight", "cluster_weight"]}),
        ("", {"sampling_weights": "cluster_weight", **replicated}),
        (" + first", {"validation": {"first": "gold"}}),
        *((f" + {terms}", {}) for terms in ("(1 | id)", "(1 | id)", "(1 + z | id)", "(1 | site/id)", "(1 | time)")),
        (" + first", {"error_var": {"first": 0.1}}),
    ]
    of_ratings = [{"nominal": "z"}, {"scale": "z"}, {"censored": "lost"}, {"thresholds": "equidistant"}]
    of_ratings += [{"odds": "sequential"}, {"odds": "adjacent"}]
    of_counts = [{"inflation": "1"}, {"hurdle": "z"}, {"dispersion": "z"}, {"tau": 0}]
    links = [{"link": link} for link in (*LINKS[1:], "cauchit")]
    family, response, own = pick(
        rng,
        (
            *[(mle.OrdinalMixed, "y", of_ratings + links)] * 2,
            (mle.PoissonInverseGaussian, "a", of_counts),
            (mle.NegativeBinomial, "a", [*of_counts, {"variance": "linear"}]),
            (pick(rng, (mle.PoissonInverseGaussian, mle.NegativeBinomial)), "a + b", of_counts),
            (mle.Binomial, "cbind(b, n - b)", links),
            (mle.ErrorsInVariables, "second", []),
        ),
    )
    features = [*shared, *(("", options) for options in own)]
    (terms, options), (more, others) = (features[k] for k in rng.choice(len(features), 2, replace=False))
    model = family(f"{response} ~ x + z{terms}{more}", table, **options | others)
    return model.fit(inference=pick(rng, ("small-sample", "small-sample", "small-sample", "asymptotic")))


def designs(rng: np.random.Generator) -> mle.Fit:
    """Any response with a mismeasured covariate, of the rows or of the clusters, stated in any way, in some design."""
    table = counted(rng)
    rows, clusters = len(table), table["id"]
    owner = pick(rng, (np.arange(rows), clusters.to_numpy()))
    true = rng.normal(size=rows)[owner]
    first, second = true + rng.normal([[0], [0.2]], 0.5, (2, rows))[:, owner]
    normal = 0.6 * true + 0.3 * table["z"] + 0.5 * rng.normal(size=45)[clusters] + rng.normal(size=rows)
    table = table.assign(
        first=first,
        second=second,
        gold=np.where(rng.random(rows)[owner] < 0.5, true, np.nan),
        normal=normal.clip(lower=-1),
        side=-1 * (normal < -1),
        y=np.digitize(normal, [-0.5, 0.7]),
        a=rng.poisson(np.exp(0.5 + 0.6 * normal)),
        repeats=rng.integers(1, 3, rows),
        weight=rng.uniform(0.5, 3, rows),
        cluster_weight=rng.uniform(1, 4, 45)[clusters],
    )
    replicated = {"replicates": {"w": ["first", "second"]}, "replicate_shift": True}
    stated = pick(rng, ({"error_var": {"first": 0.25}}, {"validation": {"first": "gold"}}, replicated))
    effects, design = pick(
        rng,
        (
            *((terms, {}) for terms in (" + (1 | id)", " + (1 | site/id)", " + (1 | id) + (1 | time)")),
            ("", {"groups": "id"}),
            ("", {"groups": "id", "sampling_weights": "cluster_weight"}),
            (" + (1 | id)", {"sampling_weights": ["weight", "cluster_weight"]}),
        ),
    )
    family, response, own = pick(
        rng,
        (
            (mle.OrdinalMixed, "y", pick(rng, ({}, {"scale": "z"}, {"weights": "repeats"}))),
            (mle.NegativeBinomial, "a", {}),
            (mle.ErrorsInVariables, "normal", pick(rng, ({}, {"censored": "side"}))),
        ),
    )
    terms = pick(rng, ("{} + z", "{} * z", "I({} / 10) + z")).format("w" if stated is replicated else "first")
    return family(f"{response} ~ {terms}{effects}", table, **stated, **design, **own).fit()


FAMILIES: dict[str, Callable[[np.random.Generator], mle.Fit]] = {
    f.__name__: f for f in (ordinal, crossed, gee, pig, variants, eiv, mismeasured, pairs, designs)
}
COLUMNS = ("tables", "refused", "on a boundary", "agree", "inconclusive", "disagree")


def outcome(family: str, number: int, sampled: bool) -> list[str]:
    """The columns in which one table counts. A disagreement is described on standard error."""
    try:
        fit = FAMILIES[family](np.random.default_rng(number))
    except mle.InputError:
        return ["tables", "refused"]
    check = bm.crosscheck(fit.model, fit, draws=10 * sampled, chains=1, seed=number, progress=False)
    if check.verdict == "disagree":
        print(f"{family} {number}: {fit.model.formula}, {dict(fit.status)}. {check.reason}", file=sys.stderr)
    # Ten draws suffice to compare the densities. That so short a chain fails its checks does not count.
    verdict = "agree" if check.reason.startswith("The mode equals the estimate, but the chains") else check.verdict
    return ["tables", verdict, *["on a boundary"] * ("boundary" in fit.status.values())]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.agreement", description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--tables", type=int, default=100, help="for each family")
    parser.add_argument("--first", type=int, default=0, help="the first table's number, which is its seed")
    parser.add_argument("--sample-every", type=int, default=5, help="how seldom the sampled density is compared too")
    options = parser.parse_args()
    warnings.simplefilter("ignore", mle.FitWarning)  # boundaries are the point
    print(f"| family | {' | '.join(COLUMNS)} |\n|---|{'---|' * len(COLUMNS)}")
    wrong = 0
    for family in options.families:
        counts = Counter[str]()
        for number in range(options.first, options.first + options.tables):
            counts.update(outcome(family, number, number % options.sample_every == 0))
        print(f"| {family} | {' | '.join(str(counts[column]) for column in COLUMNS)} |", flush=True)
        wrong += counts["disagree"]
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
