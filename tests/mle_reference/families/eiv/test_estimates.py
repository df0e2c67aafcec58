"""The estimates and their covariances, against outside figures and independent calculations."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from eiv_cases import COVARIANCE, WAYS, corn, model_of, simulated
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support import assert_matches, case_model, cases

import mle_reference as mle
from mle_reference.numerics.optimise import jacobian

every_way = pytest.mark.parametrize("way", WAYS)


@pytest.mark.parametrize("case", cases("eiv"))
def test_reference_cases(case):
    """Outside figure."""
    assert_matches(case_model(case).fit(**case["fit"]), case)


@every_way
def test_maximum_and_information(way):
    """Numerical derivative: of the row-by-row log-likelihood, which shares no code with the search's."""
    model = model_of(way)
    fit = model.fit(ddof=0, cov="normal")
    estimate, se = fit.params.to_numpy(), fit.bse.to_numpy()
    assert fit.converged
    assert model.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-8)

    def score(steps):
        return jacobian(lambda s: np.array(model.loglike(estimate + s * se)), steps, 1e-3)

    assert np.abs(score(0 * se)).max() < 1e-4
    assert_allclose(np.linalg.inv(-jacobian(score, 0 * se, 1e-3)), fit.cov_params() / np.outer(se, se), atol=1e-3)


@pytest.mark.parametrize("way", [way for way in WAYS if "reliability" not in way])
def test_sandwich(way):
    """Numerical derivative: the rows' scores between two inverse informations."""
    model = model_of(way)
    plain, robust = model.fit(ddof=0, cov="normal"), model.fit(ddof=0, cov="robust")
    rows = model.spec.pointwise("row").function
    scores = jacobian(lambda p: rows(p, {}), plain.params.to_numpy(), 1e-4 * plain.bse.to_numpy())
    influence = scores @ plain.cov_params().to_numpy()
    assert_allclose(robust.bse, np.linalg.norm(influence, axis=0), rtol=1e-5)


@pytest.mark.parametrize("ddof", [0, 1])
def test_reliability_sandwich(ddof):
    """Identity: each row's score gains (1 − reliability)(x − x̄)²β, also beside a correlated exact covariate."""
    table = simulated()
    fit = model_of("reliability", table).fit(ddof=ddof, cov="robust")
    design = np.column_stack([np.ones(len(table)), table[["w", "x", "t"]]])
    lost = np.array([0, 0, 0.2, 0.15]) * (design - design.mean(axis=0)) ** 2
    bread = np.linalg.inv(design.T @ design - np.diag(lost.sum(axis=0)))
    beta = bread @ design.T @ table.y2
    scores = design * (table.y2.to_numpy() - design @ beta)[:, None] + lost * beta
    assert_allclose(fit.params[:4], beta)
    assert_allclose(fit.cov_params().iloc[:4, :4], bread @ scores.T @ scores @ bread, rtol=1e-6)


def test_fullers_formulas():
    """Identity: the moment estimator and its covariance, with correlated errors and an exact covariate."""
    table, names = simulated(40), ["x", "w", "t"]
    fit, n = model_of("error_cov", table).fit(), 40
    errors = COVARIANCE.reindex(index=["y2", *names], columns=["y2", *names]).fillna(0).to_numpy()
    moments, mean = table[["y2", *names]].cov().to_numpy(), table[names].mean().to_numpy()
    inverse = np.linalg.inv(moments[1:, 1:] - errors[1:, 1:])
    beta = inverse @ (moments[1:, 0] - errors[1:, 0])
    s, c = (table.y2 - table[names] @ beta).var(ddof=4), errors[1:, 0] - errors[1:, 1:] @ beta
    covariance = inverse @ (moments[1:, 1:] * s + np.outer(c, c)) @ inverse / (n - 1)
    assert_allclose(fit.params[names], beta)
    assert_allclose(fit.cov_params().loc[names, names], covariance, rtol=1e-7)
    assert fit.bse["Intercept"] ** 2 == pytest.approx(s / n + mean @ covariance @ mean)


@pytest.mark.filterwarnings("ignore:The scatter about the line is uneven")  # where the intercept is wrongly left out
def test_no_error_is_least_squares():
    """Identity: with statsmodels' fit, which `naive` must equal too."""
    table = simulated().assign(shift=lambda t: 0.1 * t.z3)
    for formula in ("x + w * group", "0 + x + w", "0 + group + x"):
        ols = smf.ols(f"I(y - shift) ~ {formula}", table).fit()
        fit = mle.ErrorsInVariables(f"y ~ {formula} + offset(shift)", table, error_var={"x": 0}).fit()
        naive = fit.naive().loc[ols.params.index]
        assert_allclose(naive[["estimate", "se", "lower", "upper"]], np.c_[ols.params, ols.bse, ols.conf_int()])
        assert_allclose(fit.params[ols.params.index], ols.params, rtol=1e-6)
        if formula != "0 + x + w":
            assert_allclose(fit.bse[ols.params.index], ols.bse)


