"""The default intervals and tests of likelihoods with variances."""

import numpy as np
import pandas as pd
import pytest
from ordinal_fixtures import rated
from scipy import optimize, stats

import mle_reference as mle
from benchmarks.coverage import likelihoods
from mle_reference.numerics.optimise import jacobian

SD = "sd[Intercept|g]"


def table(kind=5, sizes=(25,) * 8, sd=0.7, slope_sd=0.0, seed=1):
    rng = np.random.default_rng(seed)
    rows = likelihoods.clustered(rng, sizes)
    effects = rng.normal(size=(len(sizes), 2))[rows["g"]]
    return likelihoods.respond(rng, kind, rows, sd * effects[:, 0] + slope_sd * effects[:, 1] * rows["x"])


@pytest.fixture(scope="module")
def model():
    return mle.OrdinalMixed("y ~ arm + x + (1 | g)", table())


def test_the_estimates_stay_and_asymptotic_is_walds(model):
    """Identity."""
    default, large = model.fit(), model.fit(inference="asymptotic")
    assert default.params.equals(large.params) and default.bse.equals(large.bse) and default.llf == large.llf
    assert list(large.table()) == ["estimate", "se", "z", "p", "lower", "upper"]
    assert large.conf_int()["upper"].to_numpy() == pytest.approx(large.params + stats.norm.ppf(0.975) * large.bse)
    assert default.conf_int(method="wald").equals(large.conf_int(method="wald"))
    np.testing.assert_allclose(
        large.conf_int(method="wald"), large.conf_int(), atol=1e-14, rtol=0
    )  # two sums' rounding
    assert "Satterthwaite" in default.summary() and "large-sample" in large.summary()
    with pytest.raises(mle.InputError, match="Did you mean 'asymptotic'"):
        model.fit(inference="asymptotics")


def test_nothing_is_computed_until_it_is_asked_for(model):
    """Behaviour."""
    fit = model.fit()
    fit.params, fit.bse, fit.aic, fit.predict()
    assert "inference" not in vars(fit)


def test_intervals_and_tests_agree(model):
    """Identities: at the level 1 − p an interval ends at 0, by every route."""
    fit = model.fit()
    row = fit.table().loc["arm"]
    assert row["p"] == pytest.approx(2 * stats.t.sf(abs(row["t"]), row["df"]))
    assert fit.conf_int(level=1 - row["p"]).loc["arm"].abs().min() == pytest.approx(0, abs=1e-9)
    assert np.log(fit.ratios().loc["arm", ["lower", "upper"]].tolist()) == pytest.approx(
        row[["lower", "upper"]].tolist()
    )
    others = [fit.wald_test("arm").pvalue, fit.wald_test_terms().loc["arm", "p"]]
    assert [*others, fit.pairwise("arm", scale="latent")["p"].item()] == pytest.approx([row["p"]] * 3, rel=1e-5)
    variances = fit.conf_int().loc[SD].to_numpy() ** 2
    assert fit.icc()[["lower", "upper"]].to_numpy()[0] == pytest.approx(variances / (variances + np.pi**2 / 3))


def test_huge_counts_give_the_t_test_of_the_clusters():
    """Identity: each cluster's log rate is then known, so these are Student's t and the analysis of variance."""
    rng = np.random.default_rng(2)
    rows = likelihoods.clustered(rng, [2] * 12)
    rows["y"] = rng.poisson(np.exp(9 + rows["arm"] + rng.normal(0, 0.5, 12)[rows["g"]]))
    rates = np.log(rows.groupby("g")["y"].mean())
    first = rows.groupby("g").first()
    null, arm, site = (
        likelihoods.model_of("poisson", f"{terms} + (1 | g)", rows).fit() for terms in ("1", "arm", "site")
    )
    expected = stats.ttest_ind(rates[first["arm"] == 1], rates[first["arm"] == 0])
    assert arm.table().loc["y[arm]", "t"] == pytest.approx(expected.statistic, rel=0.01)
    assert arm.table().loc["y[arm]", "df"] == pytest.approx(10, rel=0.05)
    anova = stats.f_oneway(*(own for _, own in rates.groupby(first["site"]))).pvalue
    assert [site.wald_test_terms().loc["site", "p"], mle.lr_test(null, site).pvalue] == pytest.approx(
        [anova] * 2, rel=0.03
    )


