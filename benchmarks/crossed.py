"""Crossed random effects: fits against clmm and glmmTMB, the sampler against bambi, growth, and coverage.

Times are CPU seconds. Ours run from the DataFrame to the standard errors, in a warm process.
python -m benchmarks.crossed [wald] [profile] [posterior] prints the coverage, and with accuracy the integral's error.
"""

import argparse
import json
import resource
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_models as bm
import mle_reference as mle
from benchmarks.common import PEERS, Job, Skipped, agreement, outside, ratio, run, spread

COLUMNS = ["work", "peer", "theirs", "ours", "ratio", "our peak memory", "gap"]
VERBAGG = "Anger + Gender + btype + situ + (1 | id) + (1 | item)"
SIMULATED = "y ~ x + w + (1 | person) + (1 | item)"
ANSWERS = {  # the mean, the sds of the people's intercept and slope, and whether the answers are counts
    "yes or no, sd 1": (0, 1, 0, False),
    "yes or no, sd 3": (0, 3, 0, False),
    "yes or no, sd 1.5, with a slope of sd 1": (0, 1.5, 1, False),
    "rare yes (mean logit −4), sd 2": (-4, 2, 0, False),
    "counts (mean log −2), sd 1": (-2, 1, 0, True),
}


def jobs(options: argparse.Namespace) -> list[Job]:
    return [partial(job, options) for job in (verbagg, lectures, sampler, growth)]


def verbagg(options: argparse.Namespace) -> Iterator[list[str]]:
    path = outside("verbagg")
    yield _fits("VerbAgg, two intercepts", "`clmm`", "ratings", f"resp ~ {VERBAGG}", path, options.repeats, 15)
    yield _fits("VerbAgg's binary answer", "glmmTMB", "binary", f"r2 ~ {VERBAGG}", path, options.repeats, 15)


def lectures(options: argparse.Namespace) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        _in_r("export", path := Path(folder) / "lectures.csv")
        pd.read_csv(path).assign(good=lambda d: (d["y"] >= 4).astype(int)).to_csv(path, index=False)
        formula = "good ~ service + (1 | s) + (1 | d)"
        yield _fits("InstEval, ratings of 4 or more", "glmmTMB", "lectures", formula, path, 1, 2)


def sampler(options: argparse.Namespace) -> Iterator[list[str]]:
    """Effective draws of the worst parameter. Our clock includes the fit and the graph; bambi's only its sampling."""
    if not options.bambi:
        raise Skipped("give --bambi to compare with bambi")
    data, ours = pd.read_csv(outside("verbagg")), []
    for seed in range(4):
        model = mle.OrdinalMixed(f"resp ~ {VERBAGG}", data)
        seconds, post = _clocked(partial(bm.sample, model, chains=2, seed=seed, progress=False, retry=False))
        assert not post.notes, post.notes
        ours.append(post.table()["ess_bulk"].min() / seconds)
    printed = run([options.bambi, PEERS / "crossed.py", outside("verbagg"), options.repeats])
    runs = [json.loads(line) for line in printed.splitlines() if line.startswith("{")]
    theirs, means = [one["ess"] / one["seconds"] for one in runs], pd.DataFrame([one["means"] for one in runs]).mean()
    gap = ((post.table()["mean"] - means) / post.table()["sd"]).abs().max()
    rates = [spread(theirs), spread(ours[1:]), ratio(ours[1:], theirs)]
    yield ["VerbAgg, effective draws a second", "bambi with nutpie", *rates, "", agreement(gap, 0.5, "sd")]


def growth(options: argparse.Namespace) -> Iterator[list[str]]:
    for people in (500, 5_000, 50_000):
        with tempfile.TemporaryDirectory() as folder:
            simulated(people, 100, 20).to_csv(path := Path(folder) / "ratings.csv", index=False)
            seconds, _, memory = _apart(SIMULATED, path, 1)
        yield [f"{20 * people:,} simulated ratings of 100 items", "", "", spread(seconds, " s"), "", memory, ""]


def simulated(people: int, items: int, each: int) -> pd.DataFrame:
    """Each person rates some items in five categories. x varies by row, and w belongs to the item."""
    rng = np.random.default_rng(people)
    person, item = np.repeat(np.arange(people), each), rng.random((people, items)).argsort()[:, :each].ravel()
    x, w = rng.normal(size=len(item)), item % 2
    latent = 0.5 * x + 0.8 * w + rng.normal(0, 1, people)[person] + rng.normal(0, 0.7, items)[item]
    y = 1 + np.digitize(latent + rng.logistic(size=len(x)), [-1.5, -0.3, 0.9, 2.1])
    return pd.DataFrame({"y": y, "x": x, "w": w, "person": person, "item": item})


