"""Power from a thousand simulated cluster trials of 600 rows, against MCPower's binary ones, in processor seconds."""

import time
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import mle_reference as mle
from benchmarks.common import PEERS, Job, Skipped, paired, run, spread

COLUMNS = ["trials", "MCPower's time", "our time", "times as long"]
RESPONSES: dict[str, tuple[str, dict[str, Any]]] = {
    "five categories": ("ordinal", {"shares": [0.15, 0.25, 0.25, 0.2, 0.15]}),
    "binary": ("binomial", {"mean": 0.3}),
}


def jobs(options: Namespace) -> list[Job]:
    return [partial(trials, clusters, name, options) for name in RESPONSES for clusters in (20, 30)]


def trials(clusters: int, response: str, options: Namespace) -> Iterator[list[str]]:
    if not options.peers:
        raise Skipped("give --peers, with mcpower")
    (family, control), table = RESPONSES[response], mle.layouts.cluster_randomised(clusters, 600 // clusters)
    plan = mle.plan(family, "y ~ arm + (1 | cluster)", table, effect={"arm": 0.6}, icc=0.1, **control)
    simulate = partial(mle.power, plan, "arm", workers=1, progress=False)
    simulate(replicates=100)  # which compiles the kernels
    theirs, ours = [], []
    for seed in range(options.repeats):
        theirs.append(float(run([options.peers, PEERS / "power.py", clusters], RAYON_NUM_THREADS="1").split()[-1]))
        start = time.process_time()
        simulate(replicates=1000, seed=seed)
        ours.append(time.process_time() - start)
    yield [f"{response}, {clusters} clusters", spread(theirs, " s"), spread(ours, " s"), paired(ours, theirs)]
