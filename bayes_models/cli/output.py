"""What a command prints and writes."""

import json
import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import mle_reference as mle
from bayes_models.cli import options as o
from bayes_models.cli.advice import in_options
from bayes_models.cli.options import Given
from mle_reference.contract.model import Model
from mle_reference.errors import InputError, choose, listing, repeated
from mle_reference.files import replacing
from mle_reference.results.exporting.frames import frame_of
from mle_reference.results.fit import Fit
from mle_reference.results.noted import notes_of
from mle_reference.results.summary import Summary

# Each option that names a file to write, with the endings that it allows.
_OUTPUTS = {
    **dict.fromkeys(("save", "report", "save_posterior", "checkpoint"), ()),
    "export": (".md", ".markdown", ".tex", ".csv", ".docx", ".xlsx"),  # importing them from `export` would load numba
    "plot": (".png", ".pdf", ".svg"),
}


def check_paths(given: Given) -> None:
    """Refuse a path that cannot be written before the work, not after it."""
    if (paper := o.keywords(o.PAPER, given)) and paper != {"style": "plain"}:
        choose("style", paper.get("style", "paper"), ["plain", "paper"])
        if paper.get("style") != "paper" or not given["export"]:
            raise InputError("A paper's table needs both --style paper and --export.")
    taken = {_identity("/dev/stdin"): "the data"} if given.get("file") == "-" else {}
    for name, value in given.items():
        for text in value if isinstance(value, list | tuple) else [value]:
            if name not in _OUTPUTS and isinstance(text, str) and os.path.isfile(os.path.expanduser(text)):
                taken[_identity(text)] = "the data" if name == "file" else f"the file of {_flag(name)}"
    for name, endings in _OUTPUTS.items():
        if given.get(name) is None:
            continue
        path, flag = Path(given[name]).expanduser().resolve(), _flag(name)
        if endings and path.suffix.lower() not in endings:
            problem = f"its ending must be one of {listing(endings)}"
        elif _identity(path) in taken:
            problem = f"that would overwrite {taken[_identity(path)]}"
        elif not path.parent.is_dir():
            problem = "its folder does not exist"
        elif path.exists() and not path.is_file():
            problem = "it is a folder or a device, not a file"
        elif not os.access(path.parent, os.W_OK):
            problem = "its folder is not writable"
        else:
            taken[_identity(path)] = f"the file of {flag}"
            continue
        raise InputError(f"Cannot write {given[name]!r} for {flag}: {problem}.")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _identity(name: str | Path) -> object:
    """The same for every name of one file, also where the disk ignores letter case."""
    path = Path(name).expanduser().resolve()
    return (path.stat().st_dev, path.stat().st_ino) if os.path.isfile(path) else path


def model_facts(model: Model) -> dict[str, Any]:
    """What ``--json`` says of a model."""
    return {"family": model.family, "formula": model.formula}


def fit_record(fit: Fit) -> dict[str, Any]:
    """What ``--json`` says of a fit."""
    return {
        **model_facts(fit.model),
        **{name: getattr(fit, name).to_dict() for name in ("params", "bse", "pvalues")},
        "conf_int": fit.conf_int().to_dict("index"),
        **{name: getattr(fit, name) for name in ("llf", "aic", "bic", "nobs", "converged", "status", "notes")},
    }


def note_records(notes: Iterable[str], command: str) -> dict[str, Any]:
    """What ``--json`` says of some notes: their texts and their records, with advice in the command line's words."""
    records = [
        note.to_dict() | {"text": in_options(note, command), "advice": in_options(note.advice, command)}
        for note in repeated(notes)
    ]
    return {"notes": [record["text"] for record in records], "note_records": records}


def deliver(given: Given, result: Any, record: Mapping[str, Any], *summaries: str) -> None:
    """Print the result, and write its table and plot if they were asked for."""
    advise = partial(in_options, command=given["command"])
    if given.get("json"):
        record = {**record, **note_records(record.get("notes", ()), given["command"])}
        if "reason" in record:
            record["reason"] = advise(record["reason"])
        print(json.dumps(_plain(record), indent=2, allow_nan=False))
    else:
        print(*(_with_options(summary, advise) for summary in summaries), sep="\n\n")
    if given.get("export") and (paper := o.keywords(o.PAPER, given)).get("style") == "paper":
        mle.export(result, given["export"], **paper)
    elif given.get("export"):
        table = frame_of(result).copy()
        table.attrs["notes"] = tuple(map(advise, notes_of(table)))
        mle.export(table, given["export"])
    if given.get("plot"):
        with replacing(given["plot"]) as scratch:
            result.plot().savefig(scratch, dpi=150, format=Path(given["plot"]).suffix[1:].lower())


def _with_options(summary: Any, advise: Callable[[str], str]) -> str:
    """A summary whose notes suggest options, not keywords."""
    if not isinstance(summary, Summary):
        return str(summary)
    return Summary(summary.heading, [replace(s, sentences=[*map(advise, s.sentences)]) for s in summary.sections])


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN and no infinity, so those are null."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