def test_a_standard_deviations_interval_is_the_adjusted_profiles():
    """By brute force, from ``loglike`` and numerical derivatives."""
    model = likelihoods.model_of("poisson", "arm + (1 | g)", table("poisson", (10,) * 10, 0.5))
    fit = model.fit()

    def adjusted(sd):
        def loss(beta):
            return -model.loglike([*beta, sd], nodes=11)

        best = optimize.minimize(loss, fit.params[:2], tol=1e-3)
        return -best.fun - np.linalg.slogdet(jacobian(lambda at: jacobian(loss, at, 1e-3), best.x, 1e-3))[1] / 2

    top = -optimize.minimize_scalar(lambda sd: -adjusted(sd), bounds=(0.2, 1), options={"xatol": 0.01}).fun
    roots = [np.sqrt(2 * (top - adjusted(end))) for end in fit.conf_int().loc[SD]]
    assert roots == pytest.approx([1.96, 1.96], abs=0.03)


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
@pytest.mark.parametrize("stated", [{}, {"error_var": {"w": 0.02}}])
def test_a_negligible_offset_leaves_the_scales_origin_without_effect(stated):
    """Identity: what has no unit keeps its interval when the scale's covariate is moved."""
    data = rated(10, 20).assign(o=lambda d: 1e-9 * (d.index % 2), w=np.random.default_rng(1).normal(size=200))
    tables = [
        mle.OrdinalMixed("y ~ x + w + offset(o) + (1 | person)", data.assign(s=data.x + origin), scale="s", **stated)
        .fit()
        .table()
        .loc["scale[s]", ["lower", "upper"]]
        for origin in (0, 6)
    ]
    np.testing.assert_allclose(*(each.to_numpy(float) for each in tables), atol=1e-3)


def test_a_variance_of_zero_has_an_interval():
    """Behaviour: it starts at the boundary, and reaches past the plain profile's."""
    fit = mle.OrdinalMixed("y ~ arm + x + (1 | g)", table(sd=0, seed=3)).fit()
    assert fit.status == {SD: "boundary"}
    assert fit.conf_int().loc[SD, "lower"] == 0 == fit.icc()["lower"].item()
    assert fit.conf_int(method="profile", names=SD)["upper"].item() < fit.conf_int().loc[SD, "upper"] < 1


def test_a_correlation_follows_the_likelihood():
    """Identity: with 60 clusters the adjustment is slight, so all lie near the plain profile's ends."""
    fit = mle.OrdinalMixed("y ~ x + (1 + x | g)", table(sizes=(20,) * 60, sd=1, slope_sd=0.7)).fit()
    names = list(fit.params.index[-3:])
    gaps = (fit.conf_int(names=names) - fit.conf_int(method="profile", names=names)).div(fit.bse[names], axis=0)
    assert gaps.abs().to_numpy().max() < 0.3 and fit.pvalues[names].isna().all()


def test_a_large_sample_takes_the_likelihoods_shape_without_evaluating_it():
    """Against the plain profile, whose ends Wald's miss by more."""
    fit = mle.OrdinalMixed("y ~ x + (1 | g)", table(sizes=(12,) * 200, sd=1)).fit()
    default, profile, wald = (fit.conf_int(method=m, names=SD).iloc[0] for m in ("default", "profile", "wald"))
    assert "sample is large" in fit.summary()
    assert (default - profile).abs().max() < 0.05 * fit.bse[SD] < (wald - profile).abs().min()


