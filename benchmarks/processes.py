"""Whole processes, with empty caches as on a newcomer's first run, and with warm ones."""

import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.common import PEERS, TVSFP, Job, in_turns, outside, ratio, run, spread, timed

COLUMNS = ["process", "first run ever", "warm caches", "the first run's excess", "ratio", "of"]
OURS = [sys.executable, "-P", "-m", "bayes_models"]


def jobs(options: Namespace) -> list[Job]:
    return [partial(commands, options.repeats)]


def commands(repeats: int) -> Iterator[list[str]]:
    yield ["`bayes-models --help`", "", spread(timed(partial(run, [*OURS, "--help"]), 7)[0], " s"), "", "", ""]
    libraries = "numba, pandas, scipy.linalg, scipy.special, typer"
    first, warm, bare, whole = _cold_and_warm(_command("fit"), 8 * repeats, libraries, f"{libraries}, formulaic")
    title = "`bayes-models fit` of TVSFP"
    yield [*_times(title, first, warm), ratio(warm, whole), "warm, over importing its libraries"]
    yield ["", "", "", "", ratio(warm, bare), "the same, with formulaic left out of those"]
    first, warm, bare = _cold_and_warm(_command("check", "--seed", 1), 3 * repeats, "pymc, nutpie")
    title = "`bayes-models check` of TVSFP, with 4 chains"
    yield [*_times(title, first, warm), ratio(warm, bare), "warm, over importing PyMC and nutpie"]
    first, peer = _cold_and_warm([sys.executable, PEERS / "samplers.py", "pymc", "tvsfp", outside("tvsfp"), 1], repeats)
    title = "a plain PyMC script that only samples 2 chains"
    yield [*_times(title, first, peer), ratio(peer, warm), "warm, over our check"]


def _command(name: str, *options: Any) -> list[Any]:
    return [*OURS, name, "ordinal", outside("tvsfp"), TVSFP, "--link", "probit", *options]


def _times(title: str, first: list[float], warm: list[float]) -> list[str]:
    excess = np.subtract(first, warm if len(first) > 1 else np.median(warm)).tolist()
    return [title, *(spread(seconds, " s") for seconds in (first, warm, excess))]


def _cold_and_warm(command: list[Any], repeats: int, *libraries: str) -> list[list[float]]:
    """The seconds of the first run, of later ones, and of importing the libraries in turns with those."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": f"{folder}/numba", "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor"}
        work = partial(run, command, **caches)
        imports = [partial(run, [sys.executable, "-c", f"import {names}"]) for names in libraries]
        first = timed(work, 1, warm=False)[0]
        return [first, *(in_turns([work, *imports], repeats) if imports else [timed(work, repeats, warm=False)[0]])]
