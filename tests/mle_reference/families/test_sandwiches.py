"""What every family's sandwich shares: its default, its units, sampling weights and the likelihood's tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import mle_reference as mle
from mle_reference.errors import muted
from mle_reference.resampling.checkpoint import fingerprint
from mle_reference.results import saving


@pytest.fixture(scope="module")
def data():
    """Simulated people within cities, with treatment by city."""
    rng = np.random.default_rng(0)
    city = np.repeat(np.arange(10), 3 * np.arange(5, 15))
    d = pd.DataFrame(
        {"city": city, "person": np.arange(len(city)) // 3, "t": city % 2, "x": rng.normal(size=len(city))}
    )
    eta = 0.5 * d.t + 0.5 * d.x + rng.normal(0, 0.6, 10)[city]
    weights = {"w": rng.uniform(1, 9, len(d)), "v": rng.uniform(1, 9, 10)[city]}
    counts = {name: rng.poisson(np.exp(1 + eta) * rng.wald(1, 2, len(d))) for name in "ab"}
    return d.assign(y=np.digitize(eta + rng.logistic(size=len(d)), [-0.5, 1]), **weights, **counts)


CLUSTERED = {
    "gee": lambda data, terms="t + x", **more: mle.OrdinalGEE(f"y ~ {terms}", data, **more),
    "counts": lambda data, terms="t + x", **more: mle.PoissonInverseGaussian(f"a ~ {terms}", data, **more),
}
WEIGHTED = {
    "ratings": lambda data, **more: mle.OrdinalMixed("y ~ t + x", data, weights="w", **more),
    "counts": lambda data, **more: mle.PoissonInverseGaussian("a ~ t + x", data, weights="w", **more),
    "mixed rows": lambda data, **more: mle.OrdinalMixed("y ~ t + x + (1 | city)", data, weights="w", **more),
    "mixed clusters": lambda data, **more: mle.OrdinalMixed("y ~ t + x + (1 | city)", data, group_weights="v", **more),
    "gee": lambda data, **more: mle.OrdinalGEE("y ~ t + x", data, groups="city", group_weights="v", **more),
}


@pytest.mark.filterwarnings("ignore:a has far too many zeros")
def test_poisson_by_explicit_matrices(data):
    """Independent calculation: the plain sandwich, and Kauermann and Carroll's formula for the residuals."""
    model = CLUSTERED["counts"](data, groups="city", tau=0)
    fit, x = model.fit(), np.column_stack([np.ones(len(data)), data.t, data.x])
    mu = np.exp(x @ fit.params.to_numpy())
    bread = np.linalg.inv(x.T * mu @ x)
    for found, power in ((fit, -0.5), (model.fit(cov="robust"), 0), (model.fit(inference="asymptotic"), 0)):
        scores = []
        for rows in data.groupby("city").indices.values():
            rest = np.eye(len(rows)) - mu[rows, None] * x[rows] @ bread @ x[rows].T
            scores.append(x[rows].T @ linalg.fractional_matrix_power(rest, power).real @ (data.a.to_numpy() - mu)[rows])
        np.testing.assert_allclose(found.cov_params(), bread @ np.transpose(scores) @ scores @ bread, rtol=1e-6)


@pytest.mark.parametrize("variant", [{}, {"inflation": "1"}, {"dispersion": "t"}])
def test_rows_information_adds_up_to_the_whole(data, variant):
    """Identity: the leverages of all clusters sum to the identity."""
    zeros = data.assign(a=data.a * (data.index % 5 > 0))
    with muted():
        leverages = CLUSTERED["counts"](zeros, groups="city", **variant).fit().estimate.covariance.leverages
    np.testing.assert_allclose(leverages.shares.sum(axis=0), np.eye(leverages.shares.shape[1]), atol=1e-8)


@pytest.mark.parametrize("family", CLUSTERED)
def test_errors_go_by_the_outermost_group_that_is_no_term(data, family):
    """Identity, for the bootstrap too."""
    make = CLUSTERED[family]
    nested, outer = make(data, groups=["city", "person"]).fit(), make(data, groups="city").fit()
    pd.testing.assert_frame_equal(nested.table(), outer.table(), rtol=1e-6)
    draws = [mle.bootstrap(fit, 2, seed=1, workers=1, progress=False).draws for fit in (nested, outer)]
    pd.testing.assert_frame_equal(*draws, atol=1e-5)
    inner = make(data, groups=["city", "person"], errors_by="person").fit()
    pd.testing.assert_series_equal(inner.bse, make(data, groups="person").fit().bse)
    fixed = (make(data, "C(city) + x", groups=groups).fit().bse for groups in (["city", "person"], "person"))
    pd.testing.assert_series_equal(*fixed)
    with pytest.raises(mle.InputError, match="Did you mean 'person'"):
        make(data, groups=["city", "person"], errors_by="persom")


