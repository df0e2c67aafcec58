"""Data, clocks and formats that the benchmarks share."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

Job = Callable[[], Iterator[list[str]]]  # yields rows of a table
PEERS = Path(__file__).parent / "peers"
TVSFP = "thksord ~ thkspre + cc + tv + cctv + (1 | class)"
NIMH = "imps79o ~ SqrtWeek + TxDrug + TxSWeek + (1 + SqrtWeek | id)"


class Skipped(Exception):
    """A peer or a table is not on this machine."""


def outside(name: str) -> Path:
    path = Path(os.environ.get("BAYES_MODELS_REFERENCE_DATA", "")) / f"{name}.csv"
    if not path.is_file():
        raise Skipped(f"set BAYES_MODELS_REFERENCE_DATA to a folder with {name}.csv (docs/validation.md)")
    return path.resolve()


def simulated(rows: int) -> pd.DataFrame:
    """Clusters of 10 with three covariates, and a response for each family."""
    rng = np.random.default_rng(rows)
    cluster = np.arange(rows) // 10
    x1, x2, x3 = rng.normal(size=rows), rng.normal(size=rows), rng.integers(0, 2, rows)
    eta = 0.5 * x1 - 0.3 * x2 + 0.4 * x3
    latent = eta + 0.8 * rng.normal(size=cluster[-1] + 1)[cluster] + rng.logistic(size=rows)
    columns = {"id": cluster, "x1": x1, "x2": x2, "x3": x3, "y": 1 + np.digitize(latent, [-1, 0.2, 1.4])}
    columns["count"] = rng.poisson(np.exp(0.5 + eta) * rng.wald(1, 2, rows))
    return pd.DataFrame(columns | {"score": eta + rng.normal(size=rows), "w": x1 + 0.5 * rng.normal(size=rows)})


def timed(work: Callable[[], Any], repeats: int, warm: bool = True) -> tuple[list[float], Any]:
    """Each run's seconds, after one that is not counted, and the last result."""
    seconds = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return seconds[warm:], result


def processor_seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _seconds(work: Callable[[], Any]) -> float:
    return timed(work, 1, warm=False)[0][0]


def in_turns(
    works: Sequence[Callable[[], Any]], rounds: int, clock: Callable[[Any], float] = _seconds
) -> list[list[float]]:
    """Each one's seconds, after a round that is not counted. Taking turns, all meet the machine in the same states."""
    seconds = [[clock(work) for work in works] for _ in range(rounds + 1)]
    return [list(own) for own in zip(*seconds[1:], strict=True)]


def run(command: Sequence[Any], **environment: str) -> str:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout


def figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def spread(values: Sequence[float], unit: str = "") -> str:
    """The median, and the range where there are several."""
    if unit == " s" and np.median(values) < 1:
        values, unit = [1000 * value for value in values], " ms"
    extent = f" ({figure(min(values))}–{figure(max(values))})" if len(values) > 1 else ""
    return f"{figure(float(np.median(values)))}{unit}{extent}"


def ratio(larger: Sequence[float], smaller: Sequence[float]) -> str:
    """The ratio of medians, and the range over all pairs of runs."""
    low, high = min(larger) / max(smaller), max(larger) / min(smaller)
    return f"**{figure(float(np.median(larger) / np.median(smaller)))}** ({figure(low)}–{figure(high)})"


def paired(larger: Sequence[float], smaller: Sequence[float]) -> str:
    """For work that took turns: the median of each round's ratio, and their range.

    Where the machine has two speeds, one median may fall on each, but the two halves of a round seldom do.
    """
    ratios = np.divide(larger, smaller)
    return f"**{figure(float(np.median(ratios)))}** ({figure(ratios.min())}–{figure(ratios.max())})"


def agreement(gap: float, limit: float, unit: str) -> str:
    return f"{'' if gap <= limit else 'DIFFERS: '}{gap:.1g} {unit}"
