"""Mismeasured covariates beside weights, groupings and interactions, with validation, and at the level of a cluster."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from mismeasured_tables import DESIGNS, trial
from scipy import special, stats

import mle_reference as mle
from mle_reference.numerics.optimise import jacobian

KNOWN, BASELINE = {"error_var": {"x": 0.36}}, {"error_var": {"c": 0.36}}


@cache
def fitted(name):
    return DESIGNS[name]().fit(inference="asymptotic")


def cells(params, codes, eta):
    cuts = np.array([-np.inf, *params.iloc[:2], np.inf])
    return special.expit(cuts[codes + 1] - eta) - special.expit(cuts[codes] - eta)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_score_and_the_hessian(name):
    """Numerical derivatives, away from the maximum."""
    problem = fitted(name).spec.problem()
    x, nodes = problem.coordinates(fitted(name).params.to_numpy()) + 0.02, 6 if problem.laplace else 11
    at, move = problem.integral(x, nodes, "exact hessian", "hessian"), np.random.default_rng(0).normal(size=len(x))
    above, below = (problem.integral(x + side * 1e-5 * move, nodes) for side in (1, -1))
    assert fitted(name).converged
    assert (above.value - below.value) / 2e-5 == pytest.approx(at.gradient @ move, abs=1e-4)
    assert (above.gradient - below.gradient) / 2e-5 == pytest.approx(at.hessian @ move, abs=5e-3)
    assert problem.jacobian(x) == pytest.approx(jacobian(problem.report, x), abs=1e-7)


def test_an_interaction_with_a_validation_subsample_against_sums_over_a_grid():
    """Identity: the likelihood and the true values from the model's own densities."""
    t, u = trial(), np.linspace(-8, 8, 161)[:, None]
    fit = mle.OrdinalMixed("y ~ x + x:arm", t, validation={"x": "gold"}).fit()
    p, known = fit.params, t["gold"].notna().to_numpy()

    def density(u):
        mean = p["mean[x]"] + p["mean[x~arm]"] * (t["arm"] - t["arm"].mean()).to_numpy()
        readings = stats.norm.pdf(u, mean, p["var[x]"] ** 0.5) * stats.norm.pdf(t["x"], u, p["error_var[x]"] ** 0.5)
        return readings * cells(p, t["y"], (p["x"] + p["x:arm"] * t["arm"].to_numpy()) * u)

    rows = np.where(known, density(t["gold"].to_numpy()), 0.1 * density(u).sum(axis=0))
    assert fit.llf == pytest.approx(np.log(rows).sum(), abs=1e-4)
    true = fit.true_values()
    assert true["x"].to_numpy() == pytest.approx(
        np.where(known, t["gold"], 0.1 * u.ravel() @ density(u) / rows), abs=1e-5
    )
    assert (true["se[x]"] == 0).tolist() == known.tolist()


def test_a_baseline_against_sums_over_a_grid():
    """Identity: the likelihood, each person's one true value, and the predictor of a person who is known."""
    t = trial()
    fit = mle.OrdinalMixed("yc ~ c * week + cw + (1 | g)", t, **BASELINE).fit()
    p, people = fit.params, t.groupby("g").first()
    u, b = np.linspace(-7, 7, 71)[:, None], np.linspace(-6, 6, 49)[:, None, None]
    mean = p["mean[c]"] + p["mean[c~cw]"] * (people["cw"] - people["cw"].mean()).to_numpy()
    prior = stats.norm.pdf(u, mean, p["var[c]"] ** 0.5) * stats.norm.pdf(b, 0, p["sd[Intercept|g]"])
    eta = (p["c"] + p["c:week"] * t["week"].to_numpy()) * u + (t[["week", "cw"]] @ p[["week", "cw"]]).to_numpy() + b
    responses = cells(p, t["yc"], eta).reshape(len(b), len(u), -1, 6).prod(axis=-1)
    joint = 0.05 * prior * stats.norm.pdf(people["c"], u, 0.6) * responses  # (effects, true values, people)
    assert fit.llf == pytest.approx(np.log(joint.sum(axis=(0, 1))).sum(), abs=1e-3)
    given = (joint / joint.sum(axis=(0, 1)))[..., t["g"]]
    first, second = ((given * u**power).sum(axis=(0, 1)) for power in (1, 2))
    assert fit.true_values().to_numpy() == pytest.approx(np.array([first, np.sqrt(second - first**2)]).T, abs=1e-4)
    expected = cells(p, 0, (given * eta).sum(axis=(0, 1)))
    assert fit.predict()[0].to_numpy() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("formula", ["y ~ x * arm + xw", "y ~ x + xw + (1 | g)", "yc ~ c * week + cw + (1 | g)"])
