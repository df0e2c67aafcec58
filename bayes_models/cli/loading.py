"""From a command's arguments to its table and its model."""

import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle
from bayes_models.cli import options as o
from bayes_models.cli.options import Given
from bayes_models.cli.output import check_paths
from mle_reference.contract.model import Model
from mle_reference.errors import Doubt, InputError, Note, listing, muted, warn_of
from mle_reference.families import model_class
from mle_reference.planning.layouts import DROPPED
from mle_reference.results.fit import Fit
from mle_reference.tables.file_notes import STORED_WEIGHT

_MENTION = re.compile(r"`([^`]+)`|([^\W\d][\w.]*)(?![\w.]|\s*\()")


class Job:
    """A command's file, read once, and the family's options."""

    def __init__(self, given: Given, planned: Mapping[str, Any] | None = None) -> None:
        """With ``planned``, the keywords of `mle.plan`, the file has no responses yet."""
        check_paths(given)
        family = o.FAMILIES[given["family"]]
        self._class: Any = model_class(given["family"])
        self._keywords = o.keywords(family.model, given)
        self._fit_keywords = o.keywords(family.fit, given)
        self._formulas = [given["formula"]] if isinstance(given["formula"], str) else given["formula"]
        # Values such as "probit" or "last" name no column.
        naming = {k: v for k, v in self._keywords.items() if k not in ("link", "levels", "correlation", "reference")}
        others = [given[key] for key in ("null", "by", "shares") if given.get(key)]
        self.table = _read(given, [*self._formulas, *_texts(others), *_texts(naming), *([DROPPED] if planned else [])])
        if planned and self._fit_keywords:
            raise InputError(f"A plan has the default estimator, so it takes no ``{next(iter(self._fit_keywords))}=``.")
        if planned and len(self._formulas) > 1:
            raise InputError("A planned table takes one formula.")
        self.plan = None
        if planned:
            self.plan = mle.plan(self._class, self._formulas[0], self.table, **planned, **self._keywords)
        self.model = self.plan.model if self.plan else self.build(self._formulas, self.table)
        warn_of(Doubt(**note.arguments()) for note in self.model.notes if note.code == STORED_WEIGHT)

    def build(self, formulas: Sequence[str], table: pd.DataFrame) -> Model:
        return self._class(formulas[0] if len(formulas) == 1 else list(formulas), table, **self._keywords)

    def fit(self, model: Model | None = None) -> Fit:
        """Fit the command's model, or another by the same estimator."""
        if model is None:
            return self.model.fit(**self._fit_keywords)
        return model.fit(**{name: value for name, value in self._fit_keywords.items() if name != "start"})


def _texts(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        return [*map(str, value), *_texts(list(value.values()))]
    return [text for item in value for text in _texts(item)] if isinstance(value, list) else [str(value)]


def _read(given: Given, texts: list[str]) -> pd.DataFrame:
    """Only the columns that the command mentions, so that a flaw in another column is no obstacle and no note."""
    everything, names = " ".join(texts).casefold(), []

    def wanted(name: str) -> bool:
        names.append(name)
        return re.search(rf"(?<!\w){re.escape(name.casefold())}(?!\w)", everything) is not None

    source = sys.stdin.buffer if given["file"] == "-" else given["file"]
    with muted(STORED_WEIGHT):  # the model says it, unless it is given the weight
        table = mle.read_table(source, columns=wanted, row_numbers=True, **o.keywords(o.READING, given))
    mentioned = {*texts, *(quoted or plain for text in texts for quoted, plain in _MENTION.findall(text))}
    renamed = {}
    for word in sorted(mentioned - set(names)):
        alike = [name for name in table.columns if name.casefold() == word.casefold()]
        if len(alike) == 1 and alike[0] not in mentioned and alike[0] not in renamed:
            renamed[alike[0]] = word
    notes = [note.renamed(renamed) for note in table.attrs["notes"]]
    labels = {renamed.get(name, name): text for name, text in table.attrs.get("labels", {}).items()}
    if renamed:
        matched = f"Matched the file's {listing(renamed)} to {listing(renamed.values())}, ignoring letter case."
        notes.append(Note(matched, "matched_names"))
    # The other columns stand by, empty, so that a misspelt name is offered the right one.
    unread = [name for name in names if name not in table.columns]
    blank = pd.DataFrame(np.broadcast_to(np.nan, (len(table), len(unread))), table.index, unread, copy=False)
    table = pd.concat([table.rename(columns=renamed), blank], axis=1)
    table.attrs = {"notes": tuple(notes), "labels": labels}
    return table
