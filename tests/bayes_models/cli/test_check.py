import json
from pathlib import Path

import pytest

import bayes_models as bm
import mle_reference as mle

pytestmark = pytest.mark.sampling

CORN = ("eiv", "corn.csv", "corn_yield ~ nitrogen", "--error-var", "nitrogen=57")
HIV = ("pig", "hiv_aids.csv", "hiv ~ insured")


@pytest.mark.slow
def test_the_demo_agrees(cli):
    """Behaviour: the first command that a newcomer types shows its own command line and the verdict."""
    ran = cli("demo")
    assert ran.status == 0
    assert "$ bayes-models check ordinal wine.csv" in ran.out
    assert "Verdict: agree" in ran.out


@pytest.mark.parametrize("family", ["ordinal", "gee", "pig", "negbin", "eiv"])
def test_each_demos_mode_agrees(cli, family):
    """Identity: the two engines meet, and standard output is JSON alone."""
    ran = cli("demo", family, "--draws", "0", "--json")
    assert (ran.status, ran.json["verdict"], ran.json["family"]) == (0, "agree", family)
    assert {"params", "bse", "llf", "nobs", "notes"} <= set(ran.json)


def test_estimates_from_options_and_files(cli):
    """Behaviour: rounded numbers agree in each way of giving them, and a wrong one exits with 1."""
    exact = cli("fit", *CORN, "--json", "--export", "table.csv", "--save", "fit.json").json["params"]
    rounded = {name: round(value, 2) for name, value in exact.items()}
    Path("paper.json").write_text(json.dumps(rounded))
    for given in (",".join(f"{k}={v}" for k, v in rounded.items()), "paper.json", "table.csv", "fit.json"):
        assert cli("check", *CORN, "--draws", "0", "--estimates", given, "--decimals", "2").status == 0
    ran = cli("check", *CORN, "--draws", "0", "--json", "--estimates", json.dumps(rounded | {"nitrogen": 0.344}))
    assert (ran.status, ran.json["verdict"]) == (1, "disagree")


def test_standard_errors_from_options_and_files(cli):
    """Behaviour: the right ones agree in each way of giving them, and a wrong one decides its part."""
    ran = cli("fit", *CORN, "--json", "--export", "table.csv", "--save", "fit.json")
    Path("printed.json").write_text(ran.out)
    check, se = ("check", *CORN, "--draws", "0", "--json", "--standard-errors"), ran.json["bse"]["nitrogen"]
    for given in (f"nitrogen={se}", "printed.json", "table.csv", "fit.json"):
        ran = cli(*check, given)
        assert ran.status == 0 and ran.json["table"]["nitrogen"]["given_se"] == pytest.approx(se, rel=1e-3)
    ran = cli(*check, f"nitrogen={1.02 * se}")
    assert (ran.status, ran.json["parts"]["standard errors"]["result"]) == (1, "disagree")
    Path("bare.csv").write_text("name,estimate\nnitrogen,0.42\n")
    assert "a column 'se'" in cli(*check, "bare.csv").err


def test_priors_and_files(cli):
    """Behaviour: the prior reaches the sampler, and the report, the fit and the draws are written."""
    files = ("--report", "check.html", "--save", "fit.json", "--save-posterior", "draws.nc", "--export", "t.md")
    ran = cli("check", *HIV, "--seed", "1", "--prior", "hiv[insured]=Normal(0, 0.001)", "--json", *files)
    assert (ran.status, ran.json["priors"]["hiv[insured]"]) == (0, "Normal(0, 0.001)")
    assert bm.load("draws.nc").table().loc["hiv[insured]", "sd"] < 0.0012
    assert mle.load("fit.json").llf == ran.json["llf"]
    page = Path("check.html").read_text("utf-8")
    assert "Verdict: agree" in page
    assert {"estimates", "design", "intervals", "posterior summaries"} <= set(ran.json["parts"])
    assert all(f">{part}</th>" in page for part in ran.json["parts"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--prior", "taw=Normal(0, 1)"], "Did you mean 'tau'"),
        (["--prior", "tau=open('x')"], "no distribution"),
        (["--draws", "-1"], "draws"),
        (["--seed", "-1"], "seed"),
    ],
)
def test_unusable_input_exits_with_2(cli, words, message):
    """Behaviour: a message, and nothing on standard output."""
    ran = cli("check", *HIV, *words)
    assert (ran.status, ran.out) == (2, "")
    assert message in ran.err
