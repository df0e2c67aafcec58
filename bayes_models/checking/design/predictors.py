"""Each coefficient's column, and the offsets."""

import re

import numpy as np

from bayes_models.checking.design.table import PART, Table, plain_name
from mle_reference.arrays import Array
from mle_reference.formulas.syntax import expression


def compare_predictors(table: Table) -> None:
    """Each coefficient has its own column, and a column without one is aliased. No offset is lost."""
    spec, record = table.spec, table.record
    ratings = table.spec.ratings() is not None
    offsets, built = [], dict[str, dict[str, Array]]()
    for predictor in spec.linear_predictors():
        with record.attempt(f"the columns of {predictor.blocks[0].design.names[-1:]}"):
            every, used = dict[str, Array](), [np.ones(len(table.at))] * ratings
            for block in predictor.blocks:
                design = block.design
                code = block.design.source.code + " + 1" * ratings
                offsets.append(sum(table.columns.number(expression(own).tree) for own in design.source.offsets))
                every |= built.get(code) or built.setdefault(code, table.matrix(code, design))
                for j, at in zip(
                    range(len(design.names)) if block.columns is None else block.columns, block.at, strict=True
                ):
                    name, column = spec.param_names[at], design.names[j]
                    record.require(PART, column in name and plain_name(column) in every, f"The formula has no {name}.")
                    used.append(every.get(plain_name(column), np.zeros(len(table.at))))
                    table.same(f"column of {name}", table.inputs.columns[name], used[-1])
            table.built |= every
            rows = slice(None) if predictor.rows is None else predictor.rows[table.at]
            span = np.column_stack([np.zeros(len(table.at)), *used])[rows]
            span, ours = (
                each / (np.abs(each).max(axis=0, initial=0) + 1e-300)
                for each in (span, np.array([*every.values()]).reshape(-1, len(table.at)).T[rows])
            )
            lost = np.abs(ours - span @ np.linalg.lstsq(span, ours)[0]).max(axis=0, initial=0) > 1e-4
            record.require(PART, not lost.any(), f"The model has lost the column {np.array([*every])[lost][:1]}.")
    stated = {block.design.source for predictor in spec.linear_predictors() for block in predictor.blocks}
    written = re.search(r"\boffset\s*\(", re.sub(r"`.*?`|\".*?\"|'.*?'", "", spec.formula_text))
    whole = all(each.terms in stated for each in table.formulas) and (not written or any(t.offsets for t in stated))
    record.require(PART, whole, "The model has lost a term or an offset of its formula.")
    ours, theirs = (
        [*{np.asarray(own).tobytes(): own for own in side if np.any(own)}.values()]
        for side in (offsets, table.inputs.offsets)
    )
    record.require(PART, len(ours) == len(theirs), "The model's offsets are not those of its formula.")
    for one, other in zip(theirs, ours, strict=False):
        table.same("offset", one, other)
