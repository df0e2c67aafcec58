"""Tables that show their notes, so that a number is never seen without its meaning and its doubts.

The notes stand in ``attrs["notes"]``, which pandas hands on to slices and copies. A table without any stays a plain
DataFrame.
"""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar, cast

import numpy as np
import pandas as pd

from mle_reference.arrays import quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import Note, known_keywords, listing, repeated, warn_of
from mle_reference.progress import watched
from mle_reference.results.summary import Section, section_html, section_text

_Frame = TypeVar("_Frame", bound=pd.DataFrame | pd.Series)
_Method = TypeVar("_Method", bound=Callable[..., Any])

_STATES = {"unbounded": "No finite estimate exists for {}.", "boundary": "On a boundary: {}."}
_OF_ESTIMATES = ({"estimate", "se"}, {"mean", "sd"}, {"statistic", "p"})  # columns of a table with a row for each


class Noted:
    """What a table and a column with notes add to pandas' own."""

    attrs: dict[Any, Any]

    def to_string(self, buf: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Pandas' text, which is also what is printed, over the notes."""
        text = super().to_string(buf, *args, **kwargs)  # type: ignore[misc]
        notes = notes_of(self)
        return f"{text}\n{section_text(Section(sentences=notes))}" if buf is None and notes else text

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if "out" in kwargs:
            return super().__array_ufunc__(ufunc, method, *inputs, **kwargs)  # type: ignore[misc]
        # Pandas defers to any other class that has this method, so it is given its own classes.
        result = getattr(ufunc, method)(*map(_plain, inputs), **kwargs)
        if not isinstance(result, pd.Series | pd.DataFrame):
            return result
        # The exponential of a mean on the link scale is as doubtful as that mean, but no longer on that scale.
        result.attrs = {}
        return with_notes(result, _doubts_of(inputs))

    def __finalize__(self, other: Any, method: str | None = None, **kwargs: Any) -> Self:
        # Pandas keeps the attrs of tables that are joined only where they are the same in all.
        super().__finalize__(other, method, **kwargs)  # type: ignore[misc]
        if not notes_of(self) and (parts := getattr(other, "input_objs", None)) is not None:
            self.attrs["notes"] = _doubts_of(parts)
        return self


class NotedFrame(Noted, pd.DataFrame):
    """A DataFrame that prints its notes."""

    @property
    def _constructor(self) -> type["NotedFrame"]:
        return NotedFrame

    @property
    def _constructor_sliced(self) -> type[pd.Series]:
        # A column that is taken out is wanted for its numbers, so only a warning follows it into print.
        return NotedSeries if any(getattr(note, "severity", "info") != "info" for note in notes_of(self)) else pd.Series

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        notes = section_html(Section(sentences=notes_of(self)))
        return table and f'{table}<div class="tex2jax_ignore mathjax_ignore">{notes}</div>'


class NotedSeries(Noted, pd.Series):
    """A Series that prints its notes."""

    @property
    def _constructor(self) -> type["NotedSeries"]:
        return NotedSeries

    @property
    def _constructor_expanddim(self) -> type[NotedFrame]:
        return NotedFrame


def _plain(value: Any) -> Any:
    if isinstance(value, NotedFrame):
        return pd.DataFrame(value)
    return pd.Series(value) if isinstance(value, NotedSeries) else value


def _doubts_of(tables: Iterable[Any]) -> tuple[Note, ...]:
    return doubts_among(note for table in tables if isinstance(table, Noted) for note in notes_of(table))


def notes_of(table: Any) -> tuple[Note, ...]:
    """A table's notes."""
    return tuple(table.attrs.get("notes", ()))


def with_notes(table: _Frame, notes: Iterable[str]) -> _Frame:
    """The table with these notes after any that it has."""
    every = tuple(dict.fromkeys(repeated([*notes_of(table), *notes])))
    if not every:
        return table
    if not isinstance(table, pd.DataFrame | pd.Series):  # a posterior's draws, whose netCDF takes only plain text
        return table.assign_attrs(notes=list(map(str, every)))
    shown = NotedFrame(table) if isinstance(table, pd.DataFrame) else NotedSeries(table)
    shown.attrs = {**table.attrs, "notes": every}
    return cast(_Frame, shown)


def warned(table: _Frame, notes: Sequence[Note]) -> _Frame:
    """`with_notes`, whose doubts are also raised as warnings."""
    warn_of(notes)
    return with_notes(table, notes)


def doubts_among(notes: Iterable[str]) -> tuple[Note, ...]:
    """The notes that go wherever a result's numbers go: warnings, and boundaries."""
    return tuple(dict.fromkeys(n for n in repeated(notes) if n.severity != "info" or n.code == "boundary"))


@dataclass(frozen=True)
class Caveats:
    """What every table and plot of one result must say."""

    notes: tuple[Note, ...] = ()
    status: Mapping[str, str] = field(default_factory=dict)  # "boundary" or "unbounded", by parameter
    failure: str = ""  # the mark of every other row, where the search or the sampler failed

    @classmethod
    def of(cls, found: Estimate, further: Iterable[Note] = ()) -> "Caveats":
        """Those of an estimate. Where no note tells of its state, as in an earlier release's file, one is added."""
        notes = [*doubts_among([*found.notes, *further])]
        told = {name for note in notes for name in note.parameters}
        for state, text in _STATES.items():
            if names := [name for name, own in found.status.items() if own == state and name not in told]:
                severity = "info" if state == "boundary" else "warning"
                notes.append(Note(text.format(listing(names, 12)), state, parameters=names, severity=severity))
        failed = not found.at_supremum and not found.marked("unbounded").any()
        if failed and not any(note.severity == "error" for note in notes):
            notes.append(Note("The fit did not converge.", "not_converged", severity="error"))
        return cls(tuple(notes), found.status, "" if found.at_supremum else "not converged")

    def on(self, table: _Frame) -> _Frame:
        """The table with the notes and, if it has a row for each estimate and some are in doubt, with ``status``."""
        if isinstance(table, pd.DataFrame) and (self.status or self.failure):
            marks = self._marks(table)
            table = table.assign(status=marks) if any(marks) else table
        return with_notes(table, self.notes)

    def _marks(self, table: pd.DataFrame) -> list[str]:
        if table.columns.nlevels > 1 or not any(pair <= set(table) for pair in _OF_ESTIMATES):
            return []
        by_name = [self.status.get(name, self.failure) for name in table.index]
        if table.index.name == "parameter":
            return by_name
        # What moves with an unbounded parameter has no standard error, and what a boundary holds fast has one of 0.
        spread = table[next(name for name in ("se", "sd", "statistic") if name in table)].to_numpy(float)
        shown = table["estimate"].notna().to_numpy() if "estimate" in table else np.ones(len(table), bool)
        states = set(self.status.values())
        unbounded = shown & ~np.isfinite(spread) & ("unbounded" in states)
        held = shown & ~(spread > 0) & ("boundary" in states and "se" in table)
        return np.select([unbounded, held], ["unbounded", "boundary"], np.array(by_name, str)).tolist()


def caveats_of(result: object) -> Caveats:
    """Those of a fit, a posterior or any other result that has some."""
    return result._caveats() if hasattr(result, "_caveats") else Caveats()


def noted(method: _Method) -> _Method:
    """Mark a result's public method that returns a table, which then carries the result's `Caveats`.

    The call is also `quiet` and `watched`, and answers a misspelt keyword as `known_keywords` does.
    """
    passes_keywords_on = inspect.getfullargspec(method).varkw is not None
    run = quiet(method if passes_keywords_on else known_keywords(method))

    @functools.wraps(method)
    def wrapper(self: object, *args: Any, **kwargs: Any) -> Any:
        with watched(f"Working out {method.__name__}"):
            table = run(self, *args, **kwargs)
        return caveats_of(self).on(table) if hasattr(table, "attrs") else table

    return cast(_Method, wrapper)
