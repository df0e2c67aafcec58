"""Mixed ratings and counts with few clusters, and plain ones with few rows.

``arm`` differs between clusters and ``x`` within them. ``site``, a factor of clusters, and ``z`` have no effect.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.coverage.study import Scores, Study, covers, rejects

ARM, SLOPE = 0.5, 0.4
CUTS = {2: [0.2], 5: [-1.5, -0.4, 0.7, 1.8]}


def clustered(rng: np.random.Generator, sizes: Sequence[int]) -> pd.DataFrame:
    g = np.repeat(np.arange(len(sizes)), sizes)
    columns = {"g": g, "arm": g % 2, "site": np.array(list("abc"))[g // 2 % 3]}
    return pd.DataFrame(columns | {"x": rng.normal(size=len(g)), "z": rng.normal(size=len(g))})


def model_of(kind: int | str, terms: str, table: pd.DataFrame):
    """``kind`` is a rating's number of categories, "poisson" or "counts"."""
    if isinstance(kind, int):
        return mle.OrdinalMixed(f"y ~ {terms}", table)
    return mle.PoissonInverseGaussian(f"y ~ {terms}", table, tau=0 if kind == "poisson" else None)


def respond(rng: np.random.Generator, kind: int | str, table: pd.DataFrame, effects: np.ndarray) -> pd.DataFrame:
    """Overdispersed counts have τ = 0.5."""
    eta = ARM * table["arm"] + SLOPE * table["x"] + effects
    if isinstance(kind, int):
        return table.assign(y=np.digitize(eta + rng.logistic(size=len(eta)), CUTS[kind]))
    return table.assign(y=rng.poisson(np.exp(0.7 + eta) * (rng.wald(1, 2, len(eta)) if kind == "counts" else 1)))


def intervals(fit: mle.Fit, **truths: tuple[str, float]) -> dict[str, float]:
    """Whether each named parameter's interval holds its truth; ``arm`` and ``x`` are always scored."""
    table = fit.table().rename(index=lambda name: name.removeprefix("y[").removesuffix("]") if name[0] == "y" else name)
    truths = {"arm": ("arm", ARM), "x": ("x", SLOPE), **truths}
    return {label: covers(table.loc[name], truth) for label, (name, truth) in truths.items() if name in table.index}


def intercepts(rng: np.random.Generator, kind: int | str, sizes: Sequence[int], sd: float) -> Scores:
    table = clustered(rng, sizes)
    table = respond(rng, kind, table, rng.normal(0, sd, len(sizes))[table["g"]])
    fit = model_of(kind, "arm + x + (1 | g)", table).fit()
    return intervals(fit, sd=("sd[Intercept|g]", sd), τ=("tau", 0.5))


def derived(rng: np.random.Generator, kind: int | str, sizes: Sequence[int], sd: float) -> Scores:
    table, effects = clustered(rng, sizes), rng.normal(0, sd, len(sizes))
    table = respond(rng, kind, table, effects[table["g"]])
    fit, larger = (model_of(kind, f"arm + x{more} + (1 | g)", table).fit() for more in ("", " + site"))
    new = pd.DataFrame({"arm": [1], "x": [0.0]})
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)

    def expected(eta: np.ndarray, spread: float = sd) -> np.ndarray:
        """The population's mean count, or its share in the top category."""
        if not isinstance(kind, int):
            return np.exp(0.7 + eta + spread**2 / 2)
        return 1 / (1 + np.exp(CUTS[kind][-1] - np.add.outer(eta, spread * nodes))) @ weights / weights.sum()

    def predicted(rows: pd.DataFrame) -> pd.Series:
        table = fit.predict(rows, interval=True)
        return pd.Series({end: np.ravel(table[end])[-1] for end in ("lower", "upper")})

    difference = np.mean(expected(ARM + SLOPE * table["x"].to_numpy()) - expected(SLOPE * table["x"].to_numpy()))
    stepped = [np.mean(expected(ARM * table["arm"].to_numpy() + SLOPE * x)) for x in (1, 0)]
    scores = {
        "prediction": covers(predicted(new), expected(np.array(ARM))),
        "known cluster": covers(predicted(new.assign(g=1)), expected(np.array(ARM + effects[1]), 0)),
        "contrast": covers(fit.contrast({"arm": 1}, {"arm": 0}).iloc[-1], difference),
        "contrast in x": covers(fit.contrast({"x": 1}, {"x": 0}).iloc[-1], stepped[0] - stepped[1]),
        "term test": rejects(larger.wald_test_terms().loc["site", "p"]),
        "Tukey test": rejects(larger.pairwise("site", scale="latent" if isinstance(kind, int) else "link")["p"].min()),
        "`lr_test` test": rejects(mle.lr_test(fit, larger).pvalue),
    }
    if isinstance(kind, int):
        scores["ICC"] = covers(fit.icc().iloc[0], sd**2 / (sd**2 + np.pi**2 / 3))
    return scores


