"""The reader's notes, and what of them a model may repeat: nothing about a column that it does not use."""

import copy
from collections.abc import Collection, Iterable, Mapping

from mle_reference.errors import Note, listing, repeated

STORED_WEIGHT = "stored_weight"  # the one note that matters to the models that do not use its column


class FileNote(Note):
    """A note on how a file was read. Whoever reads the file sees all of it, and a result only its `carried` part."""

    aside = ""  # the words of the finding that quote other parts of the file than its ``columns``
    entries: tuple[str, ...] = ()  # how the finding lists each of its ``columns``, if it is about several

    def renamed(self, names: Mapping[str, str]) -> "FileNote":
        """The same note, for a table whose columns got other names."""
        other = copy.copy(self)
        other.columns = tuple(names.get(name, name) for name in self.columns)
        return other


def carried(notes: Iterable[object], used: Collection[str], weights: Collection[str] = ()) -> tuple[Note, ...]:
    """A table's notes, for a model of the ``used`` columns. The reader has warned of its doubts already.

    Plain text is left behind, as it does not say whose cells it quotes.
    """
    kept = []
    for note in (note for note in notes if isinstance(note, Note)):
        own = [name for name in note.columns if name in used]
        finding = note.finding.marked
        if note.code == STORED_WEIGHT:
            own = [name for name in note.columns if name not in weights]
        if note.columns and not own:
            continue
        if isinstance(note, FileNote):
            entries = [entry for name, entry in zip(note.columns, note.entries, strict=False) if name in own]
            finding = finding.replace(note.aside, "").replace(listing(note.entries), listing(entries))
        kept.append(repeated([note])[0].replace_fields(finding=finding, columns=own))
    return tuple(kept)
