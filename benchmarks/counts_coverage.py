"""For the count model and its variants: how often 95% intervals hold the truth, and how often the checks warn.

python -m benchmarks.counts_coverage [variants] [tau] [prediction] [warnings] [tests] [--replicates N]
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.common import simulated

Model = mle.PoissonInverseGaussian
MEANS = [1.0, 0.5]

# A formula, the model's options, the rows, and the true values.
VARIANTS: dict[str, tuple[str, dict[str, Any], int, list[float]]] = {
    "own factors": ("count + y ~ x1", {"own_dispersion": True}, 300, [*MEANS, 1.2, -0.3, 0.4, 0.6, 0.4]),
    "dispersion": ("count ~ x1", {"dispersion": "x3"}, 500, [*MEANS, -1.0, 0.8]),
    "inflation": ("count ~ x1", {"inflation": "x2"}, 500, [1.5, 0.5, 0.5, -1.0, 0.7]),
    "hurdle": ("count ~ x1", {"hurdle": "x2"}, 500, [*MEANS, 0.5, -0.5, 0.7]),
    "mixed, 50 clusters": ("count ~ x1 + (1 | id)", {}, 500, [*MEANS, 0.3, 0.6]),
    "mixed Poisson, 50 clusters": ("count ~ x1 + (1 | id)", {"tau": 0}, 500, [*MEANS, 0.6]),
}


def _tables(model: Any, truth: Any, count: int) -> Iterator[pd.DataFrame]:
    return (model.simulate(truth, seed) for seed in range(count))


def _sides(limits: list[Any], truth: Any) -> tuple[Any, Any]:
    """The shares of intervals that hold the truth, and that lie wholly below it. A missing interval is a miss."""
    low, high = np.moveaxis(np.array(limits), -1, 0)
    return 100 * ((low <= truth) & (truth <= high)).mean(axis=0), 100 * (high < truth).mean(axis=0)


def variants(count: int) -> Iterator[str]:
    """Wald intervals."""
    for name, (formula, options, rows, truth) in VARIANTS.items():
        model = Model(formula, simulated(rows), **options)
        held, _ = _sides([model.with_data(t).fit().conf_int() for t in _tables(model, truth, count)], truth)
        cells = [f"`{key}` {share:.1f}".replace("|", r"\|") for key, share in zip(model.param_names, held, strict=True)]
        yield f"| {name}, {rows} rows | {', '.join(cells)} |"
    # Clusters differ by a normal effect, and the covariate belongs to the cluster. The slope is the same in the margin.
    source = Model("count ~ arm + (1 | id)", simulated(500).assign(arm=lambda d: d["id"] % 2))
    fits = [Model("count ~ arm", t, groups="id") for t in _tables(source, [*MEANS, 0.3, 0.4], count)]
    for cov in ("robust", "observed"):
        held, _ = _sides([each.fit(cov=cov).conf_int().loc["count[arm]"] for each in fits], MEANS[1])
        yield f'| `groups=`, 50 clusters, `cov="{cov}"` | `count[arm]` {held:.1f} |'


def tau(count: int) -> Iterator[str]:
    """The three intervals for τ in 35 rows, with the bias of its estimate, as the coefficients grow in number."""
    data = mle.datasets.load("hiv_aids")
    for terms in ("low_education + insured", "age_25_29 + low_education + condom_use + counselling + insured"):
        fit, fits = Model(f"hiv + aids ~ {terms}", data).fit(), []
        for table in _tables(fit.model, fit.params, count):
            fits.append(fit.model.with_data(table).fit())
        fits, truth, cells = [each for each in fits if each.converged], fit.params["tau"], []
        for method in ("wald", "profile", "adjusted"):
            held, below = _sides([each.conf_int(method=method, names="tau").iloc[0] for each in fits], truth)
            cells.append(f"{held:.1f} ({below:.1f})")
        median = np.median([each.params["tau"] for each in fits])
        yield f"| {len(fit.params) - 1} | {len(fits):,} | {truth:.2f} | {median:.2f} | {' | '.join(cells)} |"


def prediction(count: int) -> Iterator[str]:
    """Ten new counts for each fit of 50 rows, for the plain model; large means keep whole numbers from mattering."""
    for level in (1.0, 4.0):
        model, truth, held = Model("count ~ x1", simulated(60)), [level, 0.5, 0.5], []
        for table in _tables(model, truth, count // 4):
            found, y = (
                model.with_data(table[:50]).fit().predict(table[50:], interval="prediction"),
                table[50:][["count"]],
            )
            held.append(((found["lower"] <= y) & (y <= found["upper"])).mean(axis=None))
        yield f"| a new count, mean about {np.exp(level):.0f} | {100 * np.mean(held):.1f} |"


def false_alarms(count: int) -> Iterator[str]:
    """The share of tables from the plain model that get a warning of misfit."""
    for rows, level, spread in [(30, 0.5, 0.5), (200, -1.5, 3), (200, 4, 2), (2_000, 0.5, 0.1), (2_000, 0, 5)]:
        model = Model("count + y ~ x1 + x3", simulated(rows))
        truth, warned = [level, 1.0, 0.4, level - 1, -0.5, 0.2, spread], 0
        for table in _tables(model, truth, count):
            notes = model.with_data(table).fit().notes if table[["count", "y"]].any().all() else ()
            warned += any("one factor" in note or "many zeros" in note for note in notes)
        yield f"| {rows:,} rows, means about {np.exp(level):.1f}, τ = {spread} | {100 * warned / count:.1f} |"


def tests(count: int) -> Iterator[str]:
    """The size of the two tests of `test_factors` at 5%."""
    formula, options, rows, truth = VARIANTS["own factors"]
    model = Model(formula, simulated(rows), **options)
    for null, taus in (("one shared factor", [0, 0, 0.4]), ("separate fits", [0.4, 0.6, 0])):
        fits = (model.with_data(table).fit() for table in _tables(model, [*truth[:4], *taus], count // 2))
        yield f"| {null} | {100 * np.mean([fit.test_factors().loc[null, 'p'] < 0.05 for fit in fits]):.1f} |"


PARTS = {"variants": variants, "tau": tau, "prediction": prediction, "warnings": false_alarms, "tests": tests}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.counts_coverage", description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--replicates", type=int, default=500)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mle.FitWarning)
    for name in options.parts:
        print(f"\n{PARTS[name].__doc__}")
        for line in PARTS[name](options.replicates):
            print(line, flush=True)


if __name__ == "__main__":
    main()