def slopes(rng: np.random.Generator, kind: int | str, sizes: Sequence[int], sds: Sequence[float], cor: float) -> Scores:
    table = clustered(rng, sizes)
    covariance = np.outer(sds, sds) * [[1, cor], [cor, 1]]
    effects = rng.multivariate_normal([0, 0], covariance, len(sizes))[table["g"]]
    table = respond(rng, kind, table, effects[:, 0] + effects[:, 1] * table["x"])
    fit = model_of(kind, "arm + x + (1 + x | g)", table).fit()
    truths = {"sd": ("sd[Intercept|g]", sds[0]), "slope's sd": ("sd[x|g]", sds[1]), "cor": ("cor[Intercept,x|g]", cor)}
    scores = intervals(fit, **truths)
    if cor == 0:
        apart = model_of(kind, "arm + x + (1 + x || g)", table).fit()
        scores["`lr_test` of cor test"] = rejects(mle.lr_test(apart, fit).pvalue)
    arm, x = (name if isinstance(kind, int) else f"y[{name}]" for name in ("arm", "x"))
    return scores | {"joint test": rejects(fit.wald_test([arm, x], [ARM, SLOPE]).pvalue)}


def two_groupings(rng: np.random.Generator, kind: int | str, count: int, others: int, *, nested: bool) -> Scores:
    """``arm`` differs between the 8 or so clusters of g. Each of the ``others`` meets all those, or lies in one."""
    table = clustered(rng, [others * (8 if nested else 1)] * count)
    table["h"] = table.index // 8 if nested else table.index % others
    effects = rng.normal(0, 0.6, count)[table["g"]] + rng.normal(0, 0.8, table["h"].max() + 1)[table["h"]]
    fit = model_of(kind, "arm + x + (1 | g) + (1 | h)", respond(rng, kind, table, effects)).fit()
    return intervals(fit, sd=("sd[Intercept|g]", 0.6), **{"other sd": ("sd[Intercept|h]", 0.8)})


def rows(rng: np.random.Generator, kind: int | str, count: int) -> Scores:
    table = respond(rng, kind, clustered(rng, [1] * count), np.zeros(count))
    fit, single, joint = (model_of(kind, f"arm + x{more}", table).fit() for more in ("", " + z", " + z + site"))
    scores = intervals(fit, τ=("tau", 0.5)) | {"term test": rejects(joint.wald_test_terms().loc["site", "p"])}
    for name, larger in (("`lr_test` test", single), ("joint `lr_test` test", joint)):
        scores[name] = rejects(mle.lr_test(fit, larger).pvalue)
    return scores


def variant(rng: np.random.Generator, count: int, formula: str, truth: Sequence[float], **options: Any) -> Scores:
    """Simulated by the model itself. ``w`` is a covariate that may be read with error."""
    table = clustered(rng, [1] * count).assign(y=np.arange(count) % 4, y2=np.arange(count) % 3)
    table["w"] = 3 * table["x"]
    model = (mle.OrdinalMixed if "link" in options else mle.PoissonInverseGaussian)(formula, table, **options)
    fit = model.with_data(model.simulate(truth, rng)).fit()
    rows = zip(fit.conf_int().iterrows(), truth, strict=True)
    hidden = ("threshold", "mean[", "y[Intercept", "y2[")
    return {f"`{name}`": covers(row, value) for (name, row), value in rows if not name.startswith(hidden)}


