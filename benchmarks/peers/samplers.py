"""What a user would write without this library. It prints one line of JSON for a run of two chains of 1,000.

python samplers.py pymc|bambi tvsfp|nimh FILE SEED
"""

import json
import sys
import time
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm

DESIGNS = {
    "tvsfp": ("thksord", ["thkspre", "cc", "tv", "cctv"], "class", []),
    "nimh": ("imps79o", ["SqrtWeek", "TxDrug", "TxSWeek"], "id", ["SqrtWeek"]),
}


def plain(data: pd.DataFrame, response: str, columns: list[str], group: str, slopes: list[str]) -> pm.Model:
    """Probit, non-centred, with PyMC's own ordered distribution."""
    codes, labels = pd.factorize(data[group])
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", 0, 5, shape=3, transform=ordered, initval=[-1, 0, 1])
        eta = sum(pm.Normal(name, 0, 5) * data[name].to_numpy() for name in columns)
        sd, z = pm.HalfNormal("sd", 2, shape=1 + len(slopes)), pm.Normal("z", shape=(1 + len(slopes), len(labels)))
        eta += (sd[0] * z[0])[codes]
        for name in slopes:
            cor = pm.Uniform("cor", -1, 1)
            eta += (sd[1] * (cor * z[0] + pm.math.sqrt(1 - cor**2) * z[1]))[codes] * data[name].to_numpy()
        pm.OrderedProbit("y", eta=eta, cutpoints=cuts, observed=data[response].to_numpy() - 1, compute_p=False)
    return model


def with_bambi(data: pd.DataFrame, response: str, columns: list[str], group: str, slopes: list[str]) -> pm.Model:
    """Logit. bambi's random slopes are uncorrelated with the intercepts."""
    import bambi

    data = data.assign(y=pd.Categorical(data[response], ordered=True), g=data[group].astype(str))
    # bambi's default priors are firm enough to move the answer, so it gets weak ones like ours.
    cuts = bambi.Prior("Normal", mu=[-1, 0, 1], sigma=7, transform=pm.distributions.transforms.ordered)
    spread = bambi.Prior("Normal", mu=0, sigma=bambi.Prior("HalfNormal", sigma=2.7))
    priors = {"threshold": cuts, "common": bambi.Prior("Normal", mu=0, sigma=7), "group_specific": spread}
    model = bambi.Model(
        f"y ~ {' + '.join(columns)} + ({' + '.join(['1', *slopes])} | g)", data, family="cumulative", priors=priors
    )
    model.build()
    return model.backend.model


def main(peer: str, design: str, path: str, seed: str) -> None:
    model = (plain if peer == "pymc" else with_bambi)(pd.read_csv(path), *DESIGNS[design])
    compiled = nutpie.compile_pymc_model(model, var_names=[variable.name for variable in model.free_RVs])
    start = time.perf_counter()
    trace: Any = nutpie.sample(compiled, draws=1000, chains=2, seed=int(seed), progress_bar=False, save_warmup=False)
    seconds, draws = time.perf_counter() - start, trace.posterior
    small = [draws[v.name].to_numpy().reshape(2, 1000, -1) for v in model.free_RVs if draws[v.name].size < 20_000]
    ess = min(float(az.ess(values)) for values in np.moveaxis(np.concatenate(small, axis=-1), -1, 0))
    means = {name: float(draws[name].mean()) for name in DESIGNS[design][1]}
    print(json.dumps({"seconds": seconds, "ess": ess, "means": means}))


if __name__ == "__main__":
    main(*sys.argv[1:])
