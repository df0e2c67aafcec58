"""Categorical values in a formula: their levels, the functions that rearrange them, and their contrasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts as codings

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, Note, listing, unknown
from mle_reference.tables import factors
from mle_reference.tables.columns import as_numbers, label
from mle_reference.tables.matching import codes_of, position_of


@dataclass(frozen=True)
class Labels:
    """A categorical value: each row's position among the levels."""

    codes: Array
    levels: tuple[Any, ...]
    name: str  # of the column or expression, for messages
    natural: tuple[Any, ...]  # the levels before a reference was moved to the front
    column: str | None = None  # the table's column, if this is one as it stands
    contrasts: Any = None  # one of formulaic's; None compares each level with the first
    wrapped: bool = False  # by C() or its like

    def arranged(self, levels: Sequence[Any]) -> "Labels":
        """The same values among other levels, which must cover them."""
        codes = codes_of(pd.Series(self.levels, dtype=object), levels)[self.codes]
        if (codes < 0).any():
            lacking = [label(self.levels[code]) for code in np.unique(self.codes[codes < 0])]
            raise InputError(f"The factor {self.name!r} has {listing(lacking, quote=True)}, which levels= leaves out.")
        return replace(self, codes=codes, levels=tuple(levels))

    def position(self, level: Any) -> int:
        """Where a reference level stands."""
        at = position_of(level, self.levels)
        if at < 0 and level in ("first", "last"):
            return self.levels.index(self.natural[0 if level == "first" else -1])
        if at < 0:
            raise unknown(f"reference level of {self.name}", label(level), map(label, self.levels))
        return at

    def led_by(self, level: Any) -> "Labels":
        """With a reference level first."""
        at = self.position(level)
        return self.arranged([self.levels[at], *self.levels[:at], *self.levels[at + 1 :]])

    @property
    def base(self) -> int:
        """The position of the level that treatment contrasts compare with; 0 under any others."""
        if not isinstance(self.contrasts, codings.TreatmentContrasts):
            return 0
        if self.contrasts.base is codings.UNSET:
            return len(self.levels) - 1 if isinstance(self.contrasts, codings.SASContrasts) else 0
        return self.position(self.contrasts.base)

    def coding(self, reduced: bool) -> tuple[Array, list[str]]:
        """The (columns, levels) matrix that codes this factor, and the ending of each column's name."""
        index = pd.Index(list(self.levels), tupleize_cols=False)
        whole = self.wrapped and index.dtype.kind == "f" and (index % 1 == 0).all()
        names = [label(level) if whole else str(level) for level in index]
        if reduced and len(names) == 1:
            return np.zeros((0, 1)), []
        if self.contrasts is None or isinstance(self.contrasts, codings.TreatmentContrasts):
            base = self.base
            kept = [j for j in range(len(names)) if j != base or not reduced]
            prefix = "T." if reduced else ""
            return np.eye(len(names))[kept], [f"[{prefix}{names[j]}]" for j in kept]
        matrix = self.contrasts.get_coding_matrix(names, reduced_rank=reduced)
        ending = self.contrasts.get_factor_format(names, reduced_rank=reduced)
        return matrix.to_numpy(float).T, [ending.format(name="", field=field) for field in matrix.columns]

    def order_notes(self, declared: bool) -> list[Note]:
        """A doubt if the contrasts rest on an order of the levels that was probably not meant."""
        if not isinstance(self.contrasts, codings.PolyContrasts | codings.DiffContrasts | codings.HelmertContrasts):
            return []
        if notes := factors.text_order_notes(self.name, self.levels):
            return notes
        words = np.isnan(as_numbers(self.levels)).all()
        alphabetical = all(isinstance(v, str) for v in self.levels) and list(self.levels) == sorted(self.levels)
        if declared or not (words and alphabetical and isinstance(self.contrasts, codings.PolyContrasts)):
            return []
        finding = f"The trend in {self.name} runs over {listing(self.levels, 12, quote=True)}, in alphabetical order."
        return [Doubt(finding, "level_order", advice="Set it with levels=[...].", columns=self.name)]


def as_factor(
    x: Labels,
    /,
    contrasts: Any = None,
    *,
    levels: Sequence[Any] | None = None,
    reference: Any = None,
    labels: Sequence[Any] | None = None,
    ordered: bool = False,
) -> Labels:
    """``C``, and R's ``factor``, whose second argument is its levels."""
    if isinstance(contrasts, list) and not any(isinstance(row, list) for row in contrasts):
        contrasts, levels = None, contrasts
    if levels is not None:
        given = x.arranged(factors.given_order(levels))
        if reference is None or ordered or labels is not None:
            x = replace(given, natural=given.levels)
    if labels is not None:
        names = tuple(factors.given_order(labels))
        if len(names) != len(x.levels):
            raise ValueError(f"it has {len(x.levels)} levels and {len(names)} labels.")
        x = replace(x.arranged(x.natural), levels=names, natural=names)
    if reference is not None:
        # Numbers follow their reference in order of size, whichever level the model's reference= had put first.
        x = (x.arranged(x.natural) if isinstance(x.levels[0], float) else x).led_by(reference)
    if isinstance(contrasts, list):
        if len(contrasts) != len(x.levels):
            raise ValueError(f"its matrix of contrasts needs a row for each of {len(x.levels)} levels.")
        contrasts = codings.CustomContrasts(np.array(contrasts, float))
    if not isinstance(contrasts, codings.Contrasts | None):
        raise ValueError("its second argument must be contrasts, such as contr.sum. A level is given as reference=.")
    contrasts = contrasts or (codings.PolyContrasts() if ordered else x.contrasts)
    if isinstance(contrasts, codings.PolyContrasts):
        x = x.arranged(x.natural)  # a trend has no reference level
    return replace(x, contrasts=contrasts, wrapped=True)


def as_ordered(x: Labels, /, levels: Sequence[Any] | None = None, labels: Sequence[Any] | None = None) -> Labels:
    """R's ``ordered``: polynomial contrasts."""
    return as_factor(x, levels=levels, labels=labels, ordered=True)


def relevel(x: Labels, /, ref: Any) -> Labels:
    """R's ``relevel``, where a number that is no level is a position."""
    if type(ref) is int and 1 <= ref <= len(x.natural):
        at, level = position_of(ref, x.natural), x.natural[ref - 1]
        if at not in (-1, ref - 1):
            raise ValueError(f"ref={ref} may be the level {ref} or, as in R, {label(level)}. Put the level in quotes.")
        ref = level
    return as_factor(x, reference=ref)
