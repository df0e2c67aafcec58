"""Simulation-based calibration of the sampler, for each family with a likelihood and for crossed effects.

python -m benchmarks.ranks [DESIGN ...] [--replicates N]

The priors are firm enough that nearly every simulated table shows all its categories.
"""

import argparse
from collections.abc import Callable
from typing import Any

import bayes_models as bm
import mle_reference as mle
from benchmarks import crossed
from benchmarks.common import simulated


def _ratings(formula: str) -> tuple[Any, dict[str, str]]:
    model = mle.OrdinalMixed(formula, crossed.simulated(15, 8, 8))
    thresholds = {name: f"Normal({1.2 * k - 1.8:.1f}, 0.3)" for k, name in enumerate(model.param_names[:4])}
    return model, thresholds | {"x": "Normal(0, 0.7)", "w": "Normal(0, 0.7)", "sd": "HalfNormal(1)"}


DESIGNS: dict[str, Callable[[], tuple[Any, dict[str, str] | None]]] = {
    "ordinal": lambda: _ratings("y ~ x + w + (1 | person)"),
    "crossed": lambda: _ratings(crossed.SIMULATED),
    "pig": lambda: (
        mle.PoissonInverseGaussian("count + y ~ x1", simulated(40)),
        {"count": "Normal(0.5, 0.5)", "y": "Normal(0.5, 0.5)", "tau": "HalfNormal(1)"},
    ),
    "eiv": lambda: (mle.ErrorsInVariables("score ~ w + x2", simulated(40), error_var={"w": 0.25}), None),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ranks", description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--replicates", type=int, default=220)
    options = parser.parse_args()
    for name in options.designs:
        model, priors = DESIGNS[name]()
        print(bm.sbc(model, options.replicates, priors=priors, seed=1, progress=False).summary(), flush=True)


if __name__ == "__main__":
    main()
