"""Names in the files of release 0.1.0, which called a nested grouping such as ``cluster:time`` just ``time``."""

from collections.abc import Mapping
from typing import Any

from mle_reference.contract.model import Model


def former_groupings(model: Model) -> dict[str, str]:
    """The former name of each grouping that has another today."""
    groupings = getattr(getattr(model.spec, "coding", None), "groupings", ())
    return {each.name: each.inner_name for each in groupings if each.name != each.inner_name}


def renamed(record: Any, groupings: Mapping[str, str]) -> Any:
    """Plain JSON values, with the groupings renamed where they stand in a parameter's or an effect's name."""
    if not groupings:
        return record
    if isinstance(record, Mapping):
        return {renamed(key, groupings): renamed(value, groupings) for key, value in record.items()}
    if isinstance(record, list | tuple):
        return [renamed(item, groupings) for item in record]
    for old, new in groupings.items() if isinstance(record, str) else ():
        for form in ("|{}]", "effect[{}]", "term[{}]"):
            record = record.replace(form.format(old), form.format(new))
    return record