def test_instruments_are_liml():
    """Identity: one instrument gives the ratio of covariances, and several the k-class estimator at LIML's root."""
    table = simulated()
    one = mle.ErrorsInVariables("y ~ x", table, instruments={"x": "z1"}).fit()
    assert one.params["x"] == pytest.approx(table.y.cov(table.z1) / table.x.cov(table.z1))

    def rest(names):
        design = np.column_stack([np.ones(len(table)), table[names]])
        values = table[["y2", "x", "t"]].to_numpy()
        left = values - design @ np.linalg.lstsq(design, values)[0]
        return left.T @ left

    short, long = rest(["w"]), rest(["w", "z1", "z2", "z3"])
    root = linalg.eigvalsh(short, long)[0]
    matrix = short - root * long
    for ddof in (0, 1):
        fit = model_of("instruments", table).fit(ddof=ddof)
        assert_allclose(fit.params[["x", "t"]], np.linalg.solve(matrix[1:, 1:], matrix[1:, 0]))
    assert fit.analysis().instruments.iloc[-1, 0] == pytest.approx(len(table) * np.log(root))


def test_replicates_carry_their_uncertainty():
    """Identity: the estimate is that of the mean reading with the pooled variance known, whose error is smaller."""
    table = simulated().assign(r=lambda t: (t.x1 + t.x2) / 2)
    variance = ((table.x1 - table.x2) ** 2).mean() / 2
    fit = model_of("replicates", table).fit(ddof=0)
    known = mle.ErrorsInVariables("y ~ r + w", table, error_var={"r": variance / 2}).fit(ddof=0)
    assert fit.params["error_var[r]"] == pytest.approx(variance)
    assert_allclose(fit.params[known.params.index], known.params)
    assert fit.bse["r"] > 1.001 * known.bse["r"]


def test_replicates_likelihood():
    """Identity: the joint normal density of y and whichever readings a row has."""
    table = simulated(30)
    model = mle.ErrorsInVariables("y ~ r", table, replicates={"r": ["x1", "x2", "x3"]})
    loading = np.array([0.7, 1, 1, 1])
    mean, cov = 5 * loading + [1, 0, 0, 0], 2 * np.outer(loading, loading) + np.diag([0.9, 0.4, 0.4, 0.4])
    rows = table[["y", "x1", "x2", "x3"]].to_numpy()
    expected = sum(
        stats.multivariate_normal.logpdf(row[seen], mean[seen], cov[np.ix_(seen, seen)])
        for row, seen in zip(rows, ~np.isnan(rows), strict=True)
    )
    assert model.loglike([1, 0.7, 5, 2, 0.4, 0.9]) == pytest.approx(expected)


def test_equal_row_errors_are_a_known_variance():
    """Identity: the search over rows finds the closed form."""
    table = mle.datasets.load("corn").assign(sd=np.sqrt(57))
    fit = mle.ErrorsInVariables("corn_yield ~ nitrogen", table, error_sd={"nitrogen": "sd"}).fit()
    assert fit.options["ddof"] == 0
    assert any("ddof is 0" in note and "the same error" in note for note in fit.notes)
    assert not any("differs" in note for note in fit.notes)
    assert_allclose(fit.table(), corn().fit(ddof=0).table(), rtol=1e-5, atol=1e-6)


