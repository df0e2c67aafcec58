import inspect
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import cases, table

import mle_reference as mle
from bayes_models.cli import options
from bayes_models.options import values
from mle_reference.families import FAMILIES, model_class

WINE = ("fit", "ordinal", "wine.csv", "rating ~ warm + contact + (1 | judge)")
CORN = ("fit", "eiv", "corn.csv", "corn_yield ~ nitrogen")


def keywords_of(function):
    return set(inspect.signature(function).parameters) - {"self", "formula", "data", "path"}


def test_every_keyword_has_an_option():
    """Behaviour: the tables of options are complete, and name nothing that the library lacks."""
    assert list(options.FAMILIES) == list(FAMILIES)
    for name, family in options.FAMILIES.items():
        assert {option.keyword for option in family.model} == keywords_of(model_class(name).__init__)
        assert {option.keyword for option in family.fit} == keywords_of(model_class(name).fit)
    # The command sets these two itself.
    assert {option.keyword for option in options.READING} == keywords_of(mle.read_table) - {"columns", "row_numbers"}


@pytest.mark.parametrize("command", ["fit", "check", "bootstrap", "power", "calibrate", "sbc"])
def test_help(cli, command):
    """Behaviour: each family's help lists its options."""
    for name, family in options.FAMILIES.items():
        ran = cli(command, name, "--help")
        assert ran.status == 0
        assert all(option.flag.replace("/", " / ") in ran.out for option in family.model)


@pytest.mark.parametrize(
    "case",
    cases("ordinal", "ordinal-extended", "gee", "pig", "eiv")[::2]
    + cases("local-odds", "survey")[1::3]
    + cases("counts-extended")[::2],
)
def test_reference_cases(cli, case):
    """Outside figure: published fits, through a file, options and JSON."""
    table(case["data"]).to_csv("data.csv", index=False)
    words = []
    for key, value in {**case["model"], **case.get("fit", {})}.items():
        flag = key.replace("_", "-")
        text = ",".join(f"{k}={v}" for k, v in value.items()) if isinstance(value, dict) else str(value)
        words += [f"--no-{flag}"] if value is False else [f"--{flag}", text]
    family = next(key for key, name in FAMILIES.items() if name == case["family"])
    ran = cli("fit", family, "data.csv", case["formula"], *words, "--json")
    assert ran.status == 0
    if "llf" in case:
        assert ran.json["llf"] == pytest.approx(case["llf"], abs=case["atol"]["llf"])
    for key in () if case.get("style") else ("params", "bse"):
        for name, value in case.get(key, {}).items():
            assert ran.json[key][name] == pytest.approx(value, abs=case["atol"][key])


def test_outputs(cli):
    """Identity: the summary, the saved fit, the export and the JSON are one fit."""
    ran = cli(*WINE, "--save", "fit.json", "--export", "table.csv")
    saved = mle.load("fit.json")
    assert (ran.status, ran.err, ran.out) == (0, "", f"{saved.summary()}\n")
    np.testing.assert_allclose(pd.read_csv("table.csv")["estimate"], saved.params)
    record = cli(*WINE, "--json", "--start", "fit.json").json
    assert record["params"] == pytest.approx(saved.params.to_dict(), abs=1e-5)
    assert (record["nobs"], record["notes"]) == (72, list(saved.notes))


def test_a_file_as_a_spreadsheet_saves_it(cli):
    """Identity: capitals, semicolons, a title, words, a missing code and a flawed column that is not used."""
    wine = mle.datasets.load("wine")
    words = ["none", "slight", "some, clear", "much", "très"]
    saved = wine.assign(rating=np.array(words)[wine["rating"] - 1], warm=wine["warm"] * 1.0, remark="1.234")
    saved.loc[72] = ["-9", 1.0, 1, 1, "1,234"]
    text = saved.rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
    Path("saved.csv").write_text(f"Tasting\n\n{text}", "cp1252")
    levels = 'none,slight,"some, clear",much,très'
    record = cli(*WINE[:2], "saved.csv", WINE[3], "--levels", levels, "--missing", "-9", "--json").json
    assert record["llf"] == pytest.approx(cli(*WINE, "--json").json["llf"])
    assert all(word in " ".join(record["notes"]) for word in ("semicolons", "letter case", "Dropped 1 of 73"))


