"""How often 95% intervals hold the truth, for each family at a small and a usual size.

python -m benchmarks.coverage [FAMILY ...] [--posterior N] [--checkpoints FOLDER]
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bayes_models as bm
import mle_reference as mle
from benchmarks.common import simulated

REPLICATES = 1000


@dataclass(frozen=True)
class Study:
    """The estimates of ``fit`` are the truth. ``others`` are the intervals that are tried beside Wald's."""

    design: str
    fit: Any
    names: list[str]
    others: tuple[str, ...] = ()
    wald: str = "Wald"


def studies(family: str) -> list[Study]:
    load, both = mle.datasets.load, ("profile", "posterior")
    if family == "ordinal":
        small = mle.OrdinalMixed("rating ~ warm + contact + (1 | judge)", load("wine")).fit()
        usual = mle.OrdinalMixed("status ~ treated + visit + (1 | patient)", load("respiratory")).fit()
        return [
            Study("wine: 9 clusters of 8", small, ["warm", "sd[Intercept|judge]"], both),
            Study("respiratory: 111 clusters of 4", usual, ["treated", "visit", "sd[Intercept|patient]"]),
        ]
    if family == "gee":
        table = simulated(210).assign(id=lambda d: d.index // 15, arm=lambda d: d["id"] % 2)
        model = mle.OrdinalGEE("y ~ x1 + arm", table, groups="id")
        model = model.with_data(model.simulate([-1, 0.2, 1.4, 0.8, 0.5], seed=1, latent_correlation=0.25))
        usual = mle.OrdinalGEE("status ~ treated + visit", load("respiratory"), groups="patient").fit()
        design = "simulated: 14 clusters of 15"
        return [
            Study(design, model.fit(), ["x1", "arm"], wald="robust"),
            Study(design, model.fit(cov="mancl-derouen"), ["x1", "arm"], wald="Mancl-DeRouen"),
            Study("respiratory: 111 clusters of 4", usual, ["treated", "visit"], wald="robust"),
        ]
    if family == "pig":
        small = mle.PoissonInverseGaussian("hiv + aids ~ low_education + insured", load("hiv_aids")).fit()
        model = mle.PoissonInverseGaussian("count + y ~ x1 + x3", simulated(500))
        usual = model.with_data(model.simulate([0.5, 0.5, 0.4, 0.0, -0.3, 0.2, 0.5], seed=1)).fit()
        return [
            Study("hiv_aids: 35 rows", small, ["hiv[insured]", "tau"], both),
            Study("simulated: 500 rows, two counts", usual, ["count[x1]", "y[x3]", "tau"]),
        ]
    small = mle.ErrorsInVariables("corn_yield ~ nitrogen", load("corn"), error_var={"nitrogen": 57}).fit()
    usual = mle.ErrorsInVariables("score ~ w + x3", simulated(300), error_var={"w": 0.25}).fit()
    return [
        Study("corn: 11 rows", small, ["nitrogen", "residual_var"], ("fieller", *both)),
        Study("simulated: 300 rows, reliability 0.8", usual, ["w", "x3", "residual_var"]),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("families", nargs="*", default=["ordinal", "gee", "pig", "eiv"])
    parser.add_argument("--posterior", type=int, default=200, help="replicates for the posterior, which takes longest")
    parser.add_argument("--checkpoints", type=Path, help="a folder from which an interrupted run resumes")
    options = parser.parse_args()
    warnings.simplefilter("ignore", mle.FitWarning)  # the table shows the replicates without an interval
    print("| family | design | interval | coverage, % (replicates with an interval, if not all) |\n|---|---|---|---|")
    for family in options.families:
        for number, study in enumerate(studies(family)):
            for method in ("wald", *study.others):
                count = options.posterior if method == "posterior" else REPLICATES
                saved = options.checkpoints and options.checkpoints / f"{family}-{number}-{method}.jsonl"
                result = bm.calibrate(study.fit, count, intervals=method, names=study.names, seed=1, checkpoint=saved)
                rows = result.table().loc[method].dropna(subset="coverage")
                cells = [
                    f"`{name}` {100 * share:.1f}".replace("|", r"\|") + f" ({used:,})" * (used < count)
                    for name, share, used in rows[["coverage", "used"]].itertuples()
                ]
                label = {"wald": study.wald, "fieller": "Fieller"}.get(method, method)
                print(f"| {family} | {study.design} | {label} | {', '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