def test_weights_are_repeats(formula):
    """Identity. A reliability refers to the weighted variance, and each repeat of a person has a true value."""
    t, stated = trial(), {"reliability": {formula.split()[2]: 0.75}}
    rows = t.loc[t.index.repeat(t["n"])]
    rows = pd.concat([rows, rows[rows["gn"] == 2].eval("g = g + 100")])
    weighted = mle.OrdinalMixed(formula, t, weights="n", group_weights="gn", **stated).fit(cov="robust")
    written = mle.OrdinalMixed(formula, rows, **stated).fit(cov="robust")
    assert weighted.llf == pytest.approx(written.llf, abs=1e-3)
    assert weighted.params.to_numpy() == pytest.approx(written.params.to_numpy(), abs=1e-4)
    assert weighted.bse.to_numpy() == pytest.approx(written.bse.to_numpy(), rel=1e-3)
    assert len(weighted.model.simulate(weighted.params, 1)) == len(rows)


@pytest.mark.parametrize("term", ["I(x / 10)", "scale(x)", "I(5 - 2 * x)"])
def test_rescaling_changes_only_the_slope(term):
    """Identity."""
    t = trial()
    plain, rescaled = (mle.OrdinalMixed(f"y ~ {x} * arm", t, **KNOWN).fit() for x in ("x", term))
    factor = {"I(x / 10)": 0.1, "scale(x)": 1 / t["x"].std(), "I(5 - 2 * x)": -2}[term]
    assert rescaled.llf == pytest.approx(plain.llf, abs=1e-6)
    assert factor * rescaled.params[[term, f"{term}:arm"]].to_numpy() == pytest.approx(
        plain.params[["x", "x:arm"]], rel=1e-4
    )
    for call in (lambda fit: fit.predict(t.head(), x="measured"), lambda fit: fit.marginal_effects()):
        assert call(rescaled).to_numpy() == pytest.approx(call(plain).to_numpy(), abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x * arm + (1 | g) + (1 | item)", {}),
        ("yc ~ c * week + (1 | site / g)", {}),
        ("y ~ x", {"nominal": "arm", "scale": "xw", "censored": "lost", "groups": "g"}),
        ("y ~ x + xw", {"sampling_weights": "sw", "strata": "stratum", "groups": "g"}),
    ],
)
def test_no_error_gives_the_naive_fit(formula, options):
    """Identity."""
    fit, plain = (
        mle.OrdinalMixed(formula, trial(), **options, **stated).fit(inference="asymptotic")
        for stated in ({"error_var": {formula.split()[2]: 0}}, {})
    )
    assert fit.params[plain.params.index].to_numpy() == pytest.approx(plain.params.to_numpy(), abs=1e-3)
    assert fit.bse[plain.params.index].to_numpy() == pytest.approx(plain.bse.to_numpy(), rel=2e-3, nan_ok=True)


def test_validating_every_row_gives_the_fit_to_the_true_values():
    """Identity, while naive() keeps to the readings."""
    t = trial()
    fit = mle.OrdinalMixed("y ~ x * arm", t, validation={"x": "x_true"}).fit()
    true, naive = (mle.OrdinalMixed("y ~ x * arm", table).fit() for table in (t.eval("x = x_true"), t))
    assert fit.params[true.params.index].to_numpy() == pytest.approx(true.params.to_numpy(), abs=1e-5)
    assert fit.params["error_var[x]"] == pytest.approx(np.mean((t["x"] - t["x_true"]) ** 2))
    pd.testing.assert_frame_equal(fit.naive(), naive.table())


@pytest.mark.parametrize(("change", "found"), [("x + 0.5", "too high on average"), ("0.5 * x", "rises by 0.[45]")])
def test_biased_readings_are_doubted(change, found):
    """Behaviour."""
    with pytest.warns(mle.FitWarning, match=f"x is biased against gold.*{found}"):
        mle.OrdinalMixed("y ~ x", trial().eval(f"x = {change}"), validation={"x": "gold"})


