"""Nominal effects, and the test of proportional odds."""

import numpy as np
import pandas as pd
import pytest
from gee_cases import (
    LINKS,
    assert_solves_the_textbook_equations,
    awkward,
    awkward_model,
    clustered,
    respiratory,
    same,
    survey,
)
from support import table

import mle_reference as mle
from mle_reference.families.gee.arrays import Panel
from mle_reference.families.gee.equations import independence
from mle_reference.numerics.optimise import jacobian


@pytest.mark.parametrize("link", LINKS)
def test_independence_is_ordinal_regression(link):
    """Identity, with the other family's own code."""
    data, options = table("respiratory"), {"nominal": "treated + late", "link": link}
    data["late"] = data["visit"] > 2
    fit = respiratory(data, correlation="independent", **options).fit()
    other = mle.OrdinalMixed("status ~ treated + visit", data, **options).fit()
    pd.testing.assert_series_equal(fit.params, other.params, atol=1e-5)
    np.testing.assert_allclose(fit.predict(data[:9]), other.predict(data[:9]), atol=1e-6)
    np.testing.assert_allclose(fit.marginal_effects()["estimate"], other.marginal_effects()["estimate"], atol=1e-6)


@pytest.mark.parametrize("structure", ["independent", "exchangeable", "unstructured", "ar1", "uniform"])
@pytest.mark.filterwarnings("ignore:.*that it was estimated")
def test_against_explicit_matrices(structure):
    """Independent calculation: the published formulas, written out."""
    assert_solves_the_textbook_equations(awkward_model(correlation=structure, nominal=["z", "t"]))


def test_the_observed_information_is_the_scores_derivative():
    """Numerical derivative."""
    panel = Panel.of(awkward_model(nominal="z + t").spec.arrays)
    x = np.append([-1, 0, 1.0], np.random.default_rng(0).normal(0, 0.05, panel.width - 3))
    at = independence(panel, x, expected=False)
    np.testing.assert_allclose(jacobian(lambda x: np.array(independence(panel, x).value), x), at.total, atol=1e-5)
    np.testing.assert_allclose(jacobian(lambda x: independence(panel, x).total, x), -at.information, atol=1e-5)


def test_a_nominal_covariates_origin_changes_nothing():
    """Identity."""
    data = table("respiratory")
    near, far = (
        respiratory(data.assign(v=data["visit"] + at), "status ~ treated", nominal="v").fit() for at in (0, 1e7)
    )
    errors = [fit.predict({"treated": [1], "v": [2 + at]}, interval=True) for fit, at in ((near, 0), (far, 1e7))]
    np.testing.assert_allclose(*errors, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "cov"),
    [
        ({"groups": "g"}, "robust"),
        ({"groups": "g"}, None),
        ({"groups": "g", "correlation": "uniform"}, "mancl-derouen"),
        ({"groups": "unit", "strata": "stratum", "sampling_weights": "w"}, "robust"),
    ],
)
def test_the_test_is_walds_on_the_nominal_fit(options, cov):
    """Identity."""
    data = survey(units=(10, 20, 30))
    found = mle.OrdinalGEE("y ~ x + z", data, **options).fit(cov=cov).test_proportional_odds()
    for term, freed in {"x": ["x"], "z": ["z"], "all terms": ["x", "z"]}.items():
        larger = mle.OrdinalGEE("y ~ x + z", data, nominal=freed, **options).fit(cov=cov)
        test = larger.wald_test([f"{name}[0|1] = {name}[{cut}]" for name in freed for cut in ("1|2", "2|3")])
        np.testing.assert_allclose(
            found.loc[term, ["statistic", "df", "p"]], [test.statistic, test.df, test.pvalue], rtol=1e-5
        )


def test_simulated_effects_are_found_again():
    """Behaviour."""
    model = mle.OrdinalGEE("y ~ x", clustered(0, [4] * 1_500), groups="g", nominal="z")
    truth = [-1, 0, 1.2, 0.7, 0.8, 0.3, -0.4]
    drawn = model.simulate(truth, 1)
    fit = model.with_data(drawn).fit()
    assert (np.abs(fit.params - truth) < 3.5 * fit.bse).all()
    p = mle.OrdinalGEE("y ~ x + z", drawn, groups="g").fit().test_proportional_odds()["p"]
    assert p["z"] < 1e-10 and p["x"] > 0.001
    with pytest.raises(mle.InputError, match="cross"):
        model.simulate([-1, 0, 1.2, 0.7, -2, 0, 0])
    with pytest.warns(mle.FitWarning, match="cross in 1 row"):
        far = fit.predict({"x": [0], "z": [-9]})
    assert far.min(axis=None) == 0 and far.sum(axis=1)[0] == pytest.approx(1)


