"""Behaviour: what the manual shows of a release still works. saved/surface.json records all that 1f88cc3 had."""

import json
import re
from pathlib import Path

import pytest
import typer.main
from support import case_model
from surface import members, parameters, surface

from bayes_models.cli.app import application

RELEASED = json.loads((Path(__file__).parent / "saved" / "surface.json").read_text())
CASES = {"ordinal": "wine-logit", "gee": "respiratory-robust", "pig": "hiv-aids", "eiv": "corn-adjusted"}
COMMANDS = [name for name in RELEASED if name.startswith("bayes-models ")]
# No page shows these, so they are no promise: two attributes, and the names of classes that are only returned.
UNSHOWN = {"bm.Posterior.divergences", "BootstrapTest.pvalue_mcse"}
UNSHOWN |= {"Analysis", "BootstrapTest", "Calibration", "RankCheck", "Summary", "Test"}
PROMISED = {name: given for name, given in RELEASED.items() if name not in (*COMMANDS, *UNSHOWN)}
PROMISED["mle.Fit.table"] = []  # ``style=`` is shown for ratings alone


def test_the_promise_is_what_the_manual_shows():
    manual = " ".join(page.read_text(encoding="utf-8") for page in Path(__file__).parents[2].glob("docs/*.md"))
    names = {*PROMISED, *UNSHOWN}
    assert {name for name in names if not re.search(rf"[`.]{name.split('.')[-1]}\b", manual)} == UNSHOWN


def breaks(old, new):
    """The released parameters that a call can no longer give in the same way, and the new ones that it must give."""
    now, found = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}, []
    open_ended = any(kind == "VAR_KEYWORD" for _, kind, _ in new)
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR") or (name not in now and open_ended and kind == "KEYWORD_ONLY"):
            continue
        moved = name not in now or (kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind))
        # A default may become None, which then stands for a choice that depends on the newer options.
        if moved or (default is not None and now[name][2] not in (default, "None")):
            found.append(name)
    known = {name for name, _, _ in old}
    return found + [name for name, kind, default in new if name not in known and not default and "VAR" not in kind]


def test_every_promised_name_takes_its_released_arguments():
    today = surface()
    for family, case in CASES.items():
        today |= {f"{family} fit.{name}": thing for name, thing in members(type(case_model(case).fit())).items()}
    assert [name for name in PROMISED if name not in today] == []
    broken = {name: breaks(given, parameters(today[name])) for name, given in PROMISED.items() if given is not None}
    assert {name: found for name, found in broken.items() if found} == {}


def test_a_moved_a_lost_and_a_newly_required_argument_would_be_seen():
    a, b, c = (["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"], ["c", "KEYWORD_ONLY", None])
    assert (breaks([a, b], [b, a]), breaks([a, b], [a]), breaks([a], [a, b, c])) == (["a", "b"], ["b"], ["c"])


@pytest.mark.parametrize("line", COMMANDS)
def test_every_released_flag_is_there(line):
    words = line.split()[1:]
    command = typer.main.get_command(application(words))
    for word in words:
        command = command.commands[word]
    assert set(RELEASED[line]) <= {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
