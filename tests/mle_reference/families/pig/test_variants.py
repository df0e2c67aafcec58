"""What holds for every variant: own factors, modelled dispersion, zeros, τ held at 0 and random effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from support import assert_matches, case_model, cases

import mle_reference as mle
from mle_reference.counts.law import Law, unknown_spread
from mle_reference.numerics.optimise import jacobian

Model = mle.PoissonInverseGaussian
pytestmark = pytest.mark.filterwarnings("ignore:.*do not share one factor")


@pytest.mark.parametrize("case", cases("counts-extended"))
def test_reference_cases(case):
    """Outside figure."""
    fit = case_model(case).fit(**case["fit"])
    assert fit.converged and not fit.notes
    assert list(fit.params.index) == list(case["params"])
    assert_matches(fit, case)


def test_the_estimate_is_the_maximum_with_its_curvature(variant):
    """Numerical derivative of the public log-likelihood, along the covariance's own axes."""
    assert variant.converged and not variant.status
    at, axes = variant.params.to_numpy(), np.linalg.cholesky(variant.cov_params())
    nodes = variant.details.get("nodes", "auto")
    assert variant.model.loglike(at, nodes=nodes) == pytest.approx(variant.llf, abs=1e-8)
    for axis in (*axes.T, axes.mean(axis=1) * np.sqrt(len(at))):
        below, above = (variant.model.loglike(at + step * axis, nodes=nodes) - variant.llf for step in (-0.01, 0.01))
        assert (above - below) / 0.02 == pytest.approx(0, abs=1e-3)
        assert (above + below) / 0.01**2 == pytest.approx(-1, abs=2e-3)


def test_weights_origins_and_order_change_nothing(variant, varied):
    """Identity."""
    data, model = varied(120), variant.model
    weighted = Model(model.formula, data, **{**model.options, "weights": "w"}).fit()
    moved = data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=1).assign(z=lambda d: 1e3 * d.z + 1e7)
    repeated = model.with_data(moved).fit()
    assert repeated.llf == pytest.approx(weighted.llf, abs=1e-4)
    one, other = weighted.predict(data[:3], interval=True), repeated.predict(moved.loc[[0, 1, 2]], interval=True)
    assert other[~other.index.duplicated()].to_numpy() == pytest.approx(one.to_numpy(), rel=1e-3)


def test_predictions_describe_one_distribution(variant):
    """Identity: probabilities add up, and give the tail, the mean and the variance."""
    new = pd.DataFrame({"x": [-1.5, -0.5], "z": [-0.5, -1], "g": "q"})
    k, new = np.arange(400), new.assign(k=-1)
    arrays, params = variant.spec.coding.new(new), variant.params.to_numpy()
    spread = unknown_spread(arrays.levels, variant.spec.random.z(new), params)
    many = Law.of(arrays, params, sd=spread).take(np.repeat([0, 1], len(k)))
    law = np.exp(many.log_mass(np.tile(k, 2)[:, None])).reshape(2, len(k), -1).swapaxes(1, 2)
    assert variant.predict(new, kind="probability", count=7).to_numpy() == pytest.approx(law[..., 7])
    assert many.cdf(np.tile(k, 2)[:, None]).reshape(2, len(k), -1).swapaxes(1, 2) == pytest.approx(law.cumsum(-1))
    if not arrays.zero:
        assert many.rough_zero_chance()[:: len(k)] == pytest.approx(law[..., 0], abs=1e-4)
    assert law.sum(axis=-1) == pytest.approx(1, abs=1e-5)
    assert variant.predict(new).to_numpy() == pytest.approx(law @ k, rel=1e-3)
    assert variant.predict(new, kind="variance").to_numpy() == pytest.approx(law @ k**2 - (law @ k) ** 2, rel=0.03)
    for count in (0, 3, 45):
        above = variant.predict(new, kind="exceedance", count=count).to_numpy()
        assert above == pytest.approx(1 - law[..., : count + 1].sum(axis=-1), abs=1e-8)


