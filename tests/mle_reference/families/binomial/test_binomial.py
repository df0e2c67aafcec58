"""`Binomial`: its figures, the ways to state its response, and what it refuses and doubts."""

import warnings
from functools import cache

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import assert_matches, case_model, cases

import mle_reference as mle
from mle_reference.numerics.links import LINKS
from mle_reference.responses.binomial import BinomialRows
from mle_reference.responses.predictors import Predictor

PAIR = "cbind(k, n - k) ~ "
CDFS = {
    "logit": lambda x: 1 / (1 + mpmath.exp(-x)),
    "probit": mpmath.ncdf,
    "cloglog": lambda x: -mpmath.expm1(-mpmath.exp(x)),
    "loglog": lambda x: mpmath.exp(-mpmath.exp(-x)),
    "cauchit": lambda x: mpmath.atan2(1, -x) / mpmath.pi,
}
MIRRORS = {"cloglog": "loglog", "loglog": "cloglog"}


@cache
def dishes(rows=60, spread=0.0, most=30, seed=1):
    """Simulated: k successes in n trials, in twelve clusters g crossed with five h, with a ``spread`` of its own."""
    rng = np.random.default_rng(seed)
    g, h, x, n = np.arange(rows) % 12, np.arange(rows) % 5, rng.normal(size=rows), rng.integers(most // 3, most, rows)
    eta = -0.4 + 0.6 * x + rng.normal(0, 0.6, 12)[g] + rng.normal(0, spread, rows)
    return pd.DataFrame({"k": rng.binomial(n, special.expit(eta)), "n": n, "x": x, "g": g, "h": h, "row": range(rows)})


def by_trial(data):
    rows = data.loc[data.index.repeat(data["n"])]
    return rows.assign(y=1 * (rows.groupby(level=0).cumcount() < rows["k"]).to_numpy())


def codes_of(fit):
    return [note.code for note in fit.notes]


@pytest.mark.filterwarnings("ignore:.*times the variance")
@pytest.mark.parametrize("case", cases("binomial"))
def test_reference_cases(case):
    """Outside figures."""
    assert_matches(case_model(case).fit(**case["fit"]), case)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("k", "n"), [(0, 1), (1, 1), (3, 10), (3e8, 1e9)])
def test_a_row_has_its_log_probability_and_three_derivatives_far_into_the_tails(link, k, n):
    """Outside figures, from mpmath."""
    etas = np.array([-40, -31, -6, -0.3, 0.8, 5, 31, 40, LINKS[link].quantile(0.30001)])
    mean = Predictor("identity", slice(0, 0), np.zeros((0, len(etas))), np.eye(0), etas)
    values, table = BinomialRows.of(LINKS[link].code, k + 0 * etas, n + 0 * etas, mean).at(np.zeros(0)).along(0 * etas)

    def exact(x):
        ways = mpmath.loggamma(n + 1) - mpmath.loggamma(k + 1) - mpmath.loggamma(n - k + 1)
        return ways + k * mpmath.log(CDFS[link](x)) + (n - k) * mpmath.log(CDFS[MIRRORS.get(link, link)](-x))

    with mpmath.workdps(60):
        expected = np.array([[float(each) for each in mpmath.diffs(exact, mpmath.mpf(x), 3)] for x in etas]).T
    np.testing.assert_allclose(values, expected[0], rtol=1e-11, atol=1e-10)
    np.testing.assert_allclose(table[:, 0], expected[1:], rtol=1e-7, atol=1e-8 * n)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("random", ["(1 + x | g)", "(1 | g) + (1 | h)"])
