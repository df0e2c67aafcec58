"""The fit: outside figures, the three methods, covariances, weights, missing counts and predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_matches, case_model, cases

import mle_reference as mle
from mle_reference.numerics.optimise import jacobian

Model = mle.PoissonInverseGaussian
EACH = ["a ~ x + g", "b ~ x", "c ~ z + offset(log(exposure))"]


@pytest.fixture(scope="module")
def holed(counts):
    data = counts().astype({"a": float, "c": float})
    data.loc[::7, "a"], data.loc[::5, "c"] = np.nan, np.nan
    return data


@pytest.fixture(scope="module")
def three(holed):
    return Model(EACH, holed, weights="w").fit()


@pytest.mark.filterwarnings("ignore:docvis (has far too many zeros|and hospvis do not share)")
@pytest.mark.parametrize("method", ["newton", "em", "bfgs"])
@pytest.mark.parametrize("case", cases("pig"))
def test_reference_cases(case, method):
    """Outside figure. No note on the search means that the method got there by itself."""
    fit = case_model(case).fit(method=method, **case["fit"])
    assert fit.converged and all(note.startswith("docvis") for note in fit.notes)
    assert_matches(fit, case)


def test_the_thesis_estimates_are_no_maximum(hiv, thesis):
    """Outside figure."""
    assert hiv.model.loglike(thesis) == pytest.approx(-70594.14, abs=0.01)
    assert hiv.model.fit(start=thesis).params.to_numpy() == pytest.approx(hiv.params.to_numpy(), abs=1e-5)


@pytest.mark.parametrize("method", ["em", "bfgs"])
def test_methods_agree_with_missing_counts_and_weights(three, method):
    """Identity."""
    other = three.model.fit(method)
    assert other.notes == three.notes
    assert ((other.params - three.params) / three.bse).abs().max() < 1e-4


def test_covariances_against_differences(three):
    """Numerical derivative of the rows' log-probabilities."""
    at, rows = three.params.to_numpy(), three.model.spec.pointwise("row")

    def scores(params):
        return jacobian(lambda p: rows.function(p, {}), params, 1e-4)

    bread = np.linalg.inv(-jacobian(lambda p: rows.weights @ scores(p), at, 1e-4))
    meat = scores(at).T * rows.weights @ scores(at)
    assert rows.weights @ rows.function(at, {}) == pytest.approx(three.llf)
    for cov, expected in {"observed": bread, "opg": np.linalg.inv(meat), "robust": bread @ meat @ bread}.items():
        assert three.model.fit(cov=cov).cov_params().to_numpy() == pytest.approx(expected, rel=1e-4, abs=1e-8)


@pytest.mark.parametrize("cov", ["observed", "robust"])
def test_weights_are_repeated_rows(holed, three, cov):
    """Identity."""
    weighted, repeated = three.model.fit(cov=cov), Model(EACH, holed.loc[holed.index.repeat(holed.w)]).fit(cov=cov)
    pd.testing.assert_frame_equal(weighted.table(), repeated.table(), atol=1e-6)
    assert (weighted.llf, weighted.bic) == pytest.approx((repeated.llf, repeated.bic))
    one, other = weighted.analysis(), repeated.analysis()
    for name in ("descriptives", "correlation", "dispersion", "vif", "normality"):
        pd.testing.assert_frame_equal(one[name], other[name], atol=1e-5)


def test_a_row_with_a_missing_count_still_counts(holed, three):
    """Identity: the likelihood is that of the counts which each row has."""
    law = mle.poisson_invgauss.joint(three.predict().to_numpy(), three.params["tau"])
    assert holed.w @ law.logpmf(holed[["a", "b", "c"]]) == pytest.approx(three.llf)
    assert three.nobs == holed.w.sum()
    assert "a is missing in 29 rows" in three.notes[0]


def test_a_formula_each_equals_shared_covariates(counts):
    """Identity, as is a model with no intercept to its full coding."""
    data = counts()
    shared = Model("a + b ~ g", data).fit()
    pd.testing.assert_series_equal(Model(("a ~ g", "b ~ g"), data).fit().params, shared.params)
    coded = Model("a + b ~ 0 + g", data).fit()
    assert coded.llf == pytest.approx(shared.llf)
    assert coded.analysis().slopes_test.statistic == pytest.approx(shared.analysis().slopes_test.statistic)
    assert "a[g[T.p]]" in Model("a ~ g", data, reference={"g": "q"}).param_names