UNEQUAL = [4, 7, 10, 15, 20, 30, 45, 70]
STUDIES = [
    Study(design, partial(study, **settings))
    for design, study, settings in [
        ("ratings, 8 clusters of 25", intercepts, {"kind": 5, "sizes": [25] * 8, "sd": 0.7}),
        ("the same, derived", derived, {"kind": 5, "sizes": [25] * 8, "sd": 0.7}),
        ("derived, 8 clusters of 200, sd 2", derived, {"kind": 5, "sizes": [200] * 8, "sd": 2.0}),
        ("ratings, 8 clusters of 25, sd 0.3", intercepts, {"kind": 5, "sizes": [25] * 8, "sd": 0.3}),
        ("ratings, 8 clusters of 4 to 70", intercepts, {"kind": 5, "sizes": UNEQUAL, "sd": 0.7}),
        ("ratings, 10 clusters of 5", intercepts, {"kind": 5, "sizes": [5] * 10, "sd": 1.0}),
        ("ratings, 150 clusters of 4", intercepts, {"kind": 5, "sizes": [4] * 150, "sd": 1.5}),
        ("yes or no, 10 clusters of 20", intercepts, {"kind": 2, "sizes": [20] * 10, "sd": 0.7}),
        ("yes or no, 40 clusters of 4", intercepts, {"kind": 2, "sizes": [4] * 40, "sd": 1.2}),
        ("ratings, slopes, 10 clusters of 30", slopes, {"kind": 5, "sizes": [30] * 10, "sds": (0.8, 0.5), "cor": 0.3}),
        ("ratings, 8 items by 30 people", two_groupings, {"kind": 5, "count": 8, "others": 30, "nested": False}),
        ("ratings, 8 schools of 4 classes", two_groupings, {"kind": 5, "count": 8, "others": 4, "nested": True}),
        ("Poisson, 10 clusters of 10", intercepts, {"kind": "poisson", "sizes": [10] * 10, "sd": 0.5}),
        ("the same, derived", derived, {"kind": "poisson", "sizes": [10] * 10, "sd": 0.5}),
        ("derived, Poisson, 8 clusters of 25, sd 1", derived, {"kind": "poisson", "sizes": [25] * 8, "sd": 1.0}),
        (
            "Poisson, slopes, 8 of 30",
            slopes,
            {"kind": "poisson", "sizes": [30] * 8, "sds": (0.6, 0.4), "cor": 0},
        ),
        ("overdispersed counts, 8 clusters of 4 to 70", intercepts, {"kind": "counts", "sizes": UNEQUAL, "sd": 0.5}),
        ("overdispersed counts, 30 rows", rows, {"kind": "counts", "count": 30}),
        ("ratings, 30 rows", rows, {"kind": 5, "count": 30}),
        *[
            (f"{design}, {count} rows", variant, {"count": count, "formula": formula, "truth": truth, **options})
            for design, count, formula, truth, options in [
                ("counts with `dispersion`", 60, "y ~ x", [1.5, 0.4, -1, 0.8], {"dispersion": "arm"}),
                ("with `inflation`", 60, "y ~ x", [1.8, 0.4, 0.4, -1], {"inflation": "1"}),
                ("with `hurdle`", 60, "y ~ x", [1.5, 0.4, 0.4, -1], {"hurdle": "1"}),
                (
                    "two counts with `own_dispersion`",
                    60,
                    "y + y2 ~ x",
                    [1.5, 0.4] * 2 + [0.3] * 3,
                    {"own_dispersion": True},
                ),
                (
                    "ratings, reliability 0.5",
                    40,
                    "y ~ w",
                    [-1, 0, 1, 0.7, 0, 1],
                    {"link": "probit", "error_var": {"w": 1}},
                ),
                ("counts, reliability 0.7", 40, "y ~ w", [1, 0.5, 0.3, 0, 1], {"error_var": {"w": 0.43}}),
            ]
        ],
    ]
]
