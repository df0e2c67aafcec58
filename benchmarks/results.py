"""What follows a fit, each against a yardstick in the same run, in processor seconds. The tables are simulated."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.common import Job, figure, in_turns, paired, processor_seconds, simulated, spread
from mle_reference.errors import muted

COLUMNS = ["work", "time", "against", "ratio", "growth for ten times the rows"]
INTERCEPT, SLOPE = "y ~ x1 + x3 + site + (1 | id)", "y ~ x1 + x2 + x3 + (1 + x1 | id)"
Pair = tuple[Callable[[], Any], Callable[[], Any]]  # the work, and its yardstick


def jobs(options: Namespace) -> list[Job]:
    gee = partial(mle.OrdinalGEE, groups="id", correlation="exchangeable")
    rows: list[tuple[str, str, Callable[[int], Pair], int]] = [
        ("`marginal_effects()`, a factor of 8 levels and a random intercept", "the fit", _effects, 4_000),
        ("`contrast`, a random slope", "the fit", _contrast, 20_000),
        ("a posterior's `marginal_effects()`, that factor and intercept", "its sampling", _posterior, 400),
        ("the same with a random slope", "its sampling", partial(_posterior, formula=SLOPE), 400),
        (
            "`influence()`, a random intercept",
            "a fit for each",
            partial(_influence, mle.OrdinalMixed, INTERCEPT),
            2_000,
        ),
        ("the same with a random slope", "a fit for each", partial(_influence, mle.OrdinalMixed, SLOPE), 2_000),
        ("the same in exchangeable GEE", "a fit for each", partial(_influence, gee, "y ~ x1 + x3"), 500),
        ("residuals of mixed Poisson counts near 3,000", "counts near 3", partial(_counts, _residuals, 0), 200),
        ("their prediction intervals", "counts near 3", partial(_counts, _intervals, 0), 200),
        ("those residuals with τ = 0.3", "counts near 3", partial(_counts, _residuals, None), 200),
        ("their prediction intervals", "counts near 3", partial(_counts, _intervals, None), 200),
        ("`pairwise` of 100 levels, errors in variables with the jackknife", "mixed ratings", _pairwise, 2_000),
    ]
    return [partial(_row, *row, options.repeats) for row in rows]


def _row(work: str, yardstick: str, pair: Callable[[int], Pair], rows: int, repeats: int) -> Iterator[list[str]]:
    with muted():
        ours, its = in_turns(pair(rows), repeats, processor_seconds)
        larger = processor_seconds(pair(10 * rows)[0])
    yield [f"{work}; {rows:,} rows", spread(ours, " s"), yardstick, paired(ours, its), figure(larger / np.median(ours))]


def _table(rows: int) -> pd.DataFrame:
    """Ratings whose clusters differ in their slope too."""
    data, rng = simulated(rows), np.random.default_rng(0)
    effects = rng.normal(size=(rows // 10, 2))[data["id"]]
    latent = data["score"] + 0.8 * effects[:, 0] + 0.5 * effects[:, 1] * data["x1"]
    return data.assign(y=np.digitize(latent, [-1, 0, 0.7, 1.5]), site=rng.choice(list("abcdefgh"), rows))


def _after_fit(formula: str, rows: int, work: Callable[[mle.Fit], Any]) -> Pair:
    data = _table(rows)
    fit = mle.OrdinalMixed(formula, data).fit()
    return partial(work, fit), lambda: mle.OrdinalMixed(formula, data).fit()


def _effects(rows: int) -> Pair:
    return _after_fit(INTERCEPT, rows, lambda fit: fit.marginal_effects())


def _contrast(rows: int) -> Pair:
    return _after_fit(SLOPE, rows, lambda fit: fit.contrast({"x3": 1}, {"x3": 0}))


def _posterior(rows: int, formula: str = INTERCEPT) -> Pair:
    import bayes_models as bm

    data = _table(rows)

    def sample() -> Any:
        return bm.sample(mle.OrdinalMixed(formula, data), seed=1, progress=False, retry=False)

    return sample().marginal_effects, sample


def _influence(model: Any, formula: str, rows: int) -> Pair:
    """Twenty clusters, against twenty fits."""
    data = _table(rows)
    fit = model(formula, data).fit()
    return partial(fit.influence, only=range(20)), lambda: [model(formula, data).fit() for _ in range(20)]


def _residuals(fit: Any) -> Any:
    return fit.quantile_residuals(seed=1)


def _intervals(fit: Any) -> Any:
    return fit.predict(interval="prediction", effects="population")


def _counts(work: Callable[[Any], Any], tau: int | None, rows: int) -> Pair:
    model = mle.PoissonInverseGaussian("count ~ x1 + (1 | id)", simulated(rows), tau=tau)
    large, small = (
        model.with_data(model.simulate([level, 0.3, *([0.3] if tau is None else []), 0.7], seed=1)).fit()
        for level in (8, 1)
    )
    return partial(work, large), partial(work, small)


def _pairwise(rows: int) -> Pair:
    """Both give each pair its own degrees of freedom."""
    data = _table(rows).assign(level=[f"l{k % 100}" for k in range(rows)], clinic=np.arange(rows) % 31)
    line = mle.ErrorsInVariables("score ~ w + level", data, variance_ratio=4).fit()
    ratings = mle.OrdinalMixed("y ~ x1 + level + (1 | clinic)", data).fit()
    return partial(line.pairwise, "level"), partial(ratings.pairwise, "level")