def test_a_model_of_offsets_alone(counts):
    """Behaviour: expected counts are given, and only τ is estimated."""
    fit = Model("c ~ 0 + offset(log(2 * exposure))", counts()).fit()
    assert fit.converged and list(fit.params.index) == ["tau"]
    assert fit.analysis().slopes_test is None and "tau" in str(fit.analysis())
    assert fit.compare()["llf"].notna().all()


def test_profile_interval(hiv):
    """Identity: at each end the deviance has risen by the quantile of chi-square."""
    name = "hiv[low_education]"
    for end in hiv.conf_int(method="profile", names=name).iloc[0]:
        others = "age_25_29 + condom_use + counselling + insured"
        held = [f"hiv ~ {others} + offset({end} * low_education)", f"aids ~ {others} + low_education"]
        test = mle.lr_test(Model(held, hiv.model.data).fit(), hiv)
        assert test.statistic == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_models_with_other_offsets_are_not_nested(counts):
    """Behaviour."""
    data = counts()
    with pytest.raises(mle.InputError, match="not nested"):
        mle.lr_test(Model("c ~ offset(log(exposure))", data).fit(), Model("c ~ z", data).fit())


def test_predictions(three):
    """Identity."""
    new = pd.DataFrame({"x": [0.5, -1], "z": [0, 2], "g": "q", "exposure": [1, 10]}, index=["one", "two"])
    b, tau, means = three.params, three.params["tau"], three.predict(new)
    assert means.loc["two", "c"] == pytest.approx(10 * np.exp(b["c[Intercept]"] + 2 * b["c[z]"]))
    assert np.exp(three.predict(new, kind="link")).to_numpy() == pytest.approx(means.to_numpy())
    law = mle.poisson_invgauss(means.to_numpy(), tau)
    assert three.predict(new, kind="variance").to_numpy() == pytest.approx(law.var())
    assert three.predict(new, kind="probability", count=0).to_numpy() == pytest.approx(law.pmf(0))
    assert three.predict(new, kind="exceedance", count=5).to_numpy() == pytest.approx(law.sf(5))
    bands = three.predict(new, interval=True)
    assert (bands["lower"] < means).all(axis=None) and (means < bands["upper"]).all(axis=None)
    k, joint = np.arange(500), mle.poisson_invgauss.joint(means.loc["one", ["a", "b"]], tau)
    p = joint.pmf(np.column_stack([np.full(500, 9), k]))
    assert three.predict(new.assign(a=9), kind="conditional").loc["one", "b"] == pytest.approx(k @ p / p.sum())


def test_bad_predictions_are_named(three, holed):
    """Behaviour."""
    for new, how, message in [
        (holed.drop(columns="exposure"), {}, "offset's column 'exposure'"),
        (holed.assign(g="new"), {}, "has not seen"),
        (holed, {"kind": "probability"}, "count="),
        (holed, {"kind": "maen"}, "'mean'"),
        (holed, {"type": "link"}, "keyword"),
        (holed.drop(columns=["a", "b", "c"]), {"kind": "conditional"}, "at least one"),
    ]:
        with pytest.raises(mle.InputError, match=message):
            three.predict(new, **how)
    with pytest.warns(mle.FitWarning, match="no prediction for 200 rows"):
        three.predict(holed.assign(x=np.nan, z=np.nan), kind="exceedance", count=50)


def test_effects_on_expected_counts(counts):
    """Identity: under the log link, the mean slope is β times the mean prediction."""
    fit = Model("a + b ~ x + g", counts()).fit()
    expected = fit.params["b[x]"] * fit.predict()["b"].mean()
    assert fit.marginal_effects("x").loc[("x", "b"), "estimate"] == pytest.approx(expected, rel=1e-3)
    ratio = fit.contrast({"g": "q"}, {"g": "p"}, scale="ratio").loc["a"]
    assert ratio.to_numpy() == pytest.approx(fit.ratios().loc["a[g[T.q]]"].to_numpy(), rel=1e-5)


def test_simulation_recovers_the_parameters(three):
    """Behaviour."""
    table = three.model.simulate(three.params, seed=3)
    assert len(table) == three.nobs and table["a"].isna().any() and table["b"].dtype == np.int64
    again = three.model.with_data(table).fit()
    assert ((again.params - three.params) / again.bse).abs().max() < 4


def test_saving_and_pickling(three, tmp_path):
    """Behaviour."""
    three.save(tmp_path / "fit.json")
    for copy in (mle.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(three))):
        assert repr(copy.analysis()) == repr(three.analysis())
        pd.testing.assert_frame_equal(copy.predict(), three.predict())


def test_threads_change_nothing(counts, monkeypatch):
    """Identity, to the last bit."""
    model, results = Model("a + b ~ x", counts(60_000)), []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        results.append(model.fit().table())
    assert results[0].equals(results[1])