@pytest.mark.parametrize("name", WEIGHTED)
def test_the_scale_of_sampling_weights_changes_nothing(data, name, tmp_path):
    """Identity, also after saving."""
    fit = WEIGHTED[name](data).fit()
    other = WEIGHTED[name](data.assign(w=data.w * 1234.5, v=data.v / 1000)).fit()
    other.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(fit.table(), mle.load(tmp_path / "fit.json").table(), rtol=1e-4)
    assert fit.nobs == len(data) == len(fit.model.simulate(fit.params, 1))
    assert fit.options["cov"] == "kauermann-carroll" and "fractional_weights" in [note.code for note in fit.notes]


def test_fractions_are_a_surveys_weights_unless_called_frequencies(data):
    """Identity: with GEE's own code for a survey, and with whole weights."""
    survey, n = mle.OrdinalGEE("y ~ t + x", data, sampling_weights="w").fit(), len(data)
    plain = WEIGHTED["ratings"](data).fit(cov="robust")
    np.testing.assert_allclose(plain.params, survey.params, atol=1e-6)
    np.testing.assert_allclose(plain.bse * np.sqrt(n / (n - 1)), survey.bse, rtol=1e-5)
    whole, halves = data.assign(w=1 + data.index % 4), data.assign(w=(1 + data.index % 4) / 2)
    repeats = WEIGHTED["ratings"](halves, weight_type="frequency").fit()
    np.testing.assert_allclose(repeats.bse, WEIGHTED["ratings"](whole).fit().bse * np.sqrt(2), rtol=1e-5)
    declared = WEIGHTED["ratings"](whole, weight_type="sampling").fit()
    pd.testing.assert_frame_equal(declared.table(), WEIGHTED["ratings"](halves).fit().table(), rtol=1e-5)


def test_counts_that_share_no_factor_get_the_sandwichs_intervals(data):
    """Identity: with each row as a cluster, while the standard errors stay the likelihood's."""
    with pytest.warns(mle.FitWarning, match="do not share one factor"):
        fit = mle.PoissonInverseGaussian("a + b ~ t + x", data).fit()
        published = fit.model.fit(inference="asymptotic")
        by_row = mle.PoissonInverseGaussian("a + b ~ t + x", data.assign(row=data.index), groups="row").fit()
    pd.testing.assert_series_equal(fit.bse, published.bse)
    pd.testing.assert_frame_equal(fit.conf_int().drop("tau"), by_row.conf_int().drop("tau"))


@pytest.mark.filterwarnings("ignore:a has far too many zeros")
def test_the_likelihood_ratio_and_the_profile_follow_the_sandwich(data):
    """Identity: the statistic over the design effect, and a profile whose end is where that test just rejects."""
    small, large = (CLUSTERED["counts"](data, terms, groups="city", tau=0).fit() for terms in ("x", "t + x"))
    with muted():
        effect = (large.bse / large.model.fit(cov="observed").bse)["a[t]"] ** 2
    test, df = mle.lr_test(small, large), large.table().loc["a[t]", "df"]
    assert effect > 10 and test.statistic == pytest.approx(2 * (large.llf - small.llf) / effect)
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic, 1, df))
    end = large.conf_int(method="profile", names="a[t]").iloc[0, 1]
    held = CLUSTERED["counts"](data.assign(o=end * data.t), "x + offset(o)", groups="city", tau=0).fit()
    assert stats.f.sf(2 * (large.llf - held.llf) / effect, 1, df) == pytest.approx(0.05, abs=1e-3)


def test_an_old_file_keeps_its_repeats_and_its_inner_clusters(data, tmp_path):
    """Behaviour: a file without today's keywords means what it did, and its checkpoints keep their fingerprint."""
    path, groups = tmp_path / "fit.json", ["city", "person"]
    mle.OrdinalGEE("y ~ x", data, groups=groups, group_weights="v").fit().save(path)
    body = saving.unseal(path.read_text(), saving.FORMAT, saving.VERSION)
    old = {key: value for key, value in body["model"]["options"].items() if key not in ("errors_by", "weight_type")}
    body["model"]["options"] = {**old, "correlation": None}
    path.write_text(saving.seal(saving.FORMAT, 2, body))
    model = mle.load(path).model
    assert model.nobs == pytest.approx(data.v.sum()) and model.spec.unit_columns == ("city", "person")
    assert model.options["correlation"] == "exchangeable"
    inner, outer = (mle.OrdinalGEE("y ~ x", data, groups=groups, errors_by=name) for name in ("person", "city"))
    keys = [fingerprint(inner), fingerprint(outer)]
    del inner.spec.options["errors_by"]
    assert keys[0] == fingerprint(inner) != keys[1]
