"""Behaviour of the verdict, of estimates= and of the report."""

import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from support import case_model, table

import bayes_models as bm
import mle_reference as mle
from bayes_models.checking.scope import NOT_COMPARED, SHARED

pytestmark = pytest.mark.sampling

HOSTILE = ["<b>", "$5_^{", "a|b", "=1+1", "</td><script>document.title='run'</script>"]


@pytest.fixture(scope="module")
def model():
    return case_model("wine-no-groups")


def first_question(model, *fit, **options):
    return bm.crosscheck(model, *fit, draws=0, progress=False, **options)


def test_without_draws_only_the_mode_is_compared(model):
    check = first_question(model)
    assert (check.verdict, check.posterior) == ("agree", None)
    assert check.max_gap < 1e-3
    assert json.loads(json.dumps(check.to_dict(), allow_nan=False))["params"] == dict(check.fit.params)
    assert str(check).index("Verdict: agree") < 100


def test_rounded_estimates_agree_only_with_their_decimals(model):
    rounded = model.fit().params.round(1).to_dict()
    assert first_question(model, estimates=rounded, decimals=1).verdict == "agree"
    check = first_question(model, estimates=rounded)
    assert check.verdict == "disagree"
    assert "decimals=" in check.reason
    assert check.shortfall == pytest.approx(model.fit().llf - model.loglike(rounded), abs=1e-6)
    assert first_question(model, estimates=rounded | {"warm": 2.7}, decimals=1).verdict == "disagree"


def test_estimates_may_be_partial_or_impossible(model):
    check = first_question(model, estimates={"warm": 2.5031}, decimals=4)
    assert check.verdict == "agree"
    assert any("No estimate was given" in note for note in check.notes)
    assert "impossible" in first_question(model, estimates={"threshold[1|2]": 9}).reason


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimates": {"wram": 1}}, "Did you mean 'warm'"),
        ({"estimates": [1, 2]}, "by name"),
        ({"decimals": 2}, "needs them"),
        ({"priors": {"warm": "Normal(0)"}}, r"Normal\(mu, sigma\)"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_named(model, options, message):
    with pytest.raises(mle.InputError, match=message):
        first_question(model, **options)


def test_a_fit_of_another_model_is_refused(model):
    with pytest.raises(mle.InputError, match="another model"):
        first_question(model, case_model("wine-logit").fit())


def test_an_unfinished_search_is_inconclusive():
    model = case_model("wine-logit")
    with pytest.warns(mle.FitWarning):
        fit = model.fit(maxiter=1)
    check = first_question(model, fit)
    assert check.verdict == "inconclusive"
    assert "did not converge" in check.reason


def test_failed_chains_are_inconclusive(model):
    with pytest.warns(mle.FitWarning, match="bulk ESS"):
        check = bm.crosscheck(model, draws=20, seed=1, progress=False)
    assert check.verdict == "inconclusive"
    assert "chains failed" in check.reason


def test_a_skewed_posterior_and_a_strong_prior_are_findings():
    check = bm.crosscheck(case_model("wine-logit"), priors={"warm": "Normal(0, 0.5)"}, seed=1, progress=False)
    assert check.verdict == "agree"
    assert any(re.match(r"The posterior of warm .*moved by the priors", note) for note in check.notes)
    assert any(note.startswith("The posterior of sd[Intercept|judge] is skewed") for note in check.notes)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    data = table("wine")
    data["rating"], data["<i>$x^{$"] = np.array(HOSTILE)[data["rating"] - 1], data["warm"]
    data["judge"] = [f"$_{{<{judge}>$" for judge in data["judge"]]
    model = mle.OrdinalMixed("rating ~ `<i>$x^{$` + (1 | judge)", data, levels=HOSTILE)
    path = tmp_path_factory.mktemp("report") / "check.html"
    bm.crosscheck(model, draws=400, seed=77, progress=False).report(path)
    return path


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(source[source.index("<body") :])

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def assert_whole(source):
    found = Page(source)
    assert not found.tags & {"b", "i", "script", "link"}
    assert len(found.addresses) >= 6
    assert all(address.startswith("data:image/png;base64,") for address in found.addresses)
    assert all(label in found.text for label in HOSTILE)
    words = ("Verdict: agree", "Odds ratios", "Notes", "What was compared", NOT_COMPARED, "Plots", "Seed77", "nutpie")
    places = [found.text.index(word) for word in words]
    assert places == sorted(places)


def test_the_report_is_one_offline_file_in_which_labels_stay_text(page):
    assert_whole(page.read_text(encoding="utf-8"))


def test_the_manual_and_the_docstring_say_what_the_report_says_is_left_out():
    manual = (Path(__file__).parents[3] / "docs" / "crosscheck.md").read_text(encoding="utf-8")
    for text in (manual, bm.crosscheck.__doc__):
        assert SHARED in " ".join(text.split()) and NOT_COMPARED in " ".join(text.split())


@pytest.mark.slow
def test_the_report_in_a_browser(page, tmp_path):
    """Chromium loads every picture, and the page is no wider than a phone or a desk."""
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    frames = "".join(f'<iframe width="{width}" src="{page.as_uri()}"></iframe>' for width in (360, 1280))
    script = """onload = () => { document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")]
        .map(f => f.contentDocument).map(d => [d.documentElement.scrollWidth <= d.documentElement.clientWidth,
        [...d.images].every(i => i.naturalWidth > 0), d.title.startsWith("agree")])) }"""
    (tmp_path / "frames.html").write_text(f"<!doctype html><script>{script}</script>{frames}")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync allow-file-access-from-files dump-dom" + " no-sandbox" * (
        getattr(os, "geteuid", lambda: 1)() == 0
    )

    def shown(path):
        command = [
            browser,
            *(f"--{flag}" for flag in flags.split()),
            f"--user-data-dir={tmp_path / path.stem}",
            path.as_uri(),
        ]
        return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout

    assert "[[true,true,true],[true,true,true]]" in shown(tmp_path / "frames.html")
    assert_whole(shown(page))
