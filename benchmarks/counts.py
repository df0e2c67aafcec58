"""The variants of the count model, from the DataFrame to the standard errors, in processor seconds."""

import shutil
import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.common import PEERS, Job, Skipped, agreement, outside, ratio, run, simulated, spread

COLUMNS = ["work", "peer", "peer's time", "our time", "ratio", "gap in the coefficients"]
FORMULA = "count ~ x1 + x2 + x3"
NMES = "visits + nvisits + ovisits + novisits + emergency + hospital ~ chronic + gender"


def jobs(options: Namespace) -> list[Job]:
    peers = [
        partial(inflated_mixed, options.repeats, *peer) for peer in (("glmmTMB", None), ("GPBoost", options.peers))
    ]
    return [partial(mixed, options.repeats), *peers, partial(inflated, options.repeats), partial(own, options.repeats)]


def mixed(repeats: int) -> Iterator[list[str]]:
    if not shutil.which("Rscript"):
        raise Skipped("install R with its package lme4")
    model = mle.PoissonInverseGaussian(f"{FORMULA} + (1 | id)", simulated(20_000), tau=0)
    data = model.simulate([0.5, 0.5, -0.3, 0.4, 0.6], seed=1)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        for nodes in (1, 10):
            lines = run(["Rscript", PEERS / "counts.R", path, nodes, repeats]).splitlines()[-2:]
            peer = [list(map(float, line.split())) for line in lines]
            ours = _timed(lambda nodes=nodes: model.with_data(data).fit(nodes=nodes), 3 * repeats)
            yield _row(f"mixed Poisson, 20,000 rows in clusters of 10, `nodes={nodes}`", "`glmer`", peer, ours)


def inflated_mixed(repeats: int, name: str, python: str | None) -> Iterator[list[str]]:
    """The peers use Laplace's approximation, and ours is the default's quadrature."""
    if not (program := shutil.which("Rscript") if name == "glmmTMB" else python):
        raise Skipped("install R with its package glmmTMB, and give --peers")
    model = mle.NegativeBinomial(f"{FORMULA} + (1 | id)", simulated(10_000), inflation="1")
    data = model.simulate([1.0, 0.5, -0.3, 0.4, 0.5, -1.0, 0.6], seed=1)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        script = [PEERS / "counts.R", path, name] if name == "glmmTMB" else [PEERS / "counts.py", path]
        peer = [list(map(float, line.split())) for line in run([program, *script, repeats]).splitlines()[-2:]]
    ours = _timed(lambda: model.with_data(data).fit(), 3 * repeats)
    yield _row("inflated mixed negative binomial, 10,000 rows in clusters of 10", name, peer, ours, 0.2)


def inflated(repeats: int) -> Iterator[list[str]]:
    """The negative binomial is another model with the same mean, so its answer is only close."""
    import statsmodels.api as sm

    def peer(data: pd.DataFrame) -> Any:
        zero = sm.add_constant(data[["x1"]])
        result = sm.ZeroInflatedNegativeBinomialP.from_formula(FORMULA, data, exog_infl=zero).fit(disp=0, maxiter=200)
        assert result.mle_retvals["converged"] and np.isfinite(result.bse).all()
        return result.params[["x1", "x2", "x3"]]

    for rows in (1_000, 100_000):
        model = mle.PoissonInverseGaussian(FORMULA, simulated(rows), inflation="x1")
        data = model.simulate([1.0, 0.5, -0.3, 0.4, 0.5, -1.0, 0.7], seed=1)
        ours = _timed(lambda data=data, model=model: model.with_data(data).fit(), repeats)
        name = "statsmodels' zero-inflated negative binomial"
        yield _row(f"inflated, {rows:,} rows", name, _timed(partial(peer, data), repeats), ours, 2)


def own(repeats: int) -> Iterator[list[str]]:
    """The peer is our own fit with one shared factor, which is another model."""
    data = pd.read_csv(outside("nmes1988"))
    shared, ours = (
        _timed(lambda flag=flag: mle.PoissonInverseGaussian(NMES, data, own_dispersion=flag).fit(), 3 * repeats)[0]
        for flag in (False, True)
    )
    work = "`own_dispersion`, six counts of 4,406 people"
    yield [
        work,
        "our fit with one factor",
        spread(shared, " s"),
        spread(ours, " s"),
        ratio(ours, shared) + " times as long",
        "",
    ]


def _timed(work: Callable[[], Any], repeats: int) -> tuple[list[float], Any]:
    """Each run's processor seconds, after one that is not counted, and the last result."""
    seconds = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(one factor|too many zeros)")
        for _ in range(repeats + 1):
            start, result = time.process_time(), work()
            seconds.append(time.process_time() - start)
    return seconds[1:], result


def _row(work: str, name: str, peer: Any, ours: tuple[list[float], Any], limit: float = 0.02) -> list[str]:
    seconds, fit = ours
    slopes = fit.table().loc[["count[x1]", "count[x2]", "count[x3]"]]
    gap = float(np.max(np.abs(slopes["estimate"] - np.asarray(peer[1])) / slopes["se"]))
    times = spread(peer[0], " s"), spread(seconds, " s"), ratio(peer[0], seconds)
    return [work, name, *times, agreement(gap, limit, "se")]
