"""Results that are right as defined, and easily taken for more than they are. All tables are simulated."""

import numpy as np
import pandas as pd
import pytest

import mle_reference as mle

ARM = np.repeat(["a", "b"], 500)


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"x": rng.normal(size=360), "wide": rng.negative_binomial(3, 3 / 58, 360)}).assign(
        even=rng.poisson(55, 360), g=np.arange(360) // 40
    )


def poisson(formula, data, **options):
    return mle.PoissonInverseGaussian(formula, data, tau=0).fit(**options)


@pytest.mark.parametrize("part", ["inflation", "hurdle"])
def test_a_rate_ratio_says_that_it_leaves_out_the_zeros(part):
    """Behaviour: the arms differ only in their zeros. A factor that is not among the zeros' terms gets no warning."""
    rng = np.random.default_rng(0)
    data = {"arm": ARM, "y": rng.poisson(4, 1000) * (rng.random(1000) > np.where(ARM == "a", 0.1, 0.6))}
    data["site"] = np.tile(["p", "q"], 500)
    fit = mle.PoissonInverseGaussian("y ~ arm + site", data, tau=0, **{part: "arm"}).fit()
    with pytest.warns(mle.FitWarning, match="leaves out the effect of arm on the zeros"):
        assert fit.pairwise("arm", scale="rate_ratio")["p"].item() > 0.05
    assert fit.pairwise("arm")["p"].item() < 1e-10
    assert "zeros" in " ".join(fit.means("arm", scale="link").attrs["notes"])
    assert "zeros" not in " ".join(fit.pairwise("site", scale="rate_ratio").attrs["notes"])


@pytest.mark.parametrize(("family", "options"), [("OrdinalMixed", {}), ("OrdinalGEE", {"groups": "id"})])
def test_an_odds_ratio_says_that_it_averages_a_nominal_effect(family, options):
    """Behaviour: the arms differ only in their spread. A proportional factor gets no warning."""
    rng = np.random.default_rng(0)
    y = np.r_[rng.choice(3, 500, p=[0.1, 0.8, 0.1]), rng.choice(3, 500, p=[0.35, 0.3, 0.35])]
    data = {"arm": ARM, "y": y, "site": np.tile(["p", "q"], 500), "id": np.arange(1000) // 2}
    fit = getattr(mle, family)("y ~ site", data, nominal="arm", **options).fit()
    with pytest.warns(mle.FitWarning, match="effect of arm is nominal"):
        assert fit.pairwise("arm", scale="odds_ratio")["p"].item() > 0.05
    assert (fit.pairwise("arm", scale="above")["p"] < 1e-10).all()
    assert "nominal" not in " ".join(fit.pairwise("site", scale="odds_ratio").attrs["notes"])


@pytest.mark.parametrize(
    "work",
    [
        lambda null, fit: mle.lr_test(null, fit).statistic,
        lambda null, fit: fit.conf_int(method="profile").iloc[1, 0],
        lambda null, fit: mle.bootstrap(fit, 5, seed=1, workers=1, progress=False).draws.iloc[0, 0],
        lambda null, fit: mle.bootstrap(fit, 5, null=null, seed=1, workers=1, progress=False).pvalue,
    ],
    ids=["test", "profile", "bootstrap", "bootstrap test"],
)
def test_what_trusts_the_likelihood_warns_where_robust_errors_do_not(counts, work):
    """Behaviour: it warns for overdispersed counts, and not for Poisson ones."""
    wide, even = ([poisson(f"{y} ~ {x}", counts, cov="robust") for x in "1x"] for y in ("wide", "even"))
    with pytest.warns(mle.FitWarning, match=r"rests on the likelihood.*wide\[x\] is 4\.\d times"):
        work(*wide)
    assert np.isfinite(work(*even))


def test_so_does_a_profile_of_a_line_with_uneven_scatter():
    """Behaviour."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=500)
    data = {"x": u + 0.2 * rng.normal(size=500), "y": u + u**2 * rng.normal(size=500)}
    fit = mle.ErrorsInVariables("y ~ x", data, error_var={"x": 0.04}).fit(cov="robust")
    with pytest.warns(mle.FitWarning, match="rests on the likelihood"):
        fit.conf_int(method="profile", names="x")


def test_overdispersed_counts_are_not_taken_for_poisson_in_silence(counts):
    """Identity: the stated ratio is Pearson's statistic over n, to within its correction for skewness."""
    with pytest.warns(mle.FitWarning, match="times the variance of Poisson counts") as told:
        fit = poisson("wide ~ x", counts)
    means = fit.predict()["wide"]
    pearson = ((counts["wide"] - means) ** 2 / means).mean()
    assert float(str(told[0].message).split()[2]) == pytest.approx(pearson, abs=0.06)
    assert not poisson("wide ~ x", counts, cov="robust").notes and not poisson("even ~ x", counts).notes


def test_robust_errors_of_few_clusters_have_a_note(counts):
    """Behaviour, for ratings and counts."""
    ratings = mle.OrdinalMixed("y ~ x + (1 | g)", counts.assign(y=counts["wide"] > 30 + 5 * counts["g"]))
    for model in (ratings, mle.PoissonInverseGaussian("wide ~ x + (1 | g)", counts, tau=0)):
        assert "only 9 clusters" in " ".join(model.fit(cov="robust").notes)
        assert "only 9 clusters" not in " ".join(model.fit().notes)