def test_it_is_the_rating_of_each_trial(link, random):
    """Identity: with two categories, the mirrored link, and less the binomial coefficients."""
    data = dishes(spread=0.3, most=12)
    fit = mle.Binomial(f"{PAIR}x + {random}", data, link=link).fit(nodes=1)
    rating = mle.OrdinalMixed(f"y ~ x + {random}", by_trial(data), link=MIRRORS.get(link, link)).fit(nodes=1)
    assert fit.llf - np.log(special.comb(data["n"], data["k"])).sum() == pytest.approx(rating.llf, abs=1e-6)
    np.testing.assert_allclose(fit.params[:3] * [-1, 1, 1], rating.params[:3], atol=1e-4)
    np.testing.assert_allclose(fit.bse[:2], rating.bse[:2], rtol=1e-3)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("cbind(k, lost)", {}),
        ("cbind(n - lost, lost)", {}),
        ("k / n", {}),
        ("k / n", {"trials": "n"}),
        ("share", {"trials": "n"}),
        ("rounded", {"trials": "n"}),
    ],
)
def test_each_way_to_state_the_successes_gives_one_fit_and_one_simulation(response, options):
    """Identity."""
    data = dishes().assign(lost=lambda d: d.n - d.k, share=lambda d: d.k / d.n, rounded=lambda d: d.share.round(2))
    plain, other = (
        mle.Binomial(f"{left} ~ x + log(n) + (1 | g)", data, **given).fit()
        for left, given in (("cbind(k, n - k)", {}), (response, options))
    )
    np.testing.assert_allclose(other.params, plain.params, atol=1e-9)
    drawn = [fit.model.with_data(fit.model.simulate(fit.params, 1)).spec.arrays for fit in (plain, other)]
    np.testing.assert_array_equal(drawn[0].successes, drawn[1].successes)
    np.testing.assert_array_equal(drawn[1].trials, data["n"])


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        ((0, 1), None),
        ((False, True), None),
        (("No", "Yes"), None),
        (("well", "ill"), ["well", "ill"]),
        ((2, 1), [2, 1]),
    ],
)
def test_a_yes_or_a_no_is_one_trial(values, levels, tmp_path):
    """Identity."""
    data = by_trial(dishes()).assign(y=lambda d: np.array(values)[d.y])
    fit = mle.Binomial("y ~ x + (1 | g)", data, levels=levels).fit()
    np.testing.assert_allclose(fit.params, mle.Binomial(PAIR + "x + (1 | g)", dishes()).fit().params, atol=1e-4)
    assert set(fit.model.simulate(fit.params, 1)["y"]) == set(values)
    fit.save(tmp_path / "fit.json")
    np.testing.assert_allclose(mle.load(tmp_path / "fit.json").predict(), fit.predict())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("k ~ x", {}, r"cbind\(k, n - k\)"),
        ("k ~ x", {"trials": "n"}, r"cbind\(k, n - k\)"),
        ("share ~ x", {}, "trials="),
        ("share ~ x", {"weights": "n"}, "trials='n' in place of weights="),
        ("k / n ~ x", {"weights": "n"}, "Leave out weights="),
        ("share ~ x", {"trials": 7}, "not a whole number of successes"),
        ("cbind(k, 5 - k) ~ x", {}, "5 - k must be a whole number .* rows"),
        ("cbind(share, n) ~ x", {}, "share must be a whole number"),
        (PAIR + "x", {"trials": "n"}, "leave out trials="),
        (PAIR + "k", {}, "cannot also be a covariate"),
        ("cbind(0 * k, n) ~ x", {}, "No trial"),
        ("word ~ x", {}, "levels="),
        ("log(k) ~ x", {}, "Cannot read the response"),
        ("one ~ x + (1 | row)", {}, "has one row"),
        ("one ~ cbind(x, h)", {}, "response of a Binomial"),
    ],
)
def test_what_is_refused(formula, options, message):
    data = dishes().assign(share=lambda d: d.k / d.n, one=lambda d: d.k % 2, word=lambda d: np.where(d.one, "a", "b"))
    with pytest.raises(mle.InputError, match=message):
        mle.Binomial(formula, data, **options)


@pytest.mark.parametrize("family", [mle.OrdinalMixed, mle.NegativeBinomial])
def test_other_models_send_a_pair_here(family):
    with pytest.raises(mle.InputError, match="Binomial model"):
        family(PAIR + "x", dishes())


def test_rare_counts_that_pass_for_proportions_are_doubted():
    with pytest.warns(mle.FitWarning, match=r"always 0 or 1.*cbind\(k, n - k\)"):
        mle.Binomial("k ~ x", dishes().assign(k=lambda d: d.k % 2), trials="n")


def test_a_row_without_trials_is_dropped():
    """Identity."""
    data = dishes().copy()
    data.loc[:3, ["k", "n"]] = 0
    fit, rest = (mle.Binomial(PAIR + "x + (1 | g)", each).fit() for each in (data, data[4:]))
    assert fit.nobs == 56 and any("Without trials" in note for note in fit.notes)
    np.testing.assert_allclose(fit.params, rest.params)


def test_weights_count_repeats():
    """Identity."""
    data = dishes().assign(w=lambda d: 1 + d.row % 3)
    with warnings.catch_warnings(action="ignore"):
        fit = mle.Binomial(PAIR + "x + (1 | g)", data, weights="w").fit()
        repeated = mle.Binomial(PAIR + "x + (1 | g)", data.loc[data.index.repeat(data.w)]).fit()
    np.testing.assert_allclose(fit.table(), repeated.table(), rtol=1e-3)
    np.testing.assert_array_equal(*(each.model.simulate(fit.params, 1)["k"] for each in (fit, repeated)))