@every_way
def test_units_origins_and_order(way):
    """Identity: other units, a far origin and shuffled rows give the same fit."""
    table = simulated()
    moved = table.sample(frac=1, random_state=1)
    shift = 0 if way == "no intercept" else 2020
    moved["w"] = 1e6 * (moved.w + shift)
    moved[["x", "x1", "x2", "x3", "xh", "y", "y2", "yh", "z1"]] += 1e3 * shift
    fit, other = model_of(way, table).fit(), model_of(way, moved).fit()
    assert other.llf == pytest.approx(fit.llf, abs=1e-5)
    kept = [name for name in fit.params.index if name != "Intercept" and not name.endswith(("[x]", "[xh]", "[r]"))]
    assert_allclose(other.tvalues[kept], fit.tvalues[kept], rtol=1e-5, atol=1e-5)
    assert_allclose(other.residuals().sort_index(), fit.residuals(), atol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_of_the_mismeasured(unit):
    """Identity."""
    table = mle.datasets.load("corn").assign(nitrogen=lambda t: t.nitrogen * unit)
    fit = mle.ErrorsInVariables("corn_yield ~ nitrogen", table, error_var={"nitrogen": 57 * unit**2}).fit()
    plain = corn().fit()
    assert_allclose(fit.tvalues, plain.tvalues)
    for method in ("fieller", "profile"):
        ends = [each.conf_int(method=method, names="nitrogen") for each in (fit, plain)]
        assert_allclose(ends[0] * unit, ends[1], rtol=1e-4)


def test_a_nearly_perfect_line():
    """Identity: Deming's slope and its variance keep their digits when the errors are 1e-5 of the spread."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=50)
    table = pd.DataFrame({"x": u + rng.normal(0, 1e-5, 50), "y": 2 * u + rng.normal(0, 1e-5, 50)})
    fit = mle.ErrorsInVariables("y ~ x", table, variance_ratio=1).fit(cov="normal")
    assert fit.converged
    assert fit.bse["x"] == pytest.approx(fit.naive().se["x"] * np.sqrt(48 / 49), rel=1e-3)


@every_way
def test_simulation_recovers_the_parameters(way):
    """Behaviour: exact covariates and missing readings stay, and the refit is within four standard errors."""
    model = model_of(way, simulated(4_000))
    truth = model.fit(ddof=0).params
    table = model.simulate(truth, seed=1)
    fixed = [name for name in ("w", "group", "z1", "x_se") if name in table]
    assert table[fixed].equals(model.data[fixed])
    assert table.isna().equals(model.data.isna())
    assert table.equals(model.simulate(truth, seed=1))
    again = model.with_data(table).fit(ddof=0)
    assert ((again.params - truth).abs() / again.bse).max() < 4


@every_way
def test_saving_and_pickling(way, tmp_path):
    """Identity."""
    fit = model_of(way).fit(cov="robust")
    fit.save(tmp_path / "fit.json")
    for copy in (mle.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.summary() == fit.summary()
        assert repr(copy.analysis()) == repr(fit.analysis())
        assert_allclose(copy.predict(), fit.predict())


@pytest.mark.parametrize("way", ["error_sd", "instrument and reliability", "no intercept"])
def test_far_starts_and_strict_numpy(way):
    """Behaviour."""
    model = model_of(way)
    with np.errstate(all="raise"):
        fit = model.fit(start={model.spec.arrays.columns[0]: -40, "residual_var": 500})
    assert_allclose(fit.params, model.fit().params, atol=1e-5)


def test_an_unfinished_search_says_so():
    """Behaviour."""
    with pytest.warns(mle.FitWarning, match="did not converge"):
        assert not model_of("error_sd").fit(maxiter=0).converged


@pytest.mark.slow
@pytest.mark.parametrize("way", ["error_var", "replicates"])
def test_coverage(way):
    """Behaviour: Fieller's interval covers the slope, within three binomial standard errors."""
    model = model_of(way, simulated(150))
    truth, name, hits = model.fit(ddof=0).params, model.spec.arrays.columns[0], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)
        for seed in range(200):
            ends = model.with_data(model.simulate(truth, seed=seed)).fit().conf_int(method="fieller", names=name)
            hits.append(ends.lower.iloc[0] < truth[name] < ends.upper.iloc[0])
    assert abs(np.mean(hits) - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 200)


@pytest.mark.parametrize("way", ["error_var", "reliability", "unequal replicates", "instrument"])
def test_derived_errors_ignore_the_origin(way):
    """Identity: a cubic in the year, or 1.7e9 added to x, gives the standard errors of the centred model."""
    formula, stated = WAYS[way]
    table = simulated().assign(year=np.arange(300) % 9 - 4)
    far = table.assign(**{name: table[name] + 1.7e9 for name in ("x", "x1", "x2", "x3")})
    centred, *others = (
        mle.ErrorsInVariables(f"{formula} + year + I(year^2) + I(year^3)", rows, **stated).fit()
        for rows in (table, table.assign(year=table.year + 2019), far)
    )
    for other in others:
        for x in ("true", "measured"):
            assert_allclose(other.predict(x=x, interval=True).se, centred.predict(x=x, interval=True).se, rtol=1e-4)


@every_way
def test_asymptotic_coefficients_use_t_and_variances_have_no_test(way):
    """Identity."""
    model = model_of(way, simulated(60, seed=1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)
        table = model.fit(inference="asymptotic").table()
    lines = table.loc[list(model.spec.design.names)]
    distribution = stats.t(60 - len(lines))
    assert_allclose(lines.upper - lines.estimate, distribution.ppf(0.975) * lines.se)
    assert_allclose(lines.p, 2 * distribution.sf(abs(lines.t)))
    assert table.p[table.index.str.contains("var")].isna().all()
