"""Finished replicates on disk: a line of JSON each, so that an interruption can cost at most the line being written."""

import hashlib
import inspect
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.contract.estimate import Estimate
from mle_reference.contract.former_names import former_groupings, renamed
from mle_reference.contract.model import Model
from mle_reference.errors import InputError
from mle_reference.files import PathLike, write_text

FORMAT, VERSION = "bayes-models replicates", 1

Record = dict[str, Any]

# The first release's fingerprints hold these even at their defaults.
_FIRST_KEYWORDS = {
    "ordinal": ("link", "levels", "weights", "group_weights", "nominal", "scale", "reference"),
    "gee": ("groups", "correlation", "link", "levels", "time", "scale_weights", "group_weights", "reference"),
    "pig": ("weights", "reference"),
}


def fingerprint(*parts: Any) -> str:
    """A digest of everything that decides a replicate, apart from the seed."""

    def plain(part: Any) -> Any:
        if isinstance(part, Model):
            rows = pd.util.hash_pandas_object(part.data, index=False).to_numpy()
            options = _nondefault_options(part)
            return [part.family, part.formula, options, part.param_names, hashlib.sha256(rows).hexdigest()]
        if isinstance(part, np.ndarray):
            # Estimates that were computed again on another machine differ in their last digits.
            return [f"{value:.6g}" for value in part.ravel()]
        return repr(part)

    text = json.dumps(parts, default=plain, sort_keys=True)
    for model in (part for part in parts if isinstance(part, Model)):
        if former := former_groupings(model):  # a run keeps the fingerprint that it has always had
            text = json.dumps(renamed(json.loads(text), former, {}), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _nondefault_options(model: Model) -> dict[str, Any]:
    """A model's options without those at their defaults, so that a new keyword leaves every older run as it was."""
    keywords = inspect.signature(type(model)).parameters
    options = dict(model.options)
    defaults = {name: keyword.default for name, keyword in keywords.items()}
    if isinstance(groups := options.get("groups"), list) and groups:
        defaults["errors_by"] = groups[-1]  # which is what its absence means in a checkpoint
    always = ("weight_type", *_FIRST_KEYWORDS.get(model.family, ()))
    return {name: value for name, value in options.items() if name in always or value != defaults.get(name)}


def run_of(path: PathLike | None) -> str | None:
    """The fingerprint in a checkpoint, or None where there is no such file. `Checkpoint` names what is wrong."""
    try:
        with Path(path or "").expanduser().open("rb") as file:
            return json.loads(file.readline())["run"]
    except (OSError, ValueError, TypeError, LookupError):
        return None


def as_recorded(key: Callable[..., str], path: PathLike | None, *fits: Estimate) -> str:
    """The ``key`` of these fits' options. A crossed fit's one node was "auto" in release 0.1.0, whose runs go on."""
    options = [dict(fit.options) for fit in fits]
    if path is not None and any("laplace_error" in fit.details for fit in fits):
        earlier = key(*(own | {"nodes": "auto"} for own in options))
        if earlier == run_of(path):
            return earlier
    return key(*options)


class Checkpoint:
    """The replicates of one run. Without a path they are only kept in memory."""

    def __init__(self, path: PathLike | None, key: str, seed: int | None) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self.records: dict[int, Record] = {}
        self.seed = int(np.random.default_rng().integers(2**32)) if seed is None else seed
        if self.path is None:
            return
        with self._using():
            lines = self.path.read_bytes().split(b"\n") if self.path.exists() else [b""]
        if lines == [b""]:
            header = {"format": FORMAT, "version": VERSION, "run": key, "seed": self.seed}
            write_text(self.path, json.dumps(header) + "\n")
            return
        self._resume(lines, key, seed)
        if lines[-1]:
            with self._using(), self.path.open("r+b") as file:
                file.truncate(sum(len(line) + 1 for line in lines[:-1]))

    def add(self, number: int, record: Record) -> None:
        """Keep a replicate, once."""
        if number in self.records:
            return
        if self.path is not None:
            with self._using(), self.path.open("a", encoding="utf-8", newline="") as file:
                file.write(json.dumps([number, record]) + "\n")
        self.records[number] = record

    def _resume(self, lines: list[bytes], key: str, seed: int | None) -> None:
        name = repr(str(self.path))
        try:
            header, *rows = map(json.loads, lines[:-1])
            known = header["format"] == FORMAT and header["version"] == VERSION
            self.seed, run = int(header["seed"]), header["run"]
            self.records = {int(number): {"status": record["status"], **record} for number, record in rows}
        except (ValueError, TypeError, LookupError):
            known = False
        if not known:
            raise InputError(f"{name} is damaged, or is not a checkpoint of this release. Give another path.")
        if run != key:
            raise InputError(f"{name} belongs to a run with another model, data or settings. Give another path.")
        if seed not in (None, self.seed):
            raise InputError(f"{name} belongs to a run with seed {self.seed}. Give that seed, or another path.")

    @contextmanager
    def _using(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"Cannot use the checkpoint {str(self.path)!r}: {error.strerror or error}.") from None
