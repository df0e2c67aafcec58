"""Whole processes, with empty caches as on a newcomer's first run, and with warm ones."""

import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.common import PEERS, TVSFP, Job, outside, ratio, run, spread, timed

COLUMNS = ["process", "first run ever", "warm caches", "over the import of its libraries", "plain PyMC's time over it"]
OURS = [sys.executable, "-m", "bayes_models"]


def jobs(options: Namespace) -> list[Job]:
    return [partial(commands, options.repeats)]


def commands(repeats: int) -> Iterator[list[str]]:
    yield ["`bayes-models --help`", "", spread(timed(partial(run, [*OURS, "--help"]), 7)[0], " s"), "", ""]
    model = ["ordinal", outside("tvsfp"), TVSFP, "--link", "probit"]
    first, warm = _cold_and_warm([*OURS, "fit", *model], repeats)
    bare = _importing("numba, pandas, scipy.linalg, scipy.special, typer", repeats)
    yield ["`bayes-models fit` of TVSFP", spread(first, " s"), spread(warm, " s"), ratio(warm, bare), ""]
    first, peer = _cold_and_warm([sys.executable, PEERS / "samplers.py", "pymc", "tvsfp", outside("tvsfp"), 1], repeats)
    yield ["a plain PyMC script that only samples 2 chains", spread(first, " s"), spread(peer, " s"), "", ""]
    first, warm = _cold_and_warm([*OURS, "check", *model, "--seed", 1], repeats)
    ratios = [ratio(warm, _importing("pymc, nutpie", repeats)), ratio(peer, warm)]
    yield ["`bayes-models check` of TVSFP, with 4 chains", spread(first, " s"), spread(warm, " s"), *ratios]


def _importing(libraries: str, repeats: int) -> list[float]:
    return timed(partial(run, [sys.executable, "-c", f"import {libraries}"]), repeats)[0]


def _cold_and_warm(command: list[Any], repeats: int) -> tuple[list[float], list[float]]:
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": f"{folder}/numba", "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor"}
        seconds, _ = timed(partial(run, command, **caches), repeats + 1, warm=False)
    return seconds[:1], seconds[1:]
