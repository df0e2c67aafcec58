"""Whole processes, with empty caches as on a newcomer's first run, and with warm ones."""

import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.common import PEERS, TVSFP, Job, in_turns, outside, ratio, run, spread, timed

COLUMNS = ["process", "first run ever", "warm caches", "over the import of its libraries", "plain PyMC's time over it"]
OURS = [sys.executable, "-m", "bayes_models"]


def jobs(options: Namespace) -> list[Job]:
    return [partial(commands, options.repeats)]


def commands(repeats: int) -> Iterator[list[str]]:
    yield ["`bayes-models --help`", "", spread(timed(partial(run, [*OURS, "--help"]), 7)[0], " s"), "", ""]
    model = ["ordinal", outside("tvsfp"), TVSFP, "--link", "probit"]
    libraries = "numba, pandas, scipy.linalg, scipy.special, typer"
    first, warm, bare = _cold_and_warm([*OURS, "fit", *model], 4 * repeats, libraries)
    yield ["`bayes-models fit` of TVSFP", spread(first, " s"), spread(warm, " s"), ratio(warm, bare), ""]
    first, peer = _cold_and_warm([sys.executable, PEERS / "samplers.py", "pymc", "tvsfp", outside("tvsfp"), 1], repeats)
    yield ["a plain PyMC script that only samples 2 chains", spread(first, " s"), spread(peer, " s"), "", ""]
    first, warm, bare = _cold_and_warm([*OURS, "check", *model, "--seed", 1], 3 * repeats, "pymc, nutpie")
    ratios = [ratio(warm, bare), ratio(peer, warm)]
    yield ["`bayes-models check` of TVSFP, with 4 chains", spread(first, " s"), spread(warm, " s"), *ratios]


def _cold_and_warm(command: list[Any], repeats: int, *libraries: str) -> list[list[float]]:
    """The seconds of the first run, of later ones, and of importing the libraries in turns with those."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": f"{folder}/numba", "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor"}
        work = partial(run, command, **caches)
        imports = [partial(run, [sys.executable, "-c", f"import {names}"]) for names in libraries]
        return [timed(work, 1, warm=False)[0], *in_turns([work, *imports], repeats)]
