"""VerbAgg in bambi with nutpie. It prints one line of JSON for each run of two chains of 1,000, in CPU seconds.

python crossed.py FILE RUNS
"""

import json
import sys
import time
from typing import Any

import arviz as az
import bambi
import numpy as np
import nutpie
import pandas as pd
import pymc as pm


def main(path: str, runs: str) -> None:
    data = pd.read_csv(path).astype({"id": str, "item": str})
    data["y"] = pd.Categorical(data["resp"], ordered=True)
    # bambi's default priors are firm enough to move the answer, so it gets weak ones like ours.
    cuts = bambi.Prior("Normal", mu=[-1, 1], sigma=7, transform=pm.distributions.transforms.ordered)
    spread = bambi.Prior("Normal", mu=0, sigma=bambi.Prior("HalfNormal", sigma=2.7))
    priors = {"threshold": cuts, "common": bambi.Prior("Normal", mu=0, sigma=7), "group_specific": spread}
    formula = "y ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)"
    model = bambi.Model(formula, data, family="cumulative", priors=priors)
    model.build()
    names = [variable.name for variable in model.backend.model.free_RVs]
    compiled = nutpie.compile_pymc_model(model.backend.model, var_names=names)
    ours = {"Anger": "Anger", "1|id_sigma": "sd[Intercept|id]", "1|item_sigma": "sd[Intercept|item]"}
    for seed in range(int(runs)):
        start = time.process_time()
        trace: Any = nutpie.sample(compiled, draws=1000, chains=2, seed=seed + 1, progress_bar=False, save_warmup=False)
        seconds, draws = time.process_time() - start, trace.posterior
        small = [draws[name].to_numpy().reshape(2, 1000, -1) for name in names if "offset" not in name]
        ess = min(float(az.ess(values)) for values in np.moveaxis(np.concatenate(small, axis=-1), -1, 0))
        means = {own: float(draws[name].mean()) for name, own in ours.items()}
        print(json.dumps({"seconds": seconds, "ess": ess, "means": means}))


if __name__ == "__main__":
    main(*sys.argv[1:])
