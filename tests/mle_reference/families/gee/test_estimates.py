"""The estimates and covariances against outside figures, other programs and the formulas."""

import numpy as np
import pytest
from gee_cases import LINKS, STRUCTURES, awkward, awkward_model, clustered, respiratory, same, textbook
from support import assert_matches, case_model, cases, table

import mle_reference as mle
from mle_reference.families.gee.arrays import Panel
from mle_reference.families.gee.equations import independence
from mle_reference.numerics.optimise import jacobian


@pytest.mark.parametrize("case", cases("gee", "local-odds", "survey"))
def test_reference_cases(case):
    """Outside figure."""
    fit = case_model(case).fit(**case["fit"])
    assert fit.converged and np.isnan(fit.llf)
    assert_matches(fit, case)


@pytest.mark.parametrize("link", LINKS)
def test_independence_is_maximum_likelihood(link):
    """Identity: with OrdinalMixed and no random term."""
    fit = respiratory(correlation="independent", link=link).fit()
    other = mle.OrdinalMixed("status ~ treated + visit", table("respiratory"), link=link).fit()
    np.testing.assert_allclose(fit.params, other.params, atol=1e-6)
    assert fit.qic - 2 * fit.cic == pytest.approx(-2 * other.llf)


@pytest.mark.parametrize("structure", ["independent", "exchangeable"])
def test_two_categories_match_statsmodels(structure):
    """Outside figure. statsmodels divides its correlation by a Pearson scale, so it is given ours to match exactly."""
    import statsmodels.api as sm

    data = table("respiratory").assign(good=lambda d: (d["status"] == 3) * 1)
    fit = respiratory(data, "good ~ treated + visit", correlation=structure).fit(cov="robust")
    exog, signs = sm.add_constant(data[["treated", "visit"]]), [-1, 1, 1]

    def peer(update, **how):
        working = sm.cov_struct.Exchangeable()
        working.dep_params = fit.working_correlation().iloc[0, 1]
        model = sm.GEE(data["good"], exog, data["patient"], None, sm.families.Binomial(), working, update_dep=update)
        return model.fit(ctol=1e-10, **how)

    np.testing.assert_allclose(fit.params * signs, peer(False).params, atol=1e-6)
    np.testing.assert_allclose(fit.bse, peer(False).bse, atol=1e-6)
    corrected = fit.model.fit(cov="mancl-derouen").bse
    np.testing.assert_allclose(corrected, peer(False, cov_type="bias_reduced").bse, atol=1e-6)
    if structure == "exchangeable":
        np.testing.assert_allclose(fit.params * signs, peer(True).params, atol=1e-3)


