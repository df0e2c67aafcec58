"""A journal's table: terms in words, each estimate and its interval in one cell, and the sample's size."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, Note, listing, repeated
from mle_reference.results.exporting.frames import Cell, Sheet, merged_order, named, own_table
from mle_reference.results.labels import RANDOM, THRESHOLDS, Label, check_labels, parameter_labels, worded
from mle_reference.results.noted import notes_of
from mle_reference.results.small_sample import units_of
from mle_reference.tables.columns import groups_of, label

_SAMPLE = "\0sample"  # the part of the rows that count
_PLACES = {"": -1, RANDOM: 1, THRESHOLDS: 2, _SAMPLE: 3}  # any other part stands at 0
_MOST_DECIMALS = 8
_CONFIDENCE = Note("CI: confidence interval.", "meaning")
_CREDIBLE = Note("CrI: credible interval, around the posterior median.", "meaning")


class _Row(NamedTuple):
    """What makes a row the same in the fits that stand side by side."""

    part: str
    name: str  # of its parameter or term; empty for a part's heading
    text: str
    indent: int = 0


@dataclass
class _ResultColumn:
    heading: str
    has_p: bool
    rows: dict[_Row, tuple[str, str]] = field(default_factory=dict)  # the estimate and the p-value
    notes: list[Note] = field(default_factory=list)


def paper_sheet(given: Any, digits: int | None, labels: Mapping[str, str] | None, thresholds: bool) -> Sheet:
    """One result or table, or several side by side."""
    results = named(given) or {"": given}
    specs = {name: _spec_of(result) for name, result in results.items()}
    words = check_labels(labels, [spec for spec in specs.values() if spec])
    columns = {}
    for name, result in results.items():
        if spec := specs[name]:
            columns[name] = _of_result(result, spec, digits, words, thresholds)
        else:
            columns[name] = _of_table(own_table(result), digits, words)
    order = merged_order([list(column.rows) for column in columns.values()])
    parts = sorted(dict.fromkeys(row.part for row in order), key=lambda part: _PLACES.get(part, 0))
    order.sort(key=lambda row: parts.index(row.part))
    heads: list[tuple[str, ...]] = [("",)]
    body = [[Cell(row.text, indent=row.indent, bold=not row.name)] for row in order]
    for name, column in columns.items():
        for k, heading in enumerate([column.heading, "p"] if column.has_p else [column.heading]):
            heads.append((name, heading) if name else (heading,))
            for cells, row in zip(body, order, strict=True):
                cells.append(Cell(column.rows.get(row, ("", ""))[k]))
    rules = tuple([i for i, row in enumerate(order, 1) if row.part == _SAMPLE][:1])
    header = [Cell(": ".join(head)) for head in heads]
    numeric = [j > 0 for j in range(len(heads))]
    return Sheet([header, *body], numeric, heads, _footnotes(columns), rules)


def _footnotes(columns: Mapping[str, _ResultColumn]) -> tuple[str, ...]:
    """Each note once, headed by the names of its columns unless it is about all."""
    notes = []
    for note in (note for column in columns.values() for note in repeated(column.notes)):
        names = [name for name, column in columns.items() if note in column.notes]
        shared = len(names) == len(columns) or note in (_CONFIDENCE, _CREDIBLE)
        notes.append(str(note if shared else note.headed(listing(names, len(names)))))
    return tuple(dict.fromkeys(notes))


def _spec_of(result: Any) -> Spec | None:
    """That of a result whose table has a row for each parameter, as a bootstrap's of a statistic has not."""
    if isinstance(result, pd.DataFrame | pd.Series):
        return None
    spec = getattr(result, "spec", None) or getattr(getattr(result, "fit", None), "spec", None)
    return spec if spec and tuple(own_table(result).index) == spec.param_names else None


def _of_table(table: pd.DataFrame, digits: int | None, words: Mapping[str, str]) -> _ResultColumn:
    """Any table of estimates, such as that of a contrast."""
    if not {"estimate", "lower", "upper"} <= set(table.columns):
        raise InputError("``style='paper'`` needs a fit, or a table with the columns estimate, lower and upper.")
    ratio = str(table.index.name).endswith("ratio")
    column = _ResultColumn(f"{str(table.index.name).capitalize() if ratio else 'Estimate'} (interval)", "p" in table)
    for number, (key, row) in enumerate(table.iterrows()):
        texts = [label(each) for each in (key if isinstance(key, tuple) else (key,))]
        text = ", ".join(words.get(each, each) for each in texts)
        cells = _estimate(row["estimate"], row["lower"], row["upper"], digits, row.get("status", "")), _p(row.get("p"))
        column.rows[_Row("", text if table.index.is_unique else str(number), text)] = cells
    column.notes += notes_of(table)
    return column