def coverage(replicates: int, methods: list[str]) -> None:
    """Of 95% intervals, for 30 people by 20 items. The slower methods get a quarter of the replicates."""
    model, truth = mle.OrdinalMixed(SIMULATED, simulated(30, 20, 20)), [-1.5, -0.3, 0.9, 2.1, 0.5, 0.8, 1.0, 0.7]
    names = list(model.param_names[4:])
    for method in methods:
        count = replicates if method == "wald" else replicates // 4
        result = bm.calibrate(model, count, params=truth, intervals=method, names=names, seed=1, workers=1)
        print(method, result.table().loc[method][["truth", "bias", "coverage", "used"]].to_string(), flush=True)


def accuracy(tables: int) -> None:
    """The largest gap of a person's sd from the fit with fixed items, in standard errors, for 600 people by 6 items."""
    warnings.simplefilter("ignore", mle.FitWarning)
    for name, (mean, sd, slope, counts) in ANSWERS.items():
        family = partial(mle.PoissonInverseGaussian, tau=0) if counts else mle.OrdinalMixed
        people, found = f"y ~ x + (1{' + x' * bool(slope)} | person)", []
        for seed in range(tables):
            rng, (person, item) = np.random.default_rng(seed), np.divmod(np.arange(3600), 6)
            x, own = rng.normal(size=3600), rng.normal(size=(2, 600))[:, person]
            eta = mean + sd * own[0] + (0.5 + slope * own[1]) * x + rng.normal(size=6)[item]
            y = rng.poisson(np.exp(eta)) if counts else 1 * (eta + rng.logistic(size=3600) > 0)
            data = pd.DataFrame({"y": y, "x": x, "person": person, "item": item})
            truth = family(f"{people} + C(item)", data).fit()
            names = truth.params.filter(like="sd[").index
            runs = [_clocked(partial(family(f"{people} + (1 | item)", data).fit, nodes=n)) for n in (1, "auto")]
            gaps = [((fit.params - truth.params) / truth.bse)[names].abs().max() for _, fit in runs]
            found.append([*gaps, runs[1][0] / runs[0][0]])
        (laplace, default, cost), most = np.median(found, axis=0), np.max(found, axis=0)
        print(f"| {name} | {laplace:.2f} ({most[0]:.2f}) | {default:.2f} ({most[1]:.2f}) | {cost:.1f} |", flush=True)


def _fits(work: str, name: str, peer: str, formula: str, path: Path, theirs: int, ours: int) -> list[str]:
    printed, llf = _in_r(peer, path, theirs).splitlines()[-2:]
    slow, (seconds, found, memory) = list(map(float, printed.split())), _apart(formula, path, ours)
    times = [spread(slow, " s"), spread(seconds, " s"), ratio(slow, seconds)]
    return [work, name, *times, memory, agreement(abs(found - float(llf)), 2e-3, "in log-likelihood")]


def _in_r(*arguments: object) -> str:
    if not shutil.which("Rscript"):
        raise Skipped("install R with its packages ordinal, lme4 and glmmTMB")
    return run(["Rscript", PEERS / "crossed.R", *arguments])


def _apart(formula: str, path: Path, repeats: int) -> tuple[list[float], float, str]:
    """Our fit in a process of its own, so that its peak memory shows."""
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(_ours, formula, path, repeats).result()


def _ours(formula: str, path: Path, repeats: int) -> tuple[list[float], float, str]:
    warnings.filterwarnings("ignore", "The Laplace approximation is rough")
    mle.OrdinalMixed(SIMULATED, simulated(30, 20, 20)).fit()
    data = pd.read_csv(path)
    seconds, fits = zip(*(_clocked(lambda: mle.OrdinalMixed(formula, data).fit()) for _ in range(repeats)), strict=True)
    assert fits[0].converged and np.isfinite(fits[0].bse).all()
    memory = f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB"
    return list(seconds), fits[0].model.fit(nodes=1).llf, memory  # the peers use Laplace's approximation alone


def _clocked(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.crossed", description=coverage.__doc__)
    parser.add_argument("methods", nargs="*", default=["wald", "profile"])
    parser.add_argument("--replicates", type=int, default=1000)
    given = parser.parse_args()
    if given.methods == ["accuracy"]:
        accuracy(20)
    else:
        coverage(given.replicates, given.methods)
