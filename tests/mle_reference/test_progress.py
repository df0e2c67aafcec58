"""A call shows itself once it proves long. The tests wait for the display, and time nothing."""

import time

import pytest

import mle_reference as mle
from mle_reference import progress


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.delenv(progress.SWITCH)
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)


def until_due():
    while progress._CLOCK.waiting:
        time.sleep(0.005)
    time.sleep(0.05)


def test_a_long_call_shows_its_title_and_its_outer_count(capsys):
    with progress.watched("Outer"):
        for _ in progress.counting(range(3)):
            with progress.watched("Inner"):
                list(progress.counting(range(7)))
            until_due()
    shown = capsys.readouterr()
    assert shown.err.startswith("Outer...\n") and "Outer: 2 of 3" in shown.err
    assert "Inner" not in shown.err and "of 7" not in shown.err and not shown.out


def test_a_method_of_a_result_is_watched(capsys, monkeypatch):
    fit = mle.OrdinalMixed("rating ~ warm", mle.datasets.load("wine")).fit()
    predictor = fit.spec.predictor
    monkeypatch.setattr(fit.spec, "predictor", lambda rows: until_due() or predictor(rows))
    fit.predict()
    assert "Working out predict..." in capsys.readouterr().err


def test_what_is_short_or_switched_off_shows_nothing(capsys, monkeypatch):
    with progress.stage("Hidden", shown=False), progress.watched("Within"):
        until_due()
    monkeypatch.setenv(progress.SWITCH, "0")
    with progress.watched("Switched off"):
        until_due()
    monkeypatch.delenv(progress.SWITCH)
    monkeypatch.setattr(progress, "_PATIENCE", 3.0)
    with progress.watched("Short"):
        pass
    assert not capsys.readouterr().err and not progress._CLOCK.waiting