def test_a_populations_mean_count_reaches_the_variances_upper_end():
    """Against the closed form of Zou's MOVER: with huge counts each cluster's log mean is known, and normal."""
    rng, arm = np.random.default_rng(2), np.arange(8) % 2
    logs = 12 + 0.5 * arm + rng.normal(size=8)
    data = pd.DataFrame({"g": np.arange(8), "arm": arm, "y": np.exp(logs).round()}).loc[np.arange(8).repeat(3)]
    fit = mle.PoissonInverseGaussian("y ~ arm + (1 | g)", data, tau=0).fit()
    squares = np.sum((logs - np.array([logs[::2].mean(), logs[1::2].mean()])[arm]) ** 2)
    of_mean = stats.t.isf(0.025, 6) * np.sqrt(squares / 6 / 4)
    of_variance = (squares / stats.chi2.ppf(0.025, 6) - squares / 8) / 2
    new = pd.DataFrame({"arm": [1, 1], "g": [99, 1]})
    for result in (fit, mle.pool([fit] * 3)):
        table = result.predict(new, interval=True)
        unseen, known = np.log(table["upper"] / table["estimate"])["y"]
        assert unseen == pytest.approx(np.hypot(of_mean, of_variance), rel=0.04) and known < 0.01
    alone = fit.predict({"arm": [1]}, interval=True)
    np.testing.assert_allclose(alone.iloc[0], fit.predict(new, interval=True).iloc[0], rtol=1e-4)


def test_a_mean_counts_upper_end_is_blind_to_origins_and_to_other_groupings():
    """Identities: a slope's origin changes nothing, and knowing a grouping that hardly matters changes little."""
    data, ends = table("poisson", sd=1.0, slope_sd=0.4), []
    for origin in (0, 10):
        fit = mle.PoissonInverseGaussian("y ~ x + (1 + x | g)", data.assign(x=data["x"] + origin), tau=0).fit()
        ends.append(fit.predict({"x": [origin + 1.0]}, interval=True)["upper", "y"].item())
    assert np.log(ends[0]) == pytest.approx(np.log(ends[1]), abs=0.02)
    data = table("poisson", sd=1.0).assign(h=lambda d: np.arange(len(d)) % 20)
    fit = mle.PoissonInverseGaussian("y ~ arm + x + (1 | g) + (1 | h)", data, tau=0).fit()
    new = pd.DataFrame({"arm": 1, "x": 0.0, "g": 99, "h": [99, 1]})
    unseen, known = np.log(fit.predict(new, interval=True)["upper"]["y"])
    assert known == pytest.approx(unseen, abs=0.1)


def test_the_mean_of_the_clusters_true_values_has_students_interval():
    """Against the one-sample t interval of the clusters' readings, which are normal about that mean."""
    rng, g = np.random.default_rng(1), np.arange(10).repeat(8)
    true = rng.normal(size=(2, 10)).cumsum(axis=0)
    x, z = true + rng.normal(0, 0.2, true.shape)
    data = pd.DataFrame({"g": g, "x": x[g], "z": z[g], "y": (true[0] + rng.normal(size=10))[g] + rng.normal(size=80)})
    found = mle.ErrorsInVariables("y ~ x + z + (1 | g)", data, error_var={"x": 0.04, "z": 0.04}).fit().table()
    for name, readings in (("mean[x]", x), ("mean[z]", z)):
        expected = stats.ttest_1samp(readings, 0).confidence_interval()
        assert found.loc[name, ["lower", "upper"]].tolist() == pytest.approx(list(expected), abs=1e-3)


def test_a_difference_of_mean_counts_is_a_share_of_a_lognormal_total():
    """Identities: for a covariate within clusters the share is tanh(β/2), and so has nearly β's test."""
    data = table("poisson", sd=1.0).assign(v=lambda d: (d.x > 0).astype(int))
    fit = mle.PoissonInverseGaussian("y ~ arm + v + (1 | g)", data, tau=0).fit()
    row, ends = fit.contrast({"v": 1}, {"v": 0}).iloc[0], ["lower", "upper"]
    beta, t, df = fit.table().loc["y[v]", ["estimate", "t", "df"]]
    assert stats.t.isf(row["p"] / 2, df) == pytest.approx(t * np.sinh(beta) / beta, rel=1e-3)
    assert row["lower"] > 0 and row["upper"] - row["estimate"] > 2 * (row["estimate"] - row["lower"])
    np.testing.assert_allclose(fit.marginal_effects("v")[ends].iloc[0], row[ends], rtol=1e-6)
    np.testing.assert_allclose(fit.contrast({"v": 0}, {"v": 1})[ends].iloc[0], -row[ends[::-1]], rtol=1e-6)
    pair = fit.pairwise("v", against=0, weights="proportional").iloc[0]
    np.testing.assert_allclose(pair[[*ends, "p"]], row[[*ends, "p"]], rtol=1e-5)
    pooled = mle.pool([fit] * 3).contrast({"v": 1}, {"v": 0}).iloc[0]  # Barnard and Rubin's df are a little fewer
    assert 0 < pooled["lower"] < row["lower"] and row["upper"] < pooled["upper"] < 1.1 * row["upper"]


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
@pytest.mark.parametrize("seed", [3, 18, 34, 59, 62, 91])
def test_an_upper_end_where_the_linear_v_misleads(seed):
    """Against the plain profile, by its own search: on a singular covariance of few binary rows, each upper end is
    found, and reaches that one's to within the twentieth of a standard error to which ends are sought."""
    fit = mle.OrdinalMixed("y ~ arm + x + (1 + x | g)", table(2, (10,) * 8, 0.3, seed=seed)).fit()
    names = [SD, "sd[x|g]"]
    plain = fit.conf_int(method="profile", names=names)["upper"]
    assert (fit.conf_int(names=names)["upper"] >= plain - (plain - fit.params[names]) / 1.96 / 20).all()


