"""TVSFP by the Python peers. It prints each run's seconds on one line, and the coefficients on the next."""

import sys
import time
from typing import Any

import pandas as pd

SLOPES = ["thkspre", "cc", "tv", "cctv"]


def with_interlace(data: pd.DataFrame) -> Any:
    import interlace

    return interlace.clmm(f"thksord ~ {' + '.join(SLOPES)}", data, groups="cluster").fe_params[SLOPES]


def with_statspai(data: pd.DataFrame) -> Any:
    import statspai

    return statspai.meologit(data, "thksord", SLOPES, "cluster").params[SLOPES]


def main(peer: str, path: str, runs: str) -> None:
    fit = {"interlace-lme": with_interlace, "StatsPAI": with_statspai}[peer]
    data, seconds = pd.read_csv(path).rename(columns={"class": "cluster"}), []
    for _ in range(int(runs) + 1):  # the first run imports and compiles
        start = time.perf_counter()
        slopes = fit(data)
        seconds.append(time.perf_counter() - start)
    print(*seconds[1:])
    print(*slopes)


if __name__ == "__main__":
    main(*sys.argv[1:])
