"""Logistic mixed models against the fastest peers, from the table to the standard errors, in processor seconds."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import mle_reference as mle
from benchmarks.common import PEERS, Job, Skipped, agreement, in_turns, processor_seconds, ratio, run, simulated, spread

COLUMNS = ["rows", "peer", "peer's time", "our time", "of which describing", "ours over theirs", "gap"]
FORMULA, SLOPES = "event ~ x1 + x2 + x3 + (1 | id)", ["x1", "x2", "x3"]
_PEERS = {"`glmm`, Laplace": ("glmm", 1), "`glmm`, 11 nodes": ("glmm", 11), "GPBoost, Laplace": ("gpboost", 1)}


def jobs(options: Namespace) -> list[Job]:
    return [partial(logistic, options, rows) for rows in (600, 60_000)]


def logistic(options: Namespace, rows: int) -> Iterator[list[str]]:
    """Our time is the accurate default's. The gap is from our fit with the peer's nodes."""
    if not options.peers:
        raise Skipped("give --peers to compare with glmm and GPBoost")
    data, repeats = simulated(rows), options.repeats * (10 if rows < 10_000 else 1)
    data["event"] = 1 * (data["y"] > 2)
    model = partial(mle.Binomial, FORMULA, data)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        for title, (peer, nodes) in _PEERS.items():
            printed = run([options.peers, PEERS / "mixed.py", peer, nodes, path, repeats], OMP_NUM_THREADS="1")
            theirs, slopes = (list(map(float, line.split())) for line in printed.splitlines()[-2:])
            ours, describing = in_turns([lambda: model().fit().bse, model], repeats, processor_seconds)
            fit = model().fit(nodes=nodes)
            gap = float(np.max(np.abs(fit.params[SLOPES] - slopes) / fit.bse[SLOPES]))
            times = [spread(each, " s") for each in (theirs, ours, [np.median(describing)])]
            yield [f"{rows:,}", title, *times, ratio(ours, theirs), agreement(gap, 0.1, "se")]
