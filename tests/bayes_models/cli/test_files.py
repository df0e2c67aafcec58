"""A command loses neither its inputs nor its work."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import mle_reference as mle

WINE = ("ordinal", "wine.csv", "rating ~ warm")


@pytest.mark.parametrize(
    ("command", "flag"),
    [("check", "--estimates"), ("check", "--standard-errors"), ("calibrate", "--params"), ("fit", "--start")],
)
def test_no_input_is_overwritten(cli, command, flag):
    """Behaviour: under any of its names."""
    Path("a.csv").write_text("name,estimate,se\nwarm,2,1\n")
    os.link("a.csv", "b.csv")
    for target in ("./a.csv", "b.csv"):
        ran = cli(command, *WINE, flag, "a.csv", "--export", target)
        assert ran.status == 2 and f"overwrite the file of {flag}" in ran.err
    assert Path("a.csv").read_text() == "name,estimate,se\nwarm,2,1\n"


def test_too_many_fits_are_refused_before_the_first(cli, monkeypatch):
    pd.DataFrame({"y": np.arange(5010) % 3, "x": np.arange(5010) % 7}).to_csv("long.csv", index=False)
    monkeypatch.setattr("bayes_models.cli.loading.Job.fit", pytest.fail)
    ran = cli("fit", "ordinal", "long.csv", "y ~ x", "--influence", "--save", "fit.json")
    assert ran.status == 2 and "5,010 fits" in ran.err


def test_a_refused_table_does_not_lose_the_fit(cli):
    """Behaviour: and the file's own row numbers are kept on request."""
    assert cli("fit", *WINE, "--means", "nothing", "--save", "fit.json").status == 2
    assert mle.load("fit.json").model.data.index[0] == 0
    assert cli("fit", *WINE, "--save", "fit.json", "--keep-labels").status == 0
    assert mle.load("fit.json").model.data.index[0] == 2


def test_a_stored_weight_warns_unless_it_is_given(cli):
    pyreadstat.write_sav(pd.DataFrame({"y": [1.0, 2, 3, 1, 2, 3], "W": [2.0, 1, 3, 1, 1, 2]}), "a.sav")
    raw = Path("a.sav").read_bytes()
    Path("a.sav").write_bytes(raw[:76] + (2).to_bytes(4, "little") + raw[80:])
    assert "--weights W" in cli("fit", "ordinal", "a.sav", "y ~ 1").err
    given = cli("fit", "ordinal", "a.sav", "y ~ 1", "--weights", "w")
    assert given.status == 0 and "WEIGHT BY" not in given.out + given.err