def test_slopes(variant):
    """Numerical derivative of the population's mean."""
    rows, spec = variant.model.data, variant.spec
    for name in {"x", "z"} & set(spec.covariates):
        above, below = (
            variant.predict(rows.assign(**{name: rows[name] + h}), effects="population") for h in (1e-5, -1e-5)
        )
        slopes = variant.marginal_effects(name)["estimate"].to_numpy()
        assert slopes == pytest.approx((above - below).to_numpy().mean(axis=0) / 2e-5, rel=1e-6, abs=1e-8)


def test_simulated_counts_follow_the_predictions(variant):
    """Behaviour, within four and a half Monte Carlo errors."""
    names, repeats = list(variant.spec.responses), 60
    draws = np.array([variant.model.simulate(variant.params, seed)[names] for seed in range(repeats)])
    for count in (0, 1, 4, 12):
        shares = (draws > count).mean(axis=1)
        expected = variant.predict(kind="exceedance", count=count, effects="population").mean().to_numpy()
        assert (np.abs(shares.mean(axis=0) - expected) < 4.5 * shares.std(axis=0) / np.sqrt(repeats)).all()


@pytest.mark.slow
def test_the_analysis_and_saving(variant, tmp_path):
    """Behaviour."""
    variant.save(tmp_path / "fit.json")
    copy = mle.load(tmp_path / "fit.json")
    assert str(copy.summary()) == str(variant.summary())
    analysis = copy.analysis()
    assert (
        analysis.slopes_test.pvalue < 1e-3 and (analysis.variance_ratio >= (0 if copy.spec.arrays.hurdle else 1)).all()
    )
    assert (analysis.tau_test is None) == ("tau" in variant.model.options)
    table = copy.compare()
    assert (
        copy in table.fits.values()
        and variant.llf in table["llf"].to_numpy()
        and table["llf"].notna().all()
        and table.index.is_unique
    )
    spreads = [name for name in copy.params.index if name.startswith(("tau", "sd["))]
    assert copy.table().loc[spreads, "p"].isna().all()


@pytest.mark.parametrize("name", ["own", "inflation", "mixed"])
def test_profile_intervals_of_tau(variant_fit, name):
    """Identity: at the upper end, the best that the other parameters can do is 1.92 lower."""
    fit = variant_fit(name)
    low, high = fit.conf_int(method="profile", names="tau").iloc[0]
    assert 0 < low < fit.params["tau"] < high
    j, point, nodes = (
        list(fit.params.index).index("tau"),
        fit.params.to_numpy().copy(),
        fit.details.get("nodes", "auto"),
    )
    free, point[j] = np.arange(len(point)) != j, high
    inverse = np.linalg.inv(np.linalg.inv(fit.cov_params())[np.ix_(free, free)])
    for _ in range(5):
        point[free] += inverse @ jacobian(lambda p: fit.model.loglike(p, nodes=nodes), point)[free]
    assert 2 * (fit.llf - fit.model.loglike(point, nodes=nodes)) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=5e-3)


def test_tau_held_at_zero_and_clusters(varied):
    """Outside figure: statsmodels' Poisson fits, plain, by cluster and with inflation."""
    data = varied()
    x = sm.add_constant(data[["x"]])
    fit, peer = Model("m ~ x", data, tau=0, groups="k"), sm.Poisson(data.m, x)
    clustered = peer.fit(disp=0, cov_type="cluster", cov_kwds={"groups": data.k, "use_correction": False})
    with pytest.warns(mle.FitWarning, match="too many zeros.*leave out tau=0"):
        plain, robust = fit.fit(cov="observed"), fit.fit(cov="robust")
    assert plain.bse.to_numpy() == pytest.approx(peer.fit(disp=0).bse.to_numpy())
    assert robust.table().iloc[:, :2].to_numpy() == pytest.approx(np.column_stack([clustered.params, clustered.bse]))
    inflated = sm.ZeroInflatedPoisson(data.y, x, sm.add_constant(data[["z"]])).fit(disp=0, gtol=1e-9, maxiter=200)
    assert Model("y ~ x", data, tau=0, inflation="z").fit().llf == pytest.approx(inflated.llf)