@pytest.mark.parametrize("structure", ["independent", "exchangeable", "uniform"])
def test_crossing_thresholds_are_no_fit_and_no_test(structure):
    """Behaviour."""
    data = clustered(1, [4] * 60).query("z == 0 or y != 1")
    with pytest.warns(mle.FitWarning, match="thresholds cross"):
        fit = mle.OrdinalGEE("y ~ x", data, groups="g", nominal="z", correlation=structure).fit()
    assert not fit.converged and fit.bse.isna().all() and "cross" in str(fit.analysis())
    assert fit.predict({"x": [0], "z": [1]})[1][0] < 1e-4
    with pytest.warns(mle.FitWarning, match="no test of proportional odds for z and all terms"):
        tests = mle.OrdinalGEE("y ~ x + z", data, groups="g", correlation=structure).fit().test_proportional_odds()
    assert np.isfinite(tests.loc["x", "p"])


def test_crossing_thresholds_leave_an_autoregressive_correlation_blank():
    """Behaviour."""
    with pytest.warns(mle.FitWarning, match="thresholds cross"):
        fit = awkward_model(awkward(clusters=12), correlation="ar1", nominal="x + z + t").fit()
    assert fit.working_correlation().isna().all(axis=None) and "cross" in str(fit.analysis())


def test_steps_that_shrink_where_thresholds_meet_are_no_root():
    """Behaviour: the independent fit is sound, and the exchangeable one creeps up to the wall."""
    sizes = [2, 3, 4, 2, 3, 1, 5, 1, 3, 2, 1, 2, 4, 1, 1, 2, 1, 4, 1, 4, 5, 5, 1, 5, 5, 4, 2, 1, 1, 5]
    data = clustered(29, sizes, 0.95, 1.5).sample(frac=0.9, random_state=29).assign(w=lambda d: 1 + d["g"] % 3)
    with pytest.warns(mle.FitWarning, match="thresholds cross"):
        fit = mle.OrdinalGEE(
            "y ~ 1", data, groups="g", group_weights="w", nominal="x + z", correlation="exchangeable"
        ).fit()
    assert not fit.converged and fit.bse.isna().all()


@pytest.mark.parametrize("structure", ["independent", "exchangeable", "uniform"])
@pytest.mark.parametrize(("lacking", "name"), [(0, "z[0|1]"), (3, "z[2|3]")])
def test_a_level_without_an_end_category_has_one_unbounded_effect(structure, lacking, name):
    """Behaviour."""
    data = clustered(1, [4] * 60)
    data = data[(data["z"] == 0) | (data["y"] != lacking)]
    with pytest.warns(mle.FitWarning, match="Separation"):
        fit = mle.OrdinalGEE("y ~ x", data, groups="g", nominal="z", correlation=structure).fit()
    assert dict(fit.status) == {name: "unbounded"} and np.isfinite(fit.bse.drop(name)).all()
    assert fit.details["supremum"]


def test_a_term_on_both_sides_is_nominal_and_saves(tmp_path):
    """Identity."""
    fit = respiratory(nominal="treated").fit()
    same(fit, respiratory(formula="status ~ visit", nominal=("treated",)).fit())
    fit.save(tmp_path / "fit.json")
    assert str(mle.load(tmp_path / "fit.json").analysis()) == str(fit.analysis())
    with pytest.raises(mle.InputError, match="a term with a common effect"):
        respiratory(formula="status ~ 1", nominal="treated").fit().test_proportional_odds()


def test_an_interactions_test_depends_on_no_origin_and_no_reference_level():
    """Identity."""
    data = table("respiratory")
    one, other = (
        respiratory(data.assign(v=data["visit"] + origin), "status ~ C(treated) * v", reference=level).fit()
        for origin, level in ((0, "first"), (2020, "last"))
    )
    pd.testing.assert_frame_equal(one.test_proportional_odds(), other.test_proportional_odds(), rtol=1e-4)


def test_means_and_type_three_tests_take_each_thresholds_effect():
    """Identity: the other family's means, and the joint test of the nominal coefficients."""
    data = table("respiratory")
    fit = respiratory(correlation="independent", nominal="treated").fit()
    other = mle.OrdinalMixed("status ~ treated + visit", data, nominal="treated").fit()
    for scale in ("latent", "score"):
        np.testing.assert_allclose(
            *(each.means("treated", scale=scale)["estimate"] for each in (fit, other)), atol=1e-5
        )
    joint = fit.wald_test(["treated[1|2]", "treated[2|3]"])
    np.testing.assert_allclose(
        fit.wald_test_terms().loc["treated", ["statistic", "df", "p"]], [joint.statistic, 2, joint.pvalue]
    )
