"""Names and formulas in the files of release 0.1.0.

It called a nested grouping such as ``cluster:time`` just ``time``, and its formulas could hold ``{x / 2}`` for
``I(x / 2)``.
"""

import re
from collections.abc import Mapping
from typing import Any

from mle_reference.contract.model import Model

_QUOTED_OR_BRACE = re.compile(r"""`[^`]+`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[{}]""", re.DOTALL)


def respelt(formula: Any) -> Any:
    """A formula, or a list of them, in today's syntax."""
    if not isinstance(formula, str):
        return formula and [respelt(part) for part in formula]
    return _QUOTED_OR_BRACE.sub(lambda found: {"{": "I(", "}": ")"}.get(found[0], found[0]), formula)


def former_groupings(model: Model) -> dict[str, str]:
    """The former name of each grouping that has another today."""
    released = model.family in ("ordinal", "pig") and not model.spec.variant  # the models that had random effects
    groupings = getattr(model.spec, "groupings", ()) if released else ()
    return {each.name: each.inner_name for each in groupings if each.name != each.inner_name}


def renamed(record: Any, groupings: Mapping[str, str], names: Mapping[str, str]) -> Any:
    """Plain JSON values, with the groupings renamed within a parameter's or an effect's name, and then whole names."""
    if not (groupings or names):
        return record
    if isinstance(record, Mapping):
        return {renamed(key, groupings, names): renamed(value, groupings, names) for key, value in record.items()}
    if isinstance(record, list | tuple):
        return [renamed(item, groupings, names) for item in record]
    if not isinstance(record, str):
        return record
    for old, new in groupings.items():
        for form in ("|{}]", "effect[{}]", "term[{}]"):
            record = record.replace(form.format(old), form.format(new))
    return names.get(record, record)
