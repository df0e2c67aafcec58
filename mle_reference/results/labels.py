"""Parameters in a reader's words, for tables and plots: ``arm[T.drug]`` is "Treatment: drug vs placebo"."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, unknown
from mle_reference.formulas.layout import Piece

THRESHOLDS, RANDOM = "Thresholds", "Random effects"
_PARTS = {"zero": "Zeros", "tau": "Dispersion", "scale": "Scale"}


@dataclass(frozen=True)
class Label:
    """As text, it is one line that needs no heading."""

    term: str  # such as "Treatment", or "Treatment × Visit"
    level: str = ""  # the factor's level, or the column of a basis
    reference: str = ""  # the level that it is compared with
    part: str = ""  # empty for the mean of the one response; otherwise a count's name, "Zeros", `RANDOM` and so on

    def __str__(self) -> str:
        text = f"{self.term}: {self.level}" if self.level else self.term
        if self.reference:
            text += f" vs {self.reference}"
        return text if self.part in ("", THRESHOLDS, RANDOM) else f"{text} ({self.part})"


def parameter_labels(spec: Spec, labels: Mapping[str, str] | None = None) -> dict[str, Label]:
    """Each parameter's label. The user's ``labels`` come before those of the data's file; see `check_labels`."""
    words = {**spec.variable_labels, **(labels or {})}
    found = {name: Label(name) for name in spec.param_names}
    for parameter in spec.parameters:
        if parameter.kind == "threshold":
            text = re.sub(r"^threshold\[(.*)\]$", r"Threshold \1", parameter.name)
            found[parameter.name] = Label(text, part=THRESHOLDS)
    for predictor in spec.linear_predictors():
        for block in predictor.blocks:
            design, pieces = block.design, block.design.pieces
            for at, j in zip(block.at, range(len(pieces)) if block.columns is None else block.columns, strict=True):
                name, column = spec.param_names[at], design.names[j]
                own = _of_column(pieces[j], words)
                if name.endswith(f"[{column}]") and name != column:
                    prefix = name.removesuffix(f"[{column}]")
                    alone = (prefix,) == spec.outcomes
                    own = replace(own, part="" if alone else words.get(prefix, _PARTS.get(prefix, prefix)))
                elif name != column:  # an effect that differs between thresholds
                    own = replace(own, term=f"{own.term}, at {name.removeprefix(column)[1:-1]}")
                found[name] = own
    for level in spec.levels:
        group = worded(level.name, spec.source.columns, words)
        effects = [words.get(n, n) for n in level.names]
        for name, effect in zip(level.sd_names, effects, strict=True):
            text = f"SD by {group}" if effect == "Intercept" else f"SD of {effect} by {group}"
            found[name] = Label(text, part=RANDOM)
        for name, (i, j) in zip(level.cor_names, level.pairs, strict=True):
            found[name] = Label(f"Correlation of {effects[i]} and {effects[j]} by {group}", part=RANDOM)
    if "tau" in found:
        found["tau"] = Label("τ", part=_PARTS["tau"])
    whole = {name: text for name, text in (labels or {}).items() if name in found and name not in spec.source}
    return found | {name: Label(text, part=found[name].part) for name, text in whole.items()}


def check_labels(labels: object, specs: Sequence[Spec]) -> dict[str, str]:
    """Text by the name of a column, a parameter, or a level as in ``"arm[drug]"``.

    They may be those of a whole study, so a name that no model uses is refused only if it looks misspelt.
    """
    if labels is None:
        return {}
    if not isinstance(labels, Mapping) or not all(isinstance(each, str) for pair in labels.items() for each in pair):
        raise InputError(f"``labels=`` gives text by name, such as {{'arm': 'Treatment'}}, not {labels!r}.")
    known: dict[str, None] = {}
    for spec in specs:
        columns = [column for design in spec.designs for column in design.pieces]
        pieces = [piece for column in columns for piece in column]
        levels = [f"{piece.name}[{level}]" for piece in pieces for level in (piece.level, piece.reference) if level]
        known |= dict.fromkeys([*spec.source.columns, *spec.param_names, *(piece.name for piece in pieces), *levels])
    unlabelled = [name.casefold() for name in known if name not in labels]
    for name in labels.keys() - known.keys() if specs else ():
        if known.keys().isdisjoint(labels) or difflib.get_close_matches(name.casefold(), unlabelled, cutoff=0.9):
            raise unknown("column, parameter or level to label", name, known)
    return dict(labels)


def _of_column(pieces: Sequence[Piece], words: Mapping[str, str]) -> Label:
    """One column of a design. In an interaction, the references are those of the main effects."""
    term = " × ".join(worded(piece.name, piece.columns, words) for piece in pieces) or "Intercept"
    levels = [words.get(f"{piece.name}[{piece.level}]", piece.level) for piece in pieces if piece.level]
    if len(pieces) != 1:
        return Label(term, " × ".join(levels))
    reference = pieces[0].reference
    return Label(term, "".join(levels), words.get(f"{pieces[0].name}[{reference}]", reference))


def worded(expression: str, columns: Iterable[str], words: Mapping[str, str]) -> str:
    """An expression such as ``log(age)``, with each column's label in place of its name."""
    if expression in words:
        return words[expression]
    names = "|".join(re.escape(name) for name in sorted(columns, key=len, reverse=True))
    bare = expression if expression in columns else re.sub(r"^I\((.*)\)$", r"\1", expression)
    return re.sub(rf"(?<![\w.])`?({names})`?(?![\w.(])", lambda match: words.get(match[1], match[1]), bare)
