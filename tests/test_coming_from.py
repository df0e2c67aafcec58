"""Outside figures: what docs/coming-from.md says of R is so.

The figures were printed by R 4.2 with ordinal 2022.11.16, MASS, geepack 1.3.9, survey 4.1-1, emmeans and glmmTMB 1.1.5,
on the bundled tables. ``best`` is 1 where ``status`` is 3.
"""

import numpy as np
import pytest
from scipy import stats

import mle_reference as mle

WINE, HIV = mle.datasets.load("wine"), mle.datasets.load("hiv_aids")
VISITS = mle.datasets.load("respiratory").eval("best = 1 * (status == 3)").assign(one=1.0)
SLOPES = ["treated", "visit"]


def near(values, within=1e-4):
    return pytest.approx(values, abs=within)


def test_capitals_sort_first_where_r_takes_active_as_the_reference():
    data = WINE.assign(arm=np.resize(["placebo", "Treated", "active"], 72))
    assert mle.OrdinalMixed("rating ~ arm", data).param_names[-2:] == ("arm[T.active]", "arm[T.placebo]")


def test_nominal_effects_have_the_opposite_sign_of_clms():
    fit = mle.OrdinalMixed("rating ~ warm", WINE, nominal="contact").fit()
    assert (-fit.params.iloc[-4:]).tolist() == near([-1.6151, -1.5116, -1.6748, -1.0506])


def test_cloglog_is_clms_cloglog_and_clmms_loglog():
    assert mle.OrdinalMixed("rating ~ warm", WINE, link="cloglog").fit().params["warm"] == near(1.44096)
    mixed = mle.OrdinalMixed("rating ~ warm + (1 | judge)", WINE, link="cloglog").fit(nodes=1)
    assert mixed.params[["threshold[1|2]", "warm"]].tolist() == near([-2.21916, 1.67585], 1e-3)


def test_the_factor_for_clusters_gives_svyolrs_errors_from_the_likelihood_but_not_from_gee():
    svyolr, factor, formula = [0.303547, 0.063599], np.sqrt(111 / 110), "status ~ treated + visit"
    likelihood = mle.OrdinalMixed(formula, VISITS, groups="patient").fit(cov="robust")
    gee = mle.OrdinalGEE(formula, VISITS, groups="patient").fit(cov="robust")
    assert (factor * likelihood.bse[SLOPES]).tolist() == near(svyolr, 1e-5)
    assert factor * gee.bse["visit"] < 0.99 * svyolr[1]
    assert gee.params[SLOPES].tolist() == near([0.906025, -0.012419])  # polr's, where ordgee has 0.988 and -0.098


def test_exchangeable_gee_of_two_values_is_geeglms():
    model = mle.OrdinalGEE("best ~ treated + visit", VISITS, groups="patient", correlation="exchangeable")
    fit = model.fit(cov="robust")
    assert [*fit.params[SLOPES], *fit.bse[SLOPES]] == near([0.82324, 0.08319, 0.327568, 0.072355], 2e-4)


def test_svyglm_has_our_statistic_on_fewer_degrees_of_freedom():
    model = mle.Binomial("best ~ treated + visit", VISITS, groups="patient", sampling_weights="one")
    fit = model.fit(inference="asymptotic")
    statistic = fit.tvalues["treated"]
    assert 2 * stats.t.sf(statistic, 108) == near(0.01443208, 1e-6)
    assert 2 * stats.t.sf(statistic, 110) == near(fit.pvalues["treated"], 1e-9)


def test_type_three_tests_are_those_of_joint_tests():
    tests = mle.Binomial("best ~ treated * visit", VISITS).fit().wald_test_terms()
    assert tests["statistic"][[*SLOPES, "treated:visit"]].tolist() == near([15.746, 0.740, 0.209], 1e-3)


def test_influence_is_rs_refit_and_not_its_dfbeta():
    moved = mle.PoissonInverseGaussian("hiv ~ insured", HIV, tau=0).fit().influence(only=[1, 3])["hiv[insured]"]
    assert moved.tolist() == near([-0.00059745, 0.0051963], 1e-6)
    assert ([0.00087010, -0.0034091] / moved).tolist() == near([-1.456, -0.656], 1e-2)


def test_tau_is_one_over_glm_nbs_theta_and_a_hurdle_has_glmmtmbs_sign():
    assert mle.NegativeBinomial("hiv ~ insured", HIV).fit().params["tau"] == near(1.2932)
    hurdle = mle.NegativeBinomial("hiv ~ insured", HIV, tau=0, hurdle="1").fit()
    assert hurdle.params.tolist() == near([0.959752, -0.010953, 0.287682])
