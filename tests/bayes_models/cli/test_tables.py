"""Identities: the tables that follow a fit on the command line are those that Python gives."""

import numpy as np
import pytest

import mle_reference as mle

FORMULA = "status ~ C(visit) * treated + (1 | patient)"
FIT = ("fit", "ordinal", "respiratory.csv", FORMULA)


def column(ran, table, name):
    return [row[name] for row in ran.json[table]["rows"]]


def test_means_comparisons_effects_and_tests(cli):
    fit = mle.OrdinalMixed(FORMULA, mle.datasets.load("respiratory")).fit()
    asked = ("--means", "visit", "--pairwise", "visit", "--effects", "visit", "--terms", "--shares", "visit")
    settings = ("--by", "treated", "--on", "score", "--against", "1", "--adjust", "bonferroni", "--confidence", "0.9")
    ran = cli(*FIT, *asked, *settings, "--json")
    how = {"by": "treated", "scale": "score", "level": 0.9}
    expected = {
        ("means", "upper"): fit.means("visit", **how),
        ("pairwise", "p"): fit.pairwise("visit", against=1, adjust="bonferroni", **how),
        ("effects", "lower"): fit.marginal_effects("visit", **how),
        ("terms", "statistic"): fit.wald_test_terms(),
        ("shares", "expected"): fit.category_shares("visit"),
    }
    for (name, key), table in expected.items():
        np.testing.assert_allclose(column(ran, name, key), table[key], rtol=1e-9)
    assert ran.json["pairwise"]["rows"][0]["labels"] == {"treated": 0, "first": 2, "second": 1}


@pytest.mark.parametrize(
    "line",
    [
        ("gee", "respiratory.csv", "status ~ treated + visit", "--groups", "patient", "--means", "treated"),
        ("pig", "hiv_aids.csv", "hiv ~ insured", "--means", "insured", "--at", "insured=10,20"),
        ("eiv", "corn.csv", "corn_yield ~ nitrogen", "--error-var", "nitrogen=57", "--means", "nitrogen"),
    ],
    ids=lambda line: line[0],
)
def test_every_family_prints_and_exports_its_means(cli, line, tmp_path):
    more = ("--at", "nitrogen=60,80") * (line[0] == "eiv")
    ran = cli("fit", *line, *more, "--export", "means.csv")
    assert ran.status == 0 and "Marginal means" in ran.out
    assert len((tmp_path / "means.csv").read_text().splitlines()) == 3


@pytest.mark.sampling
def test_a_check_gives_the_posteriors_comparisons(cli):
    line = ("ordinal", "wine.csv", "rating ~ warm + contact", "--pairwise", "warm", "--draws", "300", "--seed", "1")
    assert column(cli("check", *line, "--json"), "pairwise", "p_negative")[0] > 0.99


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (("--by", "treated"), "--by needs"),
        (("--means", "visit", "--at", "visit=9"), "9"),
        (("--means", "vist"), "visit"),
    ],
)
def test_refusals(cli, more, message):
    ran = cli(*FIT, *more)
    assert ran.status == 2 and message in ran.err


def test_slopes_are_split_by_a_column_outside_the_formula(cli):
    data = mle.datasets.load("respiratory")
    fit = mle.OrdinalMixed("status ~ visit + I(visit^2)", data).fit()
    asked = ("--effects", "visit", "--by", "treated", "--on", "link", "--shares", "treated", "--json")
    ran = cli("fit", "ordinal", "respiratory.csv", fit.model.formula, *asked)
    slopes = fit.marginal_effects("visit", by=data["treated"], scale="latent")
    np.testing.assert_allclose(column(ran, "effects", "se"), slopes["se"], rtol=1e-9)
    np.testing.assert_allclose(column(ran, "shares", "observed"), fit.category_shares(data["treated"])["observed"])
