"""Each coefficient's column, and the offsets."""

import re
from typing import Any

import numpy as np

from bayes_models.checking.design.table import PART, UserTable, plain_name
from mle_reference.arrays import Array
from mle_reference.formulas.syntax import expression


def compare_predictors(table: UserTable) -> None:
    """Each coefficient has its own column, and a column without one is aliased. No offset is lost."""
    spec, record = table.spec, table.record
    offsets, built = [], dict[str, dict[str, Array]]()
    for predictor in spec.linear_predictors():
        with record.attempt(f"the columns of {predictor.blocks[0].design.names[-1:]}"):
            every = dict[str, Array]()
            used = [] if spec.ratings() is None else [np.ones(len(table.at))]
            for block in predictor.blocks:
                design, code = block.design, table.terms(block.design)
                offsets.append(sum(table.columns.number(expression(own).tree) for own in design.source.offsets))
                if code not in built:
                    built[code] = table.matrix(code, design)
                every |= built[code]
                columns = design.names if block.columns is None else [design.names[j] for j in block.columns]
                for column, at in zip(columns, block.at, strict=True):
                    name = spec.param_names[at]
                    record.require(PART, column in name and plain_name(column) in every, f"The formula has no {name}.")
                    used.append(every.get(plain_name(column), np.zeros(len(table.at))))
                    table.same(f"column of {name}", table.inputs.columns[name], used[-1])
            table.built |= every
            rows = slice(None) if predictor.rows is None else predictor.rows[table.at]
            lost = _outside_span(list(every.values()), used, len(table.at), rows)
            record.require(PART, not lost.any(), f"The model has lost the column {np.array([*every])[lost][:1]}.")
    stated = {block.design.source for predictor in spec.linear_predictors() for block in predictor.blocks}
    unquoted = re.sub(r"`.*?`|\".*?\"|'.*?'", "", spec.formula_text)
    lost_offset = re.search(r"\boffset\s*\(", unquoted) and not any(terms.offsets for terms in stated)
    whole = all(each.terms in stated for each in table.formulas) and not lost_offset
    record.require(PART, whole, "The model has lost a term or an offset of its formula.")
    ours, theirs = _distinct(offsets), _distinct(table.inputs.offsets)
    record.require(PART, len(ours) == len(theirs), "The model's offsets are not those of its formula.")
    for one, other in zip(theirs, ours, strict=False):
        table.same("offset", one, other)


def _outside_span(columns: list[Array], used: list[Array], length: int, rows: Array | slice) -> Array:
    """Which columns are no combination of the ``used`` ones, in some ``rows``."""
    ours, span = (np.reshape(each, (-1, length)).T[rows] for each in (columns, [np.zeros(length), *used]))
    ours, span = (each / (np.abs(each).max(axis=0, initial=0) + 1e-300) for each in (ours, span))
    return np.abs(ours - span @ np.linalg.lstsq(span, ours)[0]).max(axis=0, initial=0) > 1e-4


def _distinct(offsets: list[Any]) -> list[Any]:
    """Each once, but for those that are 0."""
    return list({np.asarray(own).tobytes(): own for own in offsets if np.any(own)}.values())
