"""Nominal effects in the quasi-posterior."""

import numpy as np
import pymc as pm
import pytest
from gee_cases import assert_engines_agree, awkward, awkward_model, clustered
from support import case_model

import bayes_models as bm
import mle_reference as mle

pytestmark = pytest.mark.sampling


@pytest.mark.parametrize(
    ("structure", "cov"), [("independent", "model"), ("ar1", "kauermann-carroll"), ("uniform", "mancl-derouen")]
)
def test_two_nominal_terms_in_odd_units(structure, cov):
    """Identity between the engines."""
    data = awkward(clusters=120).assign(z=lambda d: d["z"] + 2020, late=lambda d: 1e6 * (d["t"] > 1))
    assert_engines_agree(awkward_model(data, correlation=structure, nominal="z + late"), cov=cov)


def test_respiratory_agrees_whatever_the_origin():
    """Identity between the engines, with clean chains. The default priors move with the covariate."""
    model = case_model("respiratory-nominal-independent")
    moved = model.with_data(model.data.assign(treated=model.data["treated"] + 2020))
    one, other = (bm.crosscheck(each, seed=1, progress=False) for each in (model, moved))
    assert one.verdict == other.verdict == "agree"
    gaps = (one.table["mean"] - other.table["mean"]) / one.table["sd"] * np.sqrt(one.table["ess_bulk"] / 2)
    assert gaps.iloc[2:].abs().max() < 4
    draws = bm.prior_draws(moved, 200, seed=1)
    for treated in (2020, 2021):
        assert (np.diff(draws.iloc[:, :2].to_numpy() - treated * draws.iloc[:, 3:].to_numpy()) > 0).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:PyTensor could not link")
def test_the_built_graph_draws_new_rows_from_the_marginal_model():
    """Identity with the fit's probabilities, within four Monte Carlo errors."""
    data = clustered(1, [4] * 60)
    fit = mle.OrdinalGEE("y ~ x", data, groups="g", nominal="z").fit()
    params, new = fit.params + np.array([0, 0, 0, 0, 0.5, 0, -0.5]), data.iloc[[4] * 4000].reset_index(drop=True)
    with bm.build(fit.model) as graph:
        bm.set_data(fit.model, new)
    drawn = pm.draw(pm.do(graph, {graph[name]: value for name, value in params.items()})["y"], random_seed=1)
    expected = fit.spec.predictor(new.head(1)).function(params.to_numpy())[0]
    np.testing.assert_allclose(np.bincount(drawn) / 4000, expected, atol=4 * 0.5 / np.sqrt(4000))


def test_crossing_thresholds_are_inconclusive_and_named():
    """Behaviour."""
    model = mle.OrdinalGEE("y ~ x", clustered(1, [4] * 60).query("z == 0 or y != 1"), groups="g", nominal="z")
    with pytest.warns(mle.FitWarning, match="thresholds cross"):
        check = bm.crosscheck(model, seed=1, progress=False)
    notes = " ".join(check.posterior.notes)
    assert check.verdict == "inconclusive" and "Do not report this quasi-posterior" in notes and "of the draws" in notes
