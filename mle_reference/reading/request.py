"""What the user asked of the reader, checked, and the notes that it collects."""

import codecs
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, whole_number
from mle_reference.errors import InputError, choose, listing, unknown
from mle_reference.files import PathLike
from mle_reference.tables.columns import label
from mle_reference.tables.file_notes import FileNote

ENCODING = "Give its encoding with ``encoding=``, such as 'cp1252', 'cp1251', 'gbk' or 'utf-16-le'"


def as_list(value: Any) -> list[Any]:
    """One value or several, as a list."""
    if value is None:
        return []
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


@dataclass
class ReadRequest:
    """The keywords of `read_table`, which documents them."""

    sheet: str | int | None
    encoding: str | None
    sep: str | None
    decimal: str | None
    header: int | None
    names: Sequence[str] | None
    first_row: int | None
    last_row: int | None
    columns: Sequence[str] | Callable[[str], bool] | None
    missing: Any
    text: Sequence[str]
    dayfirst: bool | None
    merge_case: bool | None
    labels: bool | Sequence[str]
    catalog: PathLike | None
    notes: list[FileNote] = field(init=False, default_factory=list)
    variable_labels: dict[str, Any] = field(init=False, default_factory=dict)  # what the file calls its columns

    def __post_init__(self) -> None:
        if self.decimal is not None:
            choose("decimal mark", self.decimal, [".", ","])
        for name in ("header", "first_row", "last_row"):
            if getattr(self, name) is not None:
                whole_number(f"{name} counts the file's rows from 1, so it", getattr(self, name))
        self.sep = {"tab": "\t", "\\t": "\t", "space": " "}.get(self.sep or "", self.sep)
        if self.sep is not None and (not isinstance(self.sep, str) or len(self.sep) != 1 or self.sep in '"\r\n'):
            raise InputError(f"sep must be one character, 'tab' or 'space', not {self.sep!r}.")
        self.text = as_list(self.text)
        try:
            self.encoding = self.encoding and codecs.lookup(self.encoding).name
        except (LookupError, TypeError):
            raise InputError(f"There is no encoding {self.encoding!r}. {ENCODING}.") from None

    def select(self, present: Sequence[str]) -> list[str]:
        """The columns to read. A keyword that names an absent column is refused."""
        named = [*self.text, *(self.missing if isinstance(self.missing, Mapping) else ())]
        named += [] if isinstance(self.labels, bool) else as_list(self.labels)
        named += [] if callable(self.columns) else as_list(self.columns)
        for name in named:
            if name not in present:
                raise unknown("column", name, present)
        if callable(self.columns):
            return [name for name in present if self.columns(name)]
        return list(present) if self.columns is None else list(dict.fromkeys(as_list(self.columns)))

    def chosen_sheet(self, names: Sequence[str], kind: str) -> str:
        """The one of ``names`` that ``sheet=`` gives, by name or by number."""
        places = {str(place): name for place, name in enumerate(names, 1)}
        if not isinstance(self.sheet, int):
            if self.sheet in names:
                return str(self.sheet)
            places |= {name.strip().casefold(): name for name in names}
        if (found := places.get(str(self.sheet).strip().casefold())) is None:
            raise InputError(f"{unknown(kind, self.sheet, names)} {kind.capitalize()}s are numbered from 1")
        return found

    def is_missing_code(self, column: pd.Series) -> Array:
        """Where a column holds a declared code: −9, −9.0 and "-9" are one code, and letter case is ignored."""
        codes = as_list(self.missing.get(str(column.name)) if isinstance(self.missing, Mapping) else self.missing)
        if not codes or (column.dtype == object and not column.map(pd.api.types.is_scalar).all()):  # lists hold none
            return np.zeros(len(column), bool)
        words = {label(code).strip().casefold() for code in codes}
        numeric = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna().tolist()
        if column.dtype.kind in "iuf":
            # A code such as 99.9 that was stored in single precision comes back as 99.90000153.
            numeric += [float(np.float32(code)) for code in numeric if code % 1]
            return column.isin(numeric).to_numpy()
        words |= {label(code) for code in numeric}
        return column.isin([v for v in column.dropna().unique() if label(v).strip().casefold() in words]).to_numpy()

    def distinct_names(self, names: Sequence[str], places: Sequence[int]) -> list[str]:
        """Columns of one name get their number. None keeps the name, lest a formula pick the wrong one unnoticed."""
        uses = Counter(names)
        found = [f"{name}_{j + 1}" if uses[name] > 1 else name for j, name in zip(places, names, strict=True)]
        changed = [new for new, old in zip(found, names, strict=True) if new != old]
        if len(set(found)) < len(found):
            raise InputError(f"several columns are called {listing(changed, quote=True)}. Give them other names")
        self.note_each("repeated_name", "Added the column's number to a name that several share: {}.", changed)
        return found

    def note(
        self, code: str, finding: str, advice: str = "", *, column: Any = (), doubt: Any = False, aside: str = ""
    ) -> None:
        """``column`` is the one whose cells it quotes. Any other text of the file stands in ``aside``, within it."""
        note = FileNote(finding, code, advice=advice, columns=column, severity="warning" if doubt else "info")
        note.aside = aside
        self.notes.append(note)

    def note_each(self, code: str, finding: str, names: Sequence[str], advice: str = "", entries: Any = None) -> None:
        """One note for all of these columns, which are listed in the finding's braces."""
        if names:
            self.note(code, finding.format(listing(entries or names)), advice, column=names)
            self.notes[-1].entries = tuple(entries or names)

    def note_missing(self, what: str, counts: Mapping[str, int]) -> None:
        """One note for all the cells that became missing for one reason."""
        found = {name: f"{name} ({count:,})" for name, count in counts.items() if count}
        self.note_each("read_as_missing", f"Read {what} as missing, in {{}}.", [*found], entries=[*found.values()])


def override(keyword: str) -> str:
    """The advice that goes with a guess."""
    return f"Give ``{keyword}=`` to override that."