@pytest.mark.parametrize("options", [{}, {"own_dispersion": True}])
def test_clustered_errors(varied, options):
    """Identity: copies of a row in one cluster add nothing, and clusters of one row give the plain sandwich."""
    data = varied(150).assign(id=range(150))
    plain = Model("a + b ~ x", data, **options).fit(cov="robust")
    for table in (data, pd.concat([data, data])):
        fit = Model("a + b ~ x", table, groups="id", **options).fit(cov="robust")
        assert fit.bse.to_numpy() == pytest.approx(plain.bse.to_numpy(), rel=1e-5) and "by cluster" in fit.summary()
    weighted = Model("a + b ~ x", data.assign(w=3), groups="id", weights="w", **options).fit(cov="robust")
    assert weighted.bse.to_numpy() == pytest.approx(plain.bse.to_numpy(), rel=1e-5)
    assert "only 12 clusters" in " ".join(Model("a + b ~ x", data, groups="item", **options).fit(cov="robust").notes)


def test_a_constant_log_tau_is_the_plain_model(varied):
    """Identity."""
    plain, logged = (Model("a ~ x", varied(), dispersion=terms).fit() for terms in (None, "1"))
    assert logged.llf == pytest.approx(plain.llf) and plain.model.options == {"weights": None, "reference": None}
    assert logged.bse["log_tau[Intercept]"] == pytest.approx(plain.bse["tau"] / plain.params["tau"], rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"inflation": "1", "hurdle": "1"}, "not both"),
        ("a + b ~ x", {"hurdle": "1"}, "hurdle= is for one count"),
        ("y ~ x", {"own_dispersion": True}, "two or more counts"),
        ("a + b ~ x", {"own_dispersion": "yes"}, "True or False"),
        ("a + b ~ x", {"variance": "linear"}, "is for one count"),
        ("y ~ x", {"variance": "lineal"}, "Did you mean 'linear'"),
        ("y ~ x", {"tau": 0, "dispersion": "z"}, "nothing to model"),
        ("y ~ x", {"tau": 0.5}, "tau must be 0"),
        ("y ~ x", {"inflation": True}, "'1' for a constant"),
        ("y ~ x", {"inflation": "0"}, "no column"),
        ("y ~ x", {"dispersion": "y"}, "is a response"),
        ("y ~ x", {"groups": "one"}, "one cluster"),
        ("any ~ x", {"hurdle": "1"}, "never above 1"),
    ],
)
def test_combinations_are_refused_by_name(varied, formula, options, message):
    """Behaviour."""
    with pytest.raises(mle.InputError, match=message):
        Model(formula, varied().assign(one=1, any=lambda d: (d.y > 0) * 1), **options)


def test_bad_requests_of_a_variant(variant_fit):
    """Behaviour."""
    fit = variant_fit("inflation")
    for call, message in [
        (lambda: fit.model.fit("em"), "one free τ"),
        (lambda: fit.predict(kind="conditional"), "not available"),
        (lambda: fit.predict(effects="all"), "effects"),
        (lambda: fit.correlations(), "two or more"),
        (lambda: fit.test_factors(), "own_dispersion"),
        (lambda: fit.random_effects(), "no random term"),
        (lambda: variant_fit("own").predict(kind="zero"), "inflation= or hurdle="),
        (lambda: mle.lr_test(fit, variant_fit("hurdle")), "only one has a hurdle"),
    ]:
        with pytest.raises(mle.InputError, match=message):
            call()


def test_intervals_for_a_new_count(variant):
    """Behaviour: they hold the fitted rows' counts about as often as they say, or more often, as counts are whole."""
    rows = variant.model.data[:: 10 if variant.spec.arrays.levels or variant.spec.arrays.own else 1]
    table, y = variant.predict(rows, interval="prediction", level=0.8), rows[list(variant.spec.responses)]
    held = ((table["lower"] <= y) & (y <= table["upper"])).mean(axis=None)
    assert held > 0.8 - 3 * np.sqrt(0.16 / len(rows)) and (table["upper"] - table["lower"] < 4 * table["se"]).all(
        axis=None
    )
    assert table["estimate"].equals(variant.predict(rows))