@pytest.mark.parametrize(("structure", "link"), [*zip(STRUCTURES, LINKS, strict=True), ("ar1", "logit")])
@pytest.mark.parametrize("slope", [0.3, 1.3])
@pytest.mark.filterwarnings("ignore:.*that it was estimated")
def test_against_explicit_matrices(structure, link, slope):
    """Identity: the root, the repair and all four covariances, with weights, an offset and missing visits."""
    model = awkward_model(awkward(clusters=40, slope=slope), correlation=structure, link=link)
    fit = model.fit(tol=1e-9)
    step, covariances, repaired = textbook(fit)
    assert np.abs(step).max() < 1e-6
    assert repaired == fit.details["repaired_clusters"]
    assert any("repaired in" in note for note in fit.notes) == bool(repaired)
    for kind, expected in covariances.items():
        np.testing.assert_allclose(model.fit(cov=kind, tol=1e-9).cov_params(), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("link", LINKS)
def test_score_and_information(link):
    """Numerical derivative of the independence log-likelihood."""
    panel = Panel.of(awkward_model(link=link).spec.arrays)
    x = np.array([-0.8, 0.1, 0.9, 0.4, -0.2])
    at = independence(panel, x, expected=False)
    np.testing.assert_allclose(at.total, jacobian(lambda x: np.array(independence(panel, x).value), x), rtol=1e-6)
    np.testing.assert_allclose(at.information, -jacobian(lambda x: independence(panel, x).total, x), atol=1e-5)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.filterwarnings("ignore:.*that it was estimated")
def test_cluster_weights_are_repeats(structure):
    """Identity."""
    model = awkward_model(correlation=structure)
    weighted, repeated = (m.fit(cov="kauermann-carroll") for m in (model, model.with_data(model.spec.unweighted())))
    same(weighted, repeated)
    np.testing.assert_allclose(weighted.table()["df"], repeated.table()["df"], rtol=1e-5)
    assert (weighted.nobs, weighted.df_inference) == (repeated.nobs, repeated.df_inference)
    assert (weighted.qic, weighted.hit_rate) == pytest.approx((repeated.qic, repeated.hit_rate))


def test_scale_weights_divide_the_variance():
    """Identity: a constant weight of 4 halves the model-based errors and leaves the robust ones."""
    plain = respiratory(correlation="independent").fit().standard_errors()
    scaled = respiratory(table("respiratory").assign(s=4), correlation="independent", scale_weights="s").fit()
    np.testing.assert_allclose(scaled.standard_errors(), plain * [1, 0.5, 2], rtol=1e-6)


@pytest.mark.parametrize("link", LINKS)
def test_pearson_dispersion_scales_only_the_model_based_covariance(link):
    """Identity."""
    model = respiratory(link=link)
    plain, scaled = model.fit(), model.fit(dispersion="pearson")
    expected = plain.predict().to_numpy()
    seen = model.data["status"].to_numpy()[:, None] == [1, 2, 3]
    assert scaled.dispersion == pytest.approx(((seen - expected) ** 2 / expected).sum() / (444 * 2 - 4))
    same(plain, scaled, 1e-12)
    ratio = model.fit(cov="model", dispersion="pearson").bse / model.fit(cov="model").bse
    np.testing.assert_allclose(ratio, np.sqrt(scaled.dispersion))


def test_fixed_matrices():
    """Identity: each form of a fixed matrix repeats the fit that it describes."""
    estimated = respiratory().fit(tol=1e-9)
    whole = estimated.working_correlation()
    same(respiratory(correlation=whole).fit(), estimated)
    same(respiratory(correlation=whole.iloc[:2, 2:4].to_numpy()).fit(), estimated)
    for size in (4, 8):
        same(respiratory(correlation=np.eye(size)).fit(), respiratory(correlation="independent").fit())
    times = 0.4 ** np.abs(np.subtract.outer(range(4), range(4)))
    by_times = respiratory(correlation=times).fit(tol=1e-9)
    matrix = by_times.working_correlation()
    np.testing.assert_allclose(matrix, np.kron(times, matrix.iloc[:2, :2]))
    again = respiratory(correlation=matrix).fit()
    same(again, by_times)
    assert np.abs(textbook(again)[0]).max() < 1e-6


def test_how_often_the_correlation_is_updated():
    """Identity: any schedule reaches one root, and with no update the blocks are those of the independent fit."""
    model = awkward_model()
    same(model.fit(update_every=3), model.fit())
    once = model.fit(update_every=0)
    with pytest.warns(mle.FitWarning, match="did not converge.*independent"):
        first = model.fit(maxiter=0)
    assert once.converged and not first.converged
    np.testing.assert_allclose(once.details["between"], first.details["between"])
    assert not np.allclose(once.details["between"], model.fit().details["between"], atol=1e-5)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_structures_converge_on_real_data(structure):
    """Behaviour. On the arthritis trial every estimated correlation needs the repair, and independence never does."""
    assert respiratory(correlation=structure).fit().converged
    formula = "y ~ C(time) + C(trt) + C(baseline)"
    fit = mle.OrdinalGEE(formula, table("arthritis"), groups="id", time="time", correlation=structure).fit()
    assert fit.converged
    assert bool(fit.details["repaired_clusters"]) == (structure != "independent")


def test_few_pairs_leave_out_the_correction():
    """Identity, with the note."""
    fit = mle.OrdinalGEE(
        "y ~ x", clustered(1, [1] * 60 + [2] * 7, slope=0.3), groups="g", correlation="exchangeable"
    ).fit(tol=1e-9)
    assert any("only 7 pairs" in note for note in fit.notes)
    assert np.abs(textbook(fit)[0]).max() < 1e-6


def test_threads_change_nothing(monkeypatch):
    """Identity, to the last bit, on a table large enough to be split."""
    model, fits = (
        mle.OrdinalGEE("y ~ x + z", clustered(1, [10] * 2_000, slope=2.5), groups="g", correlation="exchangeable"),
        [],
    )
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        fits.append(model.fit())
    same(*fits, atol=0)