def _of_result(
    result: Any, spec: Spec, digits: int | None, words: Mapping[str, str], thresholds: bool
) -> _ResultColumn:
    table, labels = own_table(result), parameter_labels(spec, words)
    credible = "median" in table
    heading = f"{(spec.ratio_name or 'coefficient').capitalize()} (95% {'CrI' if credible else 'CI'})"
    column = _ResultColumn(heading, "p" in table)
    for parameter in spec.parameters:
        own, row = labels[parameter.name], table.loc[parameter.name]
        baseline = parameter.kind == "threshold" or (parameter.kind == "intercept" and spec.ratio_name is not None)
        of_true_values = not (baseline or parameter.term or own.part or parameter.kind == "intercept")
        if of_true_values or (baseline and not thresholds):
            continue
        values = row[["median" if credible else "estimate", "lower", "upper"]].to_numpy(float)
        if ratio := spec.ratio_name is not None and parameter.kind == "coefficient":
            values = np.exp(spec.ratio_sign * values[[0, 1, 2] if spec.ratio_sign > 0 else [0, 2, 1]])
        p = "" if baseline else _p(row.get("p"))
        part = THRESHOLDS if baseline else own.part
        if part and not any(each.part == part for each in column.rows):
            column.rows[_Row(part, "", _part_heading(part, parameter.kind, spec))] = "", ""
        indent = 1 if part else 0
        text = f"{own.part}: {own.term}" if baseline and own.part not in ("", THRESHOLDS) else own.term
        if own.level:
            block = f"{own.term}\0{own.reference}"
            column.rows[_Row(part, block, own.term, indent)] = "", ""
            if own.reference:
                column.rows[_Row(part, block, own.reference, indent + 1)] = f"{int(ratio)} (reference)", ""
            text, indent = own.level, indent + 1
        key = _Row(part, str(Label(own.term, own.level, own.reference)), text, indent)
        key = _Row(part, parameter.name, text, indent) if key in column.rows else key
        column.rows[key] = _estimate(values[0], values[1], values[2], digits, row.get("status", "")), p
    words = {**spec.variable_labels, **words}
    for text, count in _sample(result, spec, words).items():
        column.rows[_Row(_SAMPLE, text, text)] = f"{count:,.10g}", ""
    column.notes += [*_meaning(result, spec, words, credible), *notes_of(table)]
    return column


def _part_heading(part: str, kind: str, spec: Spec) -> str:
    """Among ratios, it says so if the part's parameters, of this ``kind``, are none."""
    if spec.ratio_name is None:
        return part
    return {"intercept": "Baseline (link scale)", "other": f"{part} (coefficients)"}.get(kind, part)


def _sample(result: Any, spec: Spec, words: Mapping[str, str]) -> dict[str, float]:
    counts = {level.name: units_of(spec, [level]) for level in spec.levels}
    if spec.unit_columns and spec.unit_columns[-1] not in {spec.nesting_of(name)[-1] for name in counts}:
        codes = groups_of(spec.data, spec.unit_columns).codes
        repeats = spec.weight_columns[1]
        weights = 1 if repeats is None else spec.data[repeats].to_numpy(float)
        counts = {spec.unit_columns[-1]: float(np.sum(weights / np.bincount(codes)[codes]).round()), **counts}
    clusters = {f"Clusters: {worded(name, spec.source.columns, words)}": count for name, count in counts.items()}
    imputations = {"Imputations": len(result.fits)} if hasattr(result, "fits") else {}
    return {"Observations": spec.nobs, **clusters, **imputations}


def _meaning(result: Any, spec: Spec, words: Mapping[str, str], credible: bool) -> list[Note]:
    outcome = " and ".join(words.get(name, name) for name in spec.outcomes)
    text = f"{spec.title} of {outcome}."
    if spec.ratings() is not None:
        text += f" {'Ratios above 1' if spec.ratio_name else 'Positive coefficients'} go with"
        text += f" {'higher' if spec.ratio_sign > 0 else 'lower'} categories."
    if spec.ratio_name and spec.levels:
        text += " The ratios are conditional on the random effects."
    if dropped := len(spec.source) - len(spec.data):
        text += f" {dropped:,} of {len(spec.source):,} rows were left out."
    notes = [Note(text, "meaning"), _CREDIBLE if credible else _CONFIDENCE]
    if inference := getattr(result, "inference", None):
        notes.append(Note(f"Intervals and tests: {inference.description}.", "meaning"))
    return notes


def _estimate(value: float, lower: float, upper: float, digits: int | None, status: str) -> str:
    """Such as "1.85 (1.20 to 2.86)". By default it has two decimals, or more to show a narrow interval."""
    if status == "unbounded" or math.isnan(value):
        return "not estimable"
    if digits is None:
        sizes = [(upper - lower) / (20 if abs(value) < 0.2 else 2), value if lower > 0 else 1]
        needed = [-math.floor(math.log10(size)) for size in sizes if 0 < size < math.inf]
        digits = min(max([2, *needed]), _MOST_DECIMALS)
    shown = [f"{each:z.{digits}f}".replace("-", "−").replace("inf", "∞") for each in (value, lower, upper)]
    return shown[0] if math.isnan(lower) or math.isnan(upper) else "{} ({} to {})".format(*shown)


def _p(value: float | None) -> str:
    """Two significant digits, down to 0.001, and more if they would hide on which side of 0.05 it lies."""
    if value is None or math.isnan(value):
        return ""
    if not 0.001 <= value <= 0.99:
        return "<0.001" if value < 0.5 else ">0.99"
    decimals = 2 if value >= 0.0995 else 3
    while value < 0.05 <= round(value, decimals):
        decimals += 1
    return f"{value:.{decimals}f}"