def test_a_known_cluster_narrows_the_interval_for_a_new_count(variant_fit):
    """Identity: the variances of the count and of its predicted mean add up."""
    fit, new = variant_fit("mixed dispersion"), pd.DataFrame({"x": 0, "z": 0, "k": [3, -1]})
    table, mean = fit.predict(new, interval="prediction"), fit.predict(new, interval=True)
    variance = fit.predict(new, kind="variance") + mean["se"] ** 2
    assert table["se"].to_numpy() ** 2 == pytest.approx(variance.to_numpy())
    relative = ((table["upper"] - table["lower"]) / table["estimate"]).m
    assert relative[0] < relative[1]


@pytest.mark.parametrize("name", ["own", "inflation", "mixed"])
def test_adjusted_intervals_lie_a_little_higher(variant_fit, name):
    """Behaviour: with 300 rows, the adjustment is small."""
    profile, adjusted = (variant_fit(name).conf_int(method=m, names="tau").iloc[0] for m in ("profile", "adjusted"))
    assert (profile < adjusted).all() and (adjusted < 1.1 * profile).all()


@pytest.mark.parametrize("name", ["own", "hurdle", "nested Poisson"])
def test_means_pairs_terms_and_influence(variant_fit, name):
    """Identity: means are predictions for the whole distribution, and influence is a fit without the unit."""
    fit, at = variant_fit(name), {"x": [0.0, 1.0], "z": 0.2, "g": "q"}
    at = {column: value for column, value in at.items() if column in fit.spec.covariates}
    expected = fit.predict(pd.DataFrame(at), effects="population").to_numpy()
    assert fit.means("x", at=at)["estimate"].to_numpy() == pytest.approx(expected.ravel())
    assert fit.pairwise("x", at=at)["estimate"].to_numpy() == pytest.approx(expected[0] - expected[1])
    slopes = [f"{response}[x]" for response in fit.spec.responses]
    assert fit.wald_test_terms().loc["x", "statistic"] == pytest.approx(fit.wald_test(slopes).statistic)
    data = fit.model.data
    without = fit.model.with_data(data[data.k != 4] if "k" in data else data.drop(4)).fit()
    assert fit.influence(only=[4]).iloc[0].to_numpy() == pytest.approx(without.params - fit.params, abs=1e-5)


def test_what_ignores_groups_says_so(varied):
    """Behaviour: the bootstrap follows the clusters, and whatever rests on the likelihood alone warns."""
    small, fit = (Model(formula, varied(), groups="k").fit() for formula in ("m ~ 1", "m ~ x"))
    assert mle.bootstrap(fit, 3, seed=1, progress=False).method == "clusters"
    plain = fit.model.fit(cov="robust")
    for call in (
        lambda: mle.lr_test(small, plain),
        lambda: plain.conf_int(method="profile", names="tau"),
        lambda: mle.bootstrap(fit, 3, method="parametric", seed=1, progress=False),
        lambda: mle.bootstrap(fit, 3, null="tau", seed=1, progress=False),
    ):
        with pytest.warns(mle.FitWarning, match="knows nothing of groups="):
            call()


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
@pytest.mark.parametrize("name", ["own", "hurdle", "mixed dispersion", "crossed"])
def test_the_parametric_bootstrap(variant_fit, name):
    """Behaviour: the replicates of a slope scatter about it as its standard error says, within four of their errors."""
    fit, count = variant_fit(name), 12
    slopes = mle.bootstrap(fit, count, seed=1, workers=1, progress=False).table().iloc[1]
    assert abs(np.log(slopes["se"] / fit.bse.iloc[1])) < 4 / np.sqrt(2 * count)
