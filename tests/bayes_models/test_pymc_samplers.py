"""Identity: plain ``pm.sample`` on each family's built graph finds the posterior that ``bm.sample`` finds."""

import numpy as np
import pymc as pm
import pytest
from eiv_cases import model_of, simulated
from gee_cases import respiratory
from support import case_model, table

import bayes_models as bm
import mle_reference as mle

pytestmark = [pytest.mark.sampling, pytest.mark.slow, pytest.mark.filterwarnings("ignore:The chains failed")]

MODELS = {
    "ordinal": lambda: case_model("wine-logit"),
    "gee": respiratory,
    "pig": lambda: mle.PoissonInverseGaussian("rating ~ warm", table("wine").assign(rating=lambda d: d["rating"] ** 2)),
    "eiv": lambda: model_of("error_var", simulated(40)),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning:pymc")  # its first steps may overflow
@pytest.mark.parametrize("family", MODELS)
def test_the_means_agree_within_monte_carlo_error(family):
    model = MODELS[family]()
    with bm.build(model):
        idata = pm.sample(500, tune=500, chains=2, cores=1, random_seed=1, progressbar=False)
    theirs, ours = bm.Posterior.from_idata(model, idata), bm.sample(model, seed=1, progress=False)
    one, other = theirs.table(), ours.table()
    assert one["ess_bulk"].min() > 100 and one["r_hat"].max() < 1.05
    assert ((one["mean"] - other["mean"]).abs() < 4 * np.hypot(one["mcse_mean"], other["mcse_mean"])).all()

    # Predictions read the latent variables too, and a plot reads all of it.
    how = {"x": "true"} if family == "eiv" else {}
    one, other = (each.predict(model.data.head(5), interval=True, **how) for each in (theirs, ours))
    assert (np.abs(one["estimate"] - other["estimate"]) < 4 * other["se"] / np.sqrt(100)).to_numpy().all()
    assert len(bm.plots.traces(theirs).axes) >= len(model.param_names)