def test_a_true_value_in_one_row_serves_its_cluster():
    """Identity."""
    t = trial()
    once = DESIGNS["baseline"](t.assign(cgold=t["cgold"].where(t["week"] == 0.5)))
    assert once.loglike(fitted("baseline").params) == pytest.approx(fitted("baseline").llf, abs=1e-3)


def test_a_baseline_that_is_related_to_what_varies_within_clusters_is_doubted():
    """Behaviour."""
    with pytest.warns(mle.FitWarning, match="Each g's mean of xw explains"):
        mle.OrdinalMixed("yc ~ c + xw + (1 | g)", trial().eval("xw = xw + c_true"), **BASELINE)


@pytest.mark.parametrize(("name", "slope"), [("validated", "I(x / 10)"), ("baseline", "r")])
def test_a_large_simulation_gives_its_parameters_back(name, slope):
    """Behaviour: within four standard errors, which the naive slope is not."""
    params, large = fitted(name).params, DESIGNS[name](trial(2000 if name == "baseline" else 600))
    again = large.with_data(large.simulate(params, 1)).fit(inference="asymptotic")
    assert (abs(again.params - params) / again.bse).max() < 4
    assert (params[slope] - again.naive()["estimate"][slope]) / again.bse[slope] > 2.5


@pytest.mark.parametrize("name", ["all ways", "spread", "survey", "baseline"])
def test_saving(name, tmp_path):
    """Identity."""
    fitted(name).save(tmp_path / "fit.json")
    assert mle.load(tmp_path / "fit.json").summary() == fitted(name).summary()


@pytest.mark.parametrize(("name", "way"), [("validated", "error_var"), ("survey", "reliability")])
def test_sensitivity_at_the_fits_own_error_gives_the_fit(name, way):
    """Identity, with dropped rows. Known true values stay known, and a survey keeps its design."""
    t = trial()
    fit = DESIGNS[name](t.assign(xw=t["xw"].mask(t["g"] == 3))).fit()
    slope = fit.params.index[fit.spec.slopes_at[0]]
    row = fit.sensitivity(**{way: fit.spec.assumed_errors(fit.estimate)[way]}).iloc[0]
    assert row[slope] == pytest.approx(fit.params[slope], rel=1e-4)
    if name == "survey":
        assert row[f"se[{slope}]"] == pytest.approx(fit.bse[slope], rel=1e-3)


def test_a_baseline_without_error_in_a_sensitivity_table():
    """Identity."""
    fit = mle.OrdinalMixed("yc ~ c + (1 | g)", trial(), **BASELINE).fit()
    assert fit.sensitivity(error_var=[0])["c"].iloc[0] == pytest.approx(fit.naive()["estimate"]["c"], abs=1e-3)


def test_proportional_odds_is_tested_for_the_exact_terms():
    """Identity."""
    fit, larger = (mle.OrdinalMixed("y ~ x * arm + xw", trial(), nominal=own, **KNOWN).fit() for own in (None, "xw"))
    table = fit.test_proportional_odds()
    assert table.index.tolist() == ["arm", "xw", "all terms"]
    assert table.loc["xw", "statistic"] == pytest.approx(2 * (larger.llf - fit.llf), abs=1e-5)


def test_a_baseline_in_clusters_that_have_no_random_term():
    """Behaviour: its mean leaves out what varies within them, and a simulation keeps one reading for each."""
    fit = mle.OrdinalMixed("yc ~ c + cw + week", trial(), groups="g", **BASELINE).fit()
    assert [name for name in fit.params.index if "~" in name] == ["mean[c~cw]"]
    assert [note.code for note in fit.notes] == ["shared_reading"]
    assert (fit.model.simulate(fit.params, 1).groupby("g")["c"].nunique() == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("groupings", ["(1 | site / g)", "(1 | g) + (1 | item)"])
def test_a_large_table_takes_few_passes_and_loses_no_accuracy(groupings, monkeypatch):
    """Identity: a finer rule's score vanishes at the estimate."""
    model = mle.Binomial(f"yes ~ x + xw + {groupings}", trial(1_500).eval("yes = y > 0"), **KNOWN)
    problem, passes = model.spec.problem(), []
    integral = type(problem).integral
    monkeypatch.setattr(type(problem), "integral", lambda *given: passes.append(given[2]) or integral(*given))
    fit = model.fit()
    assert fit.converged and len(passes) <= 12
    at = problem.integral(problem.coordinates(fit.estimate.values), 15, "hessian")
    assert np.sqrt(at.gradient @ np.linalg.solve(-at.hessian, at.gradient)) < 0.005
