"""Survey designs on the Bayesian side."""

from dataclasses import replace

import numpy as np
import pytest
from gee_cases import LINKS, assert_engines_agree, survey
from support import case_model

import bayes_models as bm
import mle_reference as mle
from bayes_models.graphs.base import graph_of
from mle_reference.families.gee import estimate

pytestmark = pytest.mark.sampling
WHOLE = {"groups": "unit", "sampling_weights": "w", "strata": "stratum", "population": "units"}


def domain(units=(2, 3, 5, 8, 12), **options):
    """Some units have no row in the model."""
    data = survey(units=units).assign(w=lambda d: d["w"] * d["domain"])
    return mle.OrdinalGEE("y ~ holed + z", data, **WHOLE | options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["clusters", "clusters-fpc", "as-stratified"])
def test_the_schools_agree(name):
    """Identity between the engines, with clean chains."""
    check = bm.crosscheck(case_model(f"apiclus1-{name}"), seed=1, progress=False)
    assert check.verdict == "agree" and check.max_gap < 1e-3


@pytest.mark.parametrize(
    "options", [*({"link": link} for link in LINKS), {"groups": None, "population": "people"}, {"nominal": "z"}]
)
def test_the_curvature_is_the_designs_covariance(options):
    """Identity between the engines, and a numerical derivative: the design's covariance, corrected for leverage."""
    model = domain(**options)
    fit, spread = assert_engines_agree(model).fit, graph_of(model).interval_covariance(None)
    errors = np.linalg.norm(spread.mode.surface.jacobian(spread.mode.x) @ spread.units.axes @ spread.root, axis=1)
    np.testing.assert_allclose(spread.mode.spread, errors, rtol=5e-3)
    assert np.mean(errors / fit.bse) > 1


@pytest.mark.parametrize("error", ["no finite population", "lost units", "expected information"])
def test_a_planted_error_in_the_covariance_is_caught(error, monkeypatch):
    """Behaviour."""
    honest = estimate.units_of

    def planted(equations, arrays):
        if error == "expected information":
            expected = estimate.independence(equations.panel, equations.panel.coordinates(params))
            turn = np.linalg.solve(expected.information, equations.information)
            return replace(honest(equations, arrays), scores=equations.scores @ turn)
        changes = {
            "no finite population": {"fraction": 0 * arrays.strata.fraction},
            "lost units": {"sampled": np.bincount(arrays.strata.of_cluster)},
        }
        return honest(equations, replace(arrays, strata=replace(arrays.strata, **changes[error])))

    params = domain().fit().params.to_numpy()
    monkeypatch.setattr(estimate, "units_of", planted)
    parts = bm.crosscheck(domain(), draws=0).parts["result"]
    assert (parts["estimates"], parts["standard errors"]) == ("agree", "disagree")


def test_a_singular_design_is_named():
    """Behaviour: two degrees of freedom for five parameters."""
    model = mle.OrdinalGEE("y ~ x + z", survey(units=(2, 2)), **WHOLE)
    with pytest.warns(mle.FitWarning, match="That covariance is singular"):
        bm.sample(model, seed=1, progress=False)


def test_a_posterior_saves_and_simulates_the_rows_in_use(tmp_path):
    """Identity."""
    post = bm.sample(domain((30, 40, 50)), seed=1, progress=False)
    post.save(tmp_path / "posterior.nc")
    loaded = bm.load(tmp_path / "posterior.nc")
    assert loaded.marginal_effects().equals(post.marginal_effects())
    assert loaded.model.fit().bse.equals(post.model.fit().bse)
    assert post.predictive(2, seed=1).loc[0].index.equals(post.model.data.index)
    bars = bm.plots.predictive_check(post, draws=5).axes[0].patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], post.model.fit().classification().sum(axis=1))


@pytest.mark.parametrize("population", ["units", None])
def test_calibration_says_that_it_has_no_finite_population(population):
    """Behaviour."""
    result = bm.calibrate(domain(population=population), 5, seed=1, progress=False)
    assert (result.table()["used"] == 5).all()
    assert any("Leave population= out" in note for note in result.notes) == bool(population)