def test_the_other_ways_to_give_options(cli):
    """Identity: several formulas, a matrix in the option or a file, and a reference level."""
    hiv = ("fit", "pig", "hiv_aids.csv")
    both = cli(*hiv, "hiv ~ regency", "aids ~ regency", "--reference", "last", "--json").json["params"]
    assert both == cli(*hiv, "hiv + aids ~ regency", "--reference", "regency=Trenggalek", "--json").json["params"]
    Path("errors.csv").write_text(",nitrogen\nnitrogen,57\n")
    ways = (["--error-var", "nitrogen=57"], ["--error-cov", "nitrogen=57"], ["--error-cov", "errors.csv"])
    assert len({cli(*CORN, *way, "--json").json["params"]["nitrogen"] for way in ways}) == 1
    gee = ("fit", "gee", "respiratory.csv", "status ~ treated", "--groups", "patient", "--time", "visit", "--json")
    np.savetxt("unit.txt", np.eye(4))
    fits = [cli(*gee, "--correlation", how).json for how in ("independent", "unit.txt", "0,0;0,0")]
    assert all(fit["params"] == pytest.approx(fits[0]["params"], abs=1e-6) and fit["llf"] is None for fit in fits)


@pytest.mark.parametrize(
    "command",
    [
        "eiv corn.csv corn_yield~nitrogen --error-var nitrogen=57",
        "pig hiv_aids.csv hiv+aids~insured",
        "gee respiratory.csv status~treated --groups patient",
    ],
)
def test_analysis(cli, command):
    """Behaviour: the documented analysis follows the summary."""
    plain, whole = (cli("fit", *command.split(), *more).out for more in ([], ["--analysis"]))
    assert whole.startswith(plain)
    assert whole.count("\n") > plain.count("\n") + 10


def test_a_fit_that_does_not_converge_exits_with_1(cli):
    """Behaviour: the result is still printed, and the warning goes to standard error."""
    ran = cli(*WINE, "--maxiter", "1", "--json")
    assert (ran.status, ran.json["converged"], ran.err[:9]) == (1, False, "Warning: ")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("ordinal nowhere.csv y~x", "no such file"),
        ("ordinal . y~x", "directory"),
        ("ordinal wine.csv rating~wram", "Did you mean 'warm'"),
        ("ordinal wine.csv rating~warm --link probt", "Did you mean 'probit'"),
        ("ordinal wine.csv rating~warm --lnk probit", "--link"),
        ("ordinal wine.csv rating~warm --nodes many", "nodes"),
        ("ordinal wine.csv rating~warm --maxiter 2.5", "--maxiter"),
        ("ordinal wine.csv rating~warm --sheet 2", "--sheet has no meaning"),
        ("ordinal wine.csv rating~warm --save wine.csv", "would overwrite the data"),
        ("ordinal wine.csv rating~warm --save nowhere/fit.json", "folder does not exist"),
        ("ordinal wine.csv rating~warm --export table.odt", "ending"),
        ("ordinal wine.csv rating~warm --start wine.json", "Cannot read 'wine.json'"),
        ("ordinal wine.csv 'rating~__import__(\"os\")'", "__import__"),
        ("ordinal hiv_aids.csv regency~insured", "lowest first, with --levels."),
        ("pig hiv_aids.csv insured~hiv", "rows 2, 3"),
        ("gee respiratory.csv status~treated", "--groups"),
        ("eiv corn.csv corn_yield~nitrogen", "--error-var x=57"),
        ("eiv corn.csv corn_yield~nitrogen --error-var 57", "NAME=VALUE"),
        ("eiv corn.csv corn_yield~nitrogen --reliability nitrogen=0,8", "with a point"),
        ("ordinl wine.csv rating~warm", "ordinl"),
    ],
)
def test_unusable_input_exits_with_2(cli, command, message):
    """Behaviour: a message that names the cause in the command line's terms, and nothing on standard output."""
    ran = cli("fit", *shlex.split(command))
    assert (ran.status, ran.out) == (2, "")
    assert message in ran.err


def test_commas_and_equals_signs_inside_values():
    """Behaviour: brackets and quotes keep their commas."""
    assert values.pairs(["cor[a,b|id]=0.3,x=TruncatedNormal(0, 1, lower=0)", "z=a,b"]) == {
        "cor[a,b|id]": "0.3",
        "x": "TruncatedNormal(0, 1, lower=0)",
        "z": "a,b",
    }
    assert values.missing(["age=999,-1", "y=9"]) == {"age": ["999", "-1"], "y": ["9"]}
    assert values.missing(["-9,<=5"]) == ["-9", "<=5"]


def test_a_papers_table(cli):
    paper = ("--export", "table.md", "--style", "paper", "--label", "warm=Warm, not cold")
    assert cli("fit", "ordinal", "wine.csv", "rating ~ warm + contact", *paper).status == 0
    assert "| Warm, not cold | 12.22 (4.34 to 34.44) | <0.001 |" in Path("table.md").read_text().replace("\\", "")
    assert cli("fit", "ordinal", "wine.csv", "rating ~ warm", *paper[2:]).status == 2
