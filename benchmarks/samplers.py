"""Effective draws a second for the worst parameter, from two chains of 1,000.

Our clock covers a whole repeated call of `bm.sample` with its diagnostics. The peer's covers its sampling alone.
"""

import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import pandas as pd

import bayes_models as bm
import mle_reference as mle
from benchmarks.common import NIMH, PEERS, TVSFP, Job, Skipped, agreement, outside, ratio, run, spread, timed

COLUMNS = [
    "work",
    "peer",
    "peer's draws a second",
    "ours",
    "ratio",
    "ours, with a new model each call",
    "gap in the means",
]
DESIGNS = {"tvsfp": ("TVSFP", "tvsfp", TVSFP), "nimh": ("NIMH with slopes", "nimh_schizophrenia", NIMH)}


def jobs(options: Namespace) -> list[Job]:
    return [partial(compare, peer, design, options) for peer in ("pymc", "bambi") for design in DESIGNS]


def compare(peer: str, design: str, options: Namespace) -> Iterator[list[str]]:
    (title, name, formula), link = DESIGNS[design], "probit" if peer == "pymc" else "logit"
    if peer == "bambi" and not options.bambi:
        raise Skipped("give --bambi to compare with bambi")
    model = mle.OrdinalMixed(formula, pd.read_csv(outside(name)), link=link)
    bm.sample(model, chains=2, seed=0, progress=False)
    python, ours, runs = sys.executable if peer == "pymc" else options.bambi, [], []
    for turn in range(2 * options.repeats + 1):  # a peer's rate varies twofold with its seed
        ours += [_rate(model, 3 * turn + k) for k in (1, 2, 3)]
        printed = run([python, PEERS / "samplers.py", peer, design, outside(name), turn + 1])
        runs.append(json.loads(printed.splitlines()[-1]))
    fresh = [_rate(model.with_data(model.data), seed) for seed in (1, 2, 3)]
    theirs, means = [one["ess"] / one["seconds"] for one in runs], pd.DataFrame([one["means"] for one in runs]).mean()
    if peer == "bambi" and design == "nimh":
        model = mle.OrdinalMixed(formula.replace("|", "||"), model.data)
    post = bm.sample(model, seed=0, progress=False)
    gap = ((post.table()["mean"] - means) / post.table()["sd"]).abs().max()
    label = "plain PyMC with nutpie" if peer == "pymc" else "bambi with nutpie"
    yield [
        f"{title}, {link}",
        label,
        spread(theirs),
        spread(ours),
        ratio(ours, theirs),
        spread(fresh),
        agreement(gap, 0.5, "sd"),
    ]


def _rate(model: mle.OrdinalMixed, seed: int) -> float:
    (seconds,), post = timed(partial(bm.sample, model, chains=2, seed=seed, progress=False), 1, warm=False)
    return float(post.table()["ess_bulk"].min() / seconds)
