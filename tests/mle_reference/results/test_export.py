import csv
import html
import io
import re
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import mle_reference as mle
from mle_reference.results.exporting import latex

HOSTILE = ["<b>", "$5_^{", "a|b", "=1+1", "[x](y)", "*a* _b_ `c`", "50% & #1 ~", "back\\|slash", "&amp;", "@sum", "τ"]


@pytest.fixture
def table():
    values = np.linspace(-1, 1, len(HOSTILE)) / 3
    return pd.DataFrame({"estimate": values, "=a|<i>": HOSTILE}, pd.Index(HOSTILE, name="parameter"))


def test_markdown_renders_labels_as_typed(table):
    """Identity: a CommonMark parser gives back each label, and finds no markup."""
    page = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(mle.export(table, "markdown"))
    found = re.findall(r"<t[dh](?: [^>]*)?>(.*?)</t[dh]>", page)
    assert not any("<" in cell for cell in found)
    assert [html.unescape(cell) for cell in found[0::3]] == ["parameter", *HOSTILE]
    assert [html.unescape(cell) for cell in found[2::3]] == ["=a|<i>", *HOSTILE]


def test_latex_has_no_live_character(table):
    """Behaviour: each row has its own two ampersands, and every special character is escaped."""
    lines = mle.export(table, "latex").splitlines()
    assert lines[0] == r"\begin{tabular}{lrl}"
    assert lines[5].startswith(r"\$5\_\textasciicircum{}\{ & $-$0.2667 & ")
    for line in [lines[2], *lines[4:-2]]:
        bare = re.sub(r"\\text[a-z]+\{\}|\\[&%$#_{}]|\$(-|\\tau)\$|\{[][*]\}", "", line.removesuffix(r" \\"))
        assert bare.count("&") == 2
        assert not re.search(r"[\\$%#_^{}~<>|\[*]", bare)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex and booktabs")
def test_whatever_draws_no_warning_compiles(tmp_path):
    """Outside check: pdflatex sets every character, up to the mathematical signs, that export does not warn of."""
    signs = [
        chr(code) for code in [*range(0x300), *range(0x370, 0x2800), *range(0xFB00, 0xFB07), *range(0xFF01, 0xFF5F)]
    ]
    silent = [sign for sign in signs if (latex.escape(sign, unknown := set()), not unknown)[1]]
    assert set("ΔΩΑςµ²₂°±×≠→éñßłąșč€½") <= set(silent)
    labels = [*HOSTILE, "β\u0302", "x\u0304", *("".join(silent[i : i + 40]) for i in range(0, len(silent), 40))]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mle.export(pd.DataFrame({"Δ": -0.5}, labels), tmp_path / "table.tex")
    page = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    (tmp_path / "page.tex").write_text(page)
    command = ["pdflatex", "-interaction=nonstopmode", "page.tex"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace", timeout=120)
    assert ran.returncode == 0, re.findall("(?m)^!.*", ran.stdout)
    assert "Missing character" not in (tmp_path / "page.log").read_text(errors="replace")


@pytest.mark.parametrize("label", ["доза", "年齢", "🙂", "Việt"])
def test_other_scripts_are_kept_and_told(label):
    """Behaviour: the label stays as it is, for XeLaTeX."""
    with pytest.warns(mle.FitWarning, match="XeLaTeX"):
        assert label in mle.export(pd.DataFrame({label: [1]}), "latex")


def test_csv_keeps_digits_and_disarms_formulas(table):
    """Identity: numbers come back exactly, and no text starts as a spreadsheet formula does."""
    header, *rows = csv.reader(io.StringIO(mle.export(table, "csv")))
    assert header == ["parameter", "estimate", "'=a|<i>"]
    assert [float(row[1]) for row in rows] == table["estimate"].tolist()
    assert [row[0] for row in rows] == [f"'{text}" if text[0] in "=@" else text for text in HOSTILE]


@pytest.mark.parametrize(("name", "kind"), [("t.md", "markdown"), ("t.TEX", "latex"), ("t.csv", "csv")])
def test_the_ending_names_the_format(table, tmp_path, name, kind):
    """Behaviour: the file holds the text that the format's name gives."""
    mle.export(table, tmp_path / name)
    assert (tmp_path / name).read_bytes().decode("utf-8-sig") == mle.export(table, kind)


def test_digits_series_and_nested_labels():
    """Behaviour: rounding never shows a p-value of zero, and a plain row count is left out."""
    frame = pd.DataFrame({"p": [1e-9, 0.256], "n": [3, 4], "se": [np.nan, -0.001]})
    assert mle.export(frame, digits=2).splitlines()[2:] == ["| \\<0.01 |   3 |      |", "|   0.26 |   4 | 0.00 |"]
    nested = pd.Series([1.5], pd.MultiIndex.from_tuples([("a", -1)], names=["g", "h"]), name="x")
    assert mle.export(nested, "csv") == "g,h,x\r\na,-1,1.5\r\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((pd.DataFrame({"a": [1]}), "t.pptx"), "neither a format"), (([1, 2], "csv"), "needs a table")],
)
def test_refusals(arguments, message):
    """Behaviour: an unknown format and a non-table are named."""
    with pytest.raises(mle.InputError, match=message):
        mle.export(*arguments)