def test_overdispersion_is_a_doubt_until_it_is_modelled():
    data = dishes(spread=0.7)
    for terms in ("x + C(g)", "x + (1 | g)"):
        with pytest.warns(mle.FitWarning, match="times the variance"):
            mle.Binomial(PAIR + terms, data).fit()
        assert "overdispersion" not in codes_of(mle.Binomial(PAIR + terms, dishes()).fit())
    assert not codes_of(mle.Binomial(PAIR + "x", data).fit(cov="kauermann-carroll"))
    lower, upper = mle.Binomial(PAIR + "x + (1 | g) + (1 | row)", data).fit().conf_int().loc["sd[Intercept|row]"]
    assert 0.3 < lower < 0.7 < upper


def test_separation_names_its_level():
    data = dishes().assign(k=lambda d: d.k * (d.h != 4))
    with pytest.warns(mle.FitWarning, match="where h is '4', no trial succeeds"):
        fit = mle.Binomial(PAIR + "x + C(h) + (1 | g)", data).fit()
    rest = mle.Binomial(PAIR + "x + C(h) + (1 | g)", data[data.h != 4]).fit()
    assert fit.status == {"C(h)[T.4]": "unbounded"}
    assert fit.bse["x"] == pytest.approx(rest.bse["x"], rel=1e-3)


@pytest.mark.parametrize("link", LINKS)
def test_a_billion_trials_leave_the_spread_of_the_rows_own_values(link):
    """Identity: the rows' predictors are then known, and the model is a linear regression of them."""
    rng = np.random.default_rng(2)
    eta = rng.normal(-0.3, 0.5, 30)
    data = pd.DataFrame({"k": rng.binomial(10**9, LINKS[link].cdf(eta)), "n": 10**9, "row": range(30)})
    fit = mle.Binomial(PAIR + "1 + (1 | row)", data, link=link).fit()
    assert fit.converged
    np.testing.assert_allclose(fit.params, [eta.mean(), eta.std()], atol=1e-4)


def test_predictions_and_residuals_are_averages_over_the_effects():
    """Outside figures, from SciPy on a fine grid."""
    data = dishes()
    fit = mle.Binomial(PAIR + "x + (1 | g)", data).fit(inference="asymptotic")
    (intercept, slope, sd), grid = fit.params, stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    law = stats.binom(data["n"].to_numpy(), special.expit(intercept + slope * data["x"].to_numpy() + sd * grid))
    mean, variance = law.mean().mean(axis=0), law.var().mean(axis=0) + law.mean().var(axis=0)
    np.testing.assert_allclose(fit.predict(effects="population"), mean / data["n"], rtol=1e-3)
    np.testing.assert_allclose(fit.predict(data[["x", "n"]], kind="successes"), mean, rtol=1e-3)
    pearson = fit.pearson_residuals(effects="population")
    np.testing.assert_allclose(pearson, (data["k"] - mean) / np.sqrt(variance), atol=2e-3)
    uniform = stats.norm.cdf(fit.quantile_residuals(1))
    assert (law.cdf(data["k"] - 1).mean(axis=0) - 1e-3 < uniform).all()
    assert (uniform < law.cdf(data["k"]).mean(axis=0) + 1e-3).all()
    ends = fit.predict(data[["x", "n"]], kind="successes", interval="prediction")
    inside = (law.cdf(ends["upper"]) - law.cdf(ends["lower"] - 1)).mean(axis=0)
    assert inside.min() > 0.94 and inside.mean() < 0.99
    with pytest.raises(mle.InputError, match="need their trials"):
        fit.predict(data[["x"]], kind="successes")


def test_a_mismeasured_covariate_is_corrected_as_for_a_rating():
    """Identity."""
    rng = np.random.default_rng(4)
    true = rng.normal(size=300)
    data = pd.DataFrame({"y": rng.binomial(1, special.expit(true)), "x": true + rng.normal(0, 0.5, 300)})
    fit = mle.Binomial("cbind(y, no) ~ x", data.assign(no=1 - data.y), error_var={"x": 0.25}).fit()
    rating = mle.OrdinalMixed("y ~ x", data, error_var={"x": 0.25}).fit()
    np.testing.assert_allclose(fit.table().loc["x"], rating.table().loc["x"], rtol=1e-3)
    assert (fit.model.simulate(fit.params, 1)[["y", "no"]].sum(axis=1) == 1).all()
    assert "Successes" in str(fit.summary())


@pytest.mark.parametrize("scheme", ["parametric", "clusters"])
def test_the_bootstrap_on_arrays_is_that_on_tables(scheme, monkeypatch):
    """Identity."""
    fit = mle.Binomial(PAIR + "x + (1 | g)", dishes()).fit()
    with warnings.catch_warnings(action="ignore"):
        short = mle.bootstrap(fit, 6, method=scheme, seed=1, progress=False).table()
        monkeypatch.delattr(type(fit.spec), "replicator")
        long = mle.bootstrap(fit, 6, method=scheme, seed=1, progress=False).table()
    np.testing.assert_allclose(short["se"], long["se"], rtol=1e-3)
