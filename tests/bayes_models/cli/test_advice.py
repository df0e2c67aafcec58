import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mle_reference as mle
from bayes_models.cli import options as o
from bayes_models.cli.advice import in_options


@pytest.mark.parametrize(
    ("python", "typed"),
    [
        ("Use ``conf_int(method='fieller')``.", "Use --interval fieller."),
        ("Use ``method='newton'``.", "Use --method newton."),
        ("Declare missing codes with ``mle.read_table(..., missing=)``.", "Declare missing codes with --missing."),
        ("such as ``groups=['province', 'old town']``.", "such as --groups 'province,old town'."),
        ("as in ``replicates={'x': ['x1', 'x2']}``.", "as in --replicates x=x1,x2."),
        ("use ``adaptive=True``, or ``labels=False``.", "use --adaptive, or --no-labels."),
        ("Raise ``maxiter``, give ``start=``, or ``sep=';'``.", "Raise --maxiter, give --start, or --sep ';'."),
        ("Use ``model.fit()``, or ``bm.crosscheck``.", "Use bayes-models fit, or bayes-models check."),
        ("Drop ``scale=``, or use ``scale='above' <means(scale='above')>``.", "Drop --scale, or use --on above."),
        ("See ``descriptives()``.", "See descriptives() in Python."),
        ("The levels 'time=1', sep=';' and model.fit() are empty.",) * 2,
        ("Write C(x, levels=[...]) for `a b`.",) * 2,
    ],
)
def test_rewording(python, typed):
    assert in_options(python) == typed


def test_a_command_without_the_option_names_one_that_has_it():
    assert in_options("``conf_int(method='profile')``", "bootstrap") == "bayes-models fit with --interval profile"


def test_the_intervals_at_a_boundary(cli):
    """Identity: the library's default and profile intervals, printed, in JSON and exported."""
    data = pd.DataFrame({"y": [2, 3, 2, 3, 3, 2, 4, 3] * 4, "x": np.arange(32) % 3})
    data.to_csv("even.csv", index=False)
    command = ("fit", "pig", "even.csv", "y ~ x")
    profile, fit = ("--interval", "profile"), mle.PoissonInverseGaussian("y ~ x", data).fit()
    assert cli(*command, "--json").json["conf_int"]["tau"]["upper"] == pytest.approx(fit.conf_int().upper["tau"])
    limits = fit.conf_int(method="profile", level=0.9)
    ran = cli(*command, *profile, "--confidence", "0.9", "--json", "--export", "table.csv")
    assert ran.json["conf_int"]["tau"]["upper"] == pytest.approx(limits.upper["tau"])
    assert pd.read_csv("table.csv").upper.tolist() == pytest.approx(limits.upper.tolist())
    assert "Profile intervals, 95%" in cli(*command, *profile).out
    assert cli(*command, "--interval", "fieller").status == 2


def test_no_message_names_an_option_s_keyword_without_marking_it():
    """Inside a formula, such as C(x, levels=[...]), keywords are the same on the command line."""
    keywords = {option.keyword for family in o.FAMILIES.values() for option in family.model + family.fit}
    unmarked, found = re.compile(rf"(?<![\w(])({'|'.join(keywords | {each.keyword for each in o.READING})})="), []
    for path in (path for path in Path(mle.__file__).parent.rglob("*.py") if path.parent.name != "formulas"):
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(call, ast.Call) and ast.unparse(call.func) in ("InputError", "Note", "Doubt"):
                for part in [*call.args[:1], *(each.value for each in call.keywords if each.arg == "advice")]:
                    found += [
                        (path.name, word) for word in unmarked.findall(" ".join(ast.unparse(part).split("``")[::2]))
                    ]
    assert found == []


def test_a_doubt_goes_with_each_table_in_print_json_and_export(cli):
    """On simulated data, in which nobody responds where a is 0."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": np.tile([0, 1], 100), "x": rng.normal(size=200)})
    data.assign(y=data.a * (rng.random(200) < 0.5)).to_csv("never.csv", index=False)
    command = ("fit", "ordinal", "never.csv", "y ~ a + x", "--pairwise", "a", "--on", "odds_ratio")
    ran = cli(*command, "--export", "table.md")
    for text in (ran.out.partition("Pairwise comparisons")[2], Path("table.md").read_text()):
        assert all(words in " ".join(text.split()) for words in ("conditional", "unbounded", "(bayes-models check)"))
    table = cli(*command, "--json").json["pairwise"]
    (record,) = (record for record in table["note_records"] if record["code"] == "separation")
    assert (table["rows"][0]["status"], record["severity"]) == ("unbounded", "warning")
    assert "a" in record["parameters"]
    assert "bayes-models check" in record["advice"]
    assert record["text"] in table["notes"]