def test_two_clusters_cannot_test_their_arm():
    """Behaviour: NaN with the reason, and what varies within clusters keeps its interval."""
    fit = mle.OrdinalMixed("y ~ arm + x + (1 | g)", table(sizes=(60, 60))).fit()
    with pytest.warns(mle.FitWarning, match="no degrees of freedom for sd"):
        found = fit.table()
    assert found.loc["arm", ["p", "lower", "upper"]].isna().all() and np.isfinite(found.loc["x", "lower"])
    assert found.loc[SD, ["lower", "upper"]].tolist() == [0, np.inf]


def test_many_coefficients_for_few_rows():
    """Against the exact adjusted interval, for 12 coefficients of 35 rows: the maximum lies far from the estimate."""
    terms = "age_25_29 + low_education + condom_use + counselling + insured"
    fit = mle.PoissonInverseGaussian(f"hiv + aids ~ {terms}", mle.datasets.load("hiv_aids")).fit()
    expected = fit.conf_int(method="adjusted", names="tau").iloc[0].tolist()
    assert fit.conf_int(names="tau").iloc[0].tolist() == pytest.approx(expected, rel=0.03)


def test_without_coefficients_the_interval_is_the_plain_profile():
    """Identity: there is nothing to adjust for."""
    fit = mle.PoissonInverseGaussian("y ~ 0 + offset(0 * x + 1)", table("counts", (1,) * 40)).fit()
    assert fit.conf_int().to_numpy() == pytest.approx(fit.conf_int(method="profile").to_numpy(), rel=0.01)


def test_pooling_copies_of_a_fit_keeps_its_intervals(model):
    """Identity, but that Barnard and Rubin take (ν + 1)/(ν + 3) of the degrees of freedom."""
    fit = model.fit()
    own, pooled = fit.table(), mle.pool([fit, fit]).table()
    df = own.loc["arm", "df"]
    assert pooled.loc["arm", ["t", "df"]].tolist() == pytest.approx([own.loc["arm", "t"], df * (df + 1) / (df + 3)])
    assert pooled.loc[SD, ["lower", "upper"]].tolist() == pytest.approx(own.loc[SD, ["lower", "upper"]].tolist())


@pytest.mark.parametrize("inference", ["small-sample", "asymptotic"])
def test_a_saved_fit_keeps_its_intervals(model, inference, tmp_path):
    """Behaviour."""
    fit = model.fit(inference=inference)
    fit.save(tmp_path / "fit.json")
    opened = mle.load(tmp_path / "fit.json")
    assert opened.options["inference"] == inference
    pd.testing.assert_frame_equal(opened.table(), fit.table())


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", ["ratings, 8 clusters of 25", "ratings, 10 clusters of 5", "Poisson, 10 clusters of 10"]
)
def test_coverage(design):
    """Simulated: 93% to 98%, within two Monte Carlo errors."""
    (study,) = (each for each in likelihoods.STUDIES if each.design == design)
    shares, error = pd.DataFrame(map(study.scores, range(600))).fillna(0).mean(), np.sqrt(0.95 * 0.05 / 600)
    assert shares.between(0.93 - 2 * error, 0.98 + error).all(), shares
