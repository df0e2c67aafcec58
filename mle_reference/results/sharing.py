"""What a saved file or a report leaves out, unless it is asked for labels: names that its results do not need."""

import re
from collections.abc import Iterable

import pandas as pd

from mle_reference.contract.spec import Spec
from mle_reference.errors import Note

_QUOTED = re.compile(r"""(?<!\w)(['"]).*?\1(?!\w)""")


def unlabelled_table(spec: Spec) -> pd.DataFrame:
    """The model's table with row numbers, and without categories that no row has, such as filtered patients."""
    table = spec.source.reset_index(drop=True)
    for name in table.select_dtypes("category").columns.difference(list(_scales(spec))):
        table[name] = table[name].cat.remove_unused_categories()
    return table


def unlabelled_notes(spec: Spec, notes: Iterable[Note]) -> tuple[Note, ...]:
    """Without those that list a factor's unused categories."""
    return tuple(note for note in notes if note.code != "empty_level" or set(note.columns) & _scales(spec))


def reported_notes(spec: Spec, notes: Iterable[Note]) -> tuple[Note, ...]:
    """`unlabelled_notes` that quote no cluster's label either, for a page that does not hold the data."""
    clusters = {*spec.group_columns, *spec.crossed} - spec.design_columns
    return tuple(
        note.replace_fields(finding=_QUOTED.sub("…", note.finding.marked)) if clusters & set(note.columns) else note
        for note in unlabelled_notes(spec, notes)
    )


def _scales(spec: Spec) -> set[str]:
    """The columns whose unused levels matter: responses, and factors that the formula counts or compares."""
    return set(spec.responses).union(*(design.ranked_columns for design in spec.designs))
