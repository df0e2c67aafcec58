"""A logistic mixed model by glmm or GPBoost. It prints each run's processor seconds, and then the coefficients.

python mixed.py PEER NODES FILE REPEATS
"""

import sys
import time
from typing import Any

import numpy as np
import pandas as pd


def with_glmm(data: pd.DataFrame, nodes: int) -> Any:
    import glmm

    fit = glmm.fit(data, "event ~ x1 + x2 + x3 + (1 | id)", "binomial", nagq=nodes)
    return np.array([fit.beta, fit.se])


def with_gpboost(data: pd.DataFrame, nodes: int) -> Any:
    import gpboost

    model = gpboost.GPModel(group_data=data["id"], likelihood="bernoulli_logit")
    model.fit(y=data["event"], X=np.column_stack([np.ones(len(data)), data[["x1", "x2", "x3"]]]))
    return np.asarray(model.get_coef(std_err=True))


def main(peer: str, nodes: str, path: str, repeats: str) -> None:
    data, seconds = pd.read_csv(path, dtype={"id": "category" if peer == "glmm" else int}), []
    for _ in range(int(repeats) + 1):
        start = time.process_time()
        table = {"glmm": with_glmm, "gpboost": with_gpboost}[peer](data, int(nodes))
        seconds.append(time.process_time() - start)
    assert np.isfinite(table).all()
    print(*seconds[1:])
    print(*table[0, 1:])


if __name__ == "__main__":
    main(*sys.argv[1:])
