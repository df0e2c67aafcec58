from pathlib import Path

import pytest

import mle_reference as mle

HIV = ("pig", "hiv_aids.csv", "hiv + aids ~ insured")
SHORT = ("--runs", "10", "--seed", "3", "--workers", "1", "--json")


def test_bootstrap_is_the_librarys(cli):
    """Identity: the same seed gives the same table."""
    ran = cli("bootstrap", *HIV, *SHORT, "--resample", "rows", "--interval", "basic", "--confidence", "0.8")
    fit = mle.PoissonInverseGaussian(HIV[2], mle.datasets.load("hiv_aids")).fit()
    expected = mle.bootstrap(fit, 10, method="rows", seed=3, workers=1).table(method="basic", level=0.8)
    assert ran.status == 0
    assert ran.json["table"]["tau"] == pytest.approx(expected.loc["tau"].to_dict())


@pytest.mark.parametrize("null", ["tau", "hiv + aids ~ 1"])
def test_bootstrap_tests_use_the_larger_models_rows(cli, null):
    """Behaviour: a hole in a covariate of the larger model alone does not stop the test."""
    data = mle.datasets.load("hiv_aids")
    data.assign(insured=data["insured"].mask(data.index == 3)).to_csv("hiv_aids.csv", index=False)
    record = cli("bootstrap", *HIV, *SHORT, "--null", null).json
    assert (record["nobs"], sum(record["counts"].values())) == (34, 10)
    assert 1 / 11 <= record["pvalue"] <= 1


def test_calibrate(cli):
    """Behaviour: the chosen intervals, parameters and true values, with a plot and a table."""
    choices = ("--intervals", "wald", "--only", "hiv[insured]", "--params", "hiv[insured]=0")
    ran = cli("calibrate", *HIV, *SHORT, *choices, "--plot", "coverage.png", "--export", "coverage.tex")
    assert (ran.status, ran.json["table"]["wald"]["hiv[insured]"]["truth"]) == (0, 0)
    assert Path("coverage.png").read_bytes().startswith(b"\x89PNG")
    assert r"wald & hiv{[}insured{]}" in Path("coverage.tex").read_text()


@pytest.mark.sampling
def test_too_short_an_sbc_is_no_pass(cli):
    """Behaviour: it runs, and exits with 1."""
    ran = cli("sbc", *HIV[:2], "hiv ~ 1", "--runs", "2", "--seed", "1", "--prior", "hiv=Normal(1, 0.3)", "--json")
    assert (ran.status, ran.json["verdict"], ran.json["counts"]["failed"]) == (1, "inconclusive", 0)


def test_power_from_a_planned_table_is_the_librarys(cli):
    """Identity: the same seed gives the same table."""
    table, formula = mle.layouts.cluster_randomised(8, 10, dropout=0.2), "y ~ arm + (1 | cluster)"
    table.to_csv("planned.csv", index=False)
    figures = ("--control-shares", "0.3,0.4,0.3", "--effect", "arm=1.5", "--icc", "0.05", "--size", "cluster=6,16")
    ran = cli("power", "ordinal", "planned.csv", formula, "--test", "arm", *figures, *SHORT, "--target", "0.7")
    plan = mle.plan("ordinal", formula, table, shares=[0.3, 0.4, 0.3], effect={"arm": 1.5}, icc=0.05)
    expected = mle.power(plan, "arm", size={"cluster": [6, 16]}, replicates=10, seed=3, workers=1, progress=False)
    assert (ran.status, ran.json["table"]) == (0, expected.to_dict()["table"])
    assert ran.json["needed"] == expected.needed(0.7)


def test_power_from_a_pilot(cli):
    choices = ("--test", "warm", "--params", "warm=3", "--size", "rows=100", "--plot", "power.png", "--export", "p.md")
    ran = cli("power", "ordinal", "wine.csv", "rating ~ warm", *choices, *SHORT)
    assert (ran.status, ran.json["table"][0]["power"]) == (0, 1)
    assert Path("power.png").read_bytes().startswith(b"\x89PNG") and "mc_error" in Path("p.md").read_text()
