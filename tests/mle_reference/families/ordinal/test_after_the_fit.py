"""What is derived from a fit: errors far from an origin, tests between fits, and copies of clusters."""

import numpy as np
import pytest

import mle_reference as mle
from mle_reference.numerics.optimise import jacobian

CUBIC = "year + I(year^2) + I(year^3)"


@pytest.mark.parametrize(
    ("formula", "keywords", "origin"),
    [
        (f"y ~ {CUBIC} + (1 | g)", {}, 2019),
        ("y ~ x + (1 | g)", {"nominal": CUBIC}, 2019),
        ("y ~ x + year + (1 + year | g)", {}, 2019),
        ("y ~ x + (1 | g)", {"scale": "year"}, 2019),
        ("y ~ year + (1 | g)", {}, 1.7e9),
        ("y ~ x", {"nominal": "year"}, 1.7e9),
    ],
)
def test_errors_of_predictions_do_not_depend_on_the_origin(make, formula, keywords, origin):
    """Identity."""
    data = make(60, 9, slope_sd=0.8).assign(year=lambda d: np.clip(np.round(2 * d.x), -4, 4))
    data["x"] = data.w
    errors = []
    for shift in (0, origin):
        fit = mle.OrdinalMixed(formula, data.assign(year=data.year + shift), **keywords).fit()
        new = {"year": shift + np.array([-3.0, 0, 2]), "x": [0, 1, 1], "g": [1, 2, -1]}
        errors.append(fit.predict(new, interval=True)["se"])
    np.testing.assert_allclose(*errors, rtol=1e-4)


def test_the_jacobian_is_that_of_the_report(full_fit):
    """Numerical derivative, with nominal and scale effects and a correlation."""
    problem = full_fit.spec.problem()
    x = problem.coordinates(full_fit.params.to_numpy())
    np.testing.assert_allclose(problem.jacobian(x), jacobian(problem.report, x), atol=1e-8)


def test_a_slope_too_far_from_its_origin_is_named(make):
    """Behaviour."""
    with pytest.warns(mle.FitWarning, match="Centre that covariate"):
        mle.OrdinalMixed("y ~ x + (1 + x | g)", make(slope_sd=0.8).assign(x=lambda d: d.x + 1e9)).fit()


@pytest.mark.parametrize("rough", [{"nodes": 1}, {"nodes": 3, "adaptive": False}])
@pytest.mark.parametrize("smaller", ["y ~ x + (1 | g)", "y ~ x + w"])
@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
def test_a_rough_fit_is_not_tested_against_an_accurate_one(make, smaller, rough):
    """Identity: the statistic is that of two accurate fits."""
    data = make(150, 3, sd=2.5, cuts=[0.0])
    small, large = mle.OrdinalMixed(smaller, data).fit(), mle.OrdinalMixed("y ~ x + w + (1 | g)", data)
    expected, found = mle.lr_test(small, large.fit()), mle.lr_test(small, large.fit(**rough))
    assert found.statistic == pytest.approx(expected.statistic, abs=1e-6)
    assert "fitted again" in found.notes[0] and not expected.notes


def test_two_laplace_fits_are_tested_as_they_are(wine):
    """Identity."""
    fits = [mle.OrdinalMixed(f"rating ~ {terms} + (1 | judge)", wine).fit(nodes=1) for terms in ("1", "warm")]
    assert mle.lr_test(*fits).statistic == 2 * (fits[1].llf - fits[0].llf)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_an_offset_without_its_log_is_named(make, link):
    """Behaviour: as a warning or as an error, and never as a want of iterations."""
    data = make().assign(hours=np.random.default_rng(0).uniform(100, 5000, 320))
    with pytest.raises((mle.FitWarning, mle.InputError), match="lacks its log") as caught:
        mle.OrdinalMixed("y ~ x + offset(hours) + (1 | g)", data, link=link).fit(maxiter=20)
    assert "maxiter" not in str(caught.value)


@pytest.mark.parametrize("family", [mle.OrdinalMixed, mle.OrdinalGEE])
def test_copies_of_a_cluster_keep_their_covariates(make, family):
    """Identity: the label goes into the grouping column that is no covariate, and is refused where there is none."""
    data = make(20, 8).assign(n=lambda d: 1 + d.g % 3, w=lambda d: d.c % 2)

    def model(groups):
        if family is mle.OrdinalGEE:
            return family("y ~ x + w + c", data, groups=groups, group_weights="n")
        return family(f"y ~ x + w + c + (1 | {':'.join(groups)})", data, group_weights="n")

    fit = model(["g", "w"]).fit()
    table = fit.model.simulate(fit.params.to_numpy(), seed=1)
    assert table.w.tolist() == np.repeat(data.w, data.n).tolist()
    assert len(table.groupby(["g", "w"])) == 2 * (1 + np.arange(20) % 3).sum()
    assert mle.bootstrap(fit, 3, method="clusters", seed=1, progress=False).draws.notna().all(axis=None)
    data["n"] = 1 + data.c % 2
    with pytest.raises(mle.InputError, match="c is also a covariate"):
        model(["c"]).simulate(fit.params.to_numpy(), seed=1)
