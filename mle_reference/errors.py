"""The one error and the one warning that users meet, the notes on a result, and the wording that they share."""

import difflib
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ParamSpec, Self, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")

_MARK = "``"


class Message(str):
    """Plain text that knows which of its words are Python, so that the command line can put its options there.

    It is written with double backquotes round those words, as in a docstring, and reads without them. Where the words
    alone would be ambiguous, the full call follows in angle brackets: ``scale= <means(scale=)>``.
    """

    marked: str

    def __new__(cls, text: str) -> Self:
        marked = marked_text(text)
        self = super().__new__(cls, "".join(shown for shown, _ in _pieces(marked)))
        self.marked = marked
        return self

    def worded(self, translate: Callable[[str], str]) -> str:
        """The text, with each piece of Python replaced by its translation."""
        return "".join(shown if python is None else translate(python) for shown, python in _pieces(self.marked))

    def __deepcopy__(self, memo: object) -> Self:
        return self  # it never changes, and pandas copies a table's attrs at every step


def _pieces(marked: str) -> Iterator[tuple[str, str | None]]:
    """Each stretch of a message as it reads, with the Python that it stands for, if any."""
    pieces = marked.split(_MARK)
    for i, piece in enumerate(pieces if len(pieces) % 2 else [marked]):
        if i % 2 and piece.endswith(">") and " <" in piece:
            shown, _, python = piece[:-1].rpartition(" <")
            yield shown, python
        else:
            yield piece, piece if i % 2 else None


def marked_text(text: object) -> str:
    """A message or an error with its marks, for quoting inside another."""
    if isinstance(text, InputError | FitWarning):
        text = text.args[0]
    return text.marked if isinstance(text, Message) else str(text)


class Note(Message):
    """Something to know about a result. It is a string, the finding and then the advice, and also a record.

    Attributes
    ----------
    code : str
        The kind of note, such as "separation". Test this, since the wording may change.
    severity : str
        "info"; "warning" for a doubt; or "error" where the result must not be reported.
    parameters, columns : tuple of str
        The parameters and the columns of data that it concerns. Both are empty if it concerns the whole result.
    advice : str
        What to do about it, if anything.
    """

    _usual_severity = "info"
    code: str
    severity: str
    parameters: tuple[str, ...]
    columns: tuple[str, ...]
    finding: Message
    advice: Message

    def __new__(
        cls,
        finding: str,
        code: str = "unknown",
        *,
        advice: str = "",
        parameters: Iterable[object] = (),
        columns: Iterable[object] = (),
        severity: str | None = None,
    ) -> Self:
        self = super().__new__(cls, " ".join(marked_text(part) for part in (finding, advice) if part))
        self.finding, self.advice = Message(finding), Message(advice)
        self.code, self.severity = code, severity or cls._usual_severity
        self.parameters, self.columns = _names(parameters), _names(columns)
        return self

    def to_dict(self) -> dict[str, Any]:
        """Give the record as plain values.

        Returns
        -------
        dict
            With "code", "severity", "parameters", "columns", "text" and "advice".
        """
        about = {"parameters": list(self.parameters), "columns": list(self.columns)}
        return {"code": self.code, "severity": self.severity, **about, "text": str(self), "advice": str(self.advice)}

    def arguments(self) -> dict[str, Any]:
        """The keywords that make this note again, as plain values."""
        kept = {name: getattr(self, name) for name in ("code", "severity", "parameters", "columns")}
        return {"finding": self.finding.marked, "advice": self.advice.marked, **kept}

    def replace_fields(self, **changes: Any) -> Self:
        """The same kind of note, with some of its `arguments` changed."""
        return type(self)(**self.arguments() | changes)

    def headed(self, heading: str) -> Self:
        """The same note, after words that say whose it is."""
        return self.replace_fields(finding=f"{heading}: {self.finding.marked}")

    def as_doubt(self, when: object = True) -> "Note":
        """The same note as a `Doubt`, if ``when`` holds."""
        return Doubt(**self.arguments() | {"severity": "warning"}) if when and self.severity == "info" else self


class Doubt(Note):
    """A note that has yet to be raised as a `FitWarning`."""

    _usual_severity = "warning"


def repeated(notes: Iterable[str]) -> tuple[Note, ...]:
    """Notes that the user has had already: they keep their severity, and are not warned of again.

    Plain text, as in a file of an earlier release, gets the code "unknown".
    """
    return tuple(Note(**note.arguments()) if isinstance(note, Note) else Note(note, "unknown") for note in notes)


def _names(names: Iterable[object]) -> tuple[str, ...]:
    return (str(names),) if isinstance(names, str) else tuple(dict.fromkeys(map(str, names)))


class InputError(ValueError):
    """Input that cannot be used. The message names the column, rows or value, and what to do."""

    def __init__(self, message: str = "") -> None:
        super().__init__(Message(message))

    def __str__(self) -> str:
        return str(self.args[0])


class FitWarning(UserWarning):
    """A doubtful result. Its ``note`` is the record that also stands in the result's ``notes``."""

    @property
    def note(self) -> Note:
        """The `Note` that was warned of."""
        return repeated(self.args[:1])[0]

    def __str__(self) -> str:
        return str(self.args[0]) if self.args else ""


_MUTED: ContextVar[frozenset[str | None]] = ContextVar("muted", default=frozenset())


@contextmanager
def muted(*codes: str) -> Iterator[None]:
    """Raise no `FitWarning` of these codes, or of any if none is given. Other threads still get theirs."""
    token = _MUTED.set(_MUTED.get().union(codes or [None]))
    try:
        yield
    finally:
        _MUTED.reset(token)


_REOPENED: ContextVar[list[Note] | None] = ContextVar("reopened", default=None)


@contextmanager
def reopening() -> Iterator[list[Note]]:
    """While a saved model is built again, gather what `refuse_misleading` would have raised."""
    gathered: list[Note] = []
    token = _REOPENED.set(gathered)
    try:
        yield gathered
    finally:
        _REOPENED.reset(token)


def refuse_misleading(reason: Doubt) -> None:
    """Refuse a model that could be fitted, but whose numbers would mislead. A saved one opens with the reason."""
    if (gathered := _REOPENED.get()) is None:
        raise InputError(reason)
    gathered.append(reason)


def warn_of(notes: Iterable[str]) -> None:
    """Warn of each `Doubt` among the notes, at the user's own line of code."""
    for note in notes:
        if isinstance(note, Doubt) and _MUTED.get().isdisjoint([None, note.code]):
            warnings.warn(FitWarning(note), stacklevel=_first_outside_frame())


def _first_outside_frame() -> int:
    root = Path(__file__).parent.parent
    ours = (str(root / "mle_reference"), str(root / "bayes_models"))
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    return level


def listing(items: Iterable[object], most: int = 6, *, quote: bool = False) -> str:
    """Join items for a sentence: ``a, b and c``, or ``a, b and 7 more``."""
    items = list(items)
    words = [repr(str(item)) if quote else str(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most:,} more")
    return "".join(words) if len(words) < 2 else f"{', '.join(words[:-1])} and {words[-1]}"


def counted(count: float, noun: str) -> str:
    """``1 row``, ``1,200 rows``."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a misspelt name: it offers the nearest valid ones."""
    names = [str(item) for item in valid]
    folded = [item.casefold() for item in names]
    near = difflib.get_close_matches(str(name).casefold(), folded, n=3, cutoff=0.6)
    nearest = [item for match in dict.fromkeys(near) for item in names if item.casefold() == match]
    hint = f" Did you mean {' or '.join(map(repr, nearest))}?" if nearest else ""
    choices = f" The choices are {listing(names, 12, quote=True)}." if names else ""
    return InputError(f"There is no {kind} {name!r}.{hint}{choices}")


def choose(kind: str, name: object, valid: Sequence[object]) -> None:
    """Refuse an option that is not one of ``valid``."""
    if not any(isinstance(name, str | int | None) and name == option for option in valid):
        raise unknown(kind, name, valid)


def flag(name: str, value: object) -> bool:
    """Check an option that is on or off. Text such as "no" would otherwise count as true."""
    if getattr(value, "ndim", 0) or value not in (True, False, None):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


class _KeywordError(InputError, TypeError):
    """A keyword that does not exist: unusable input to us, and a TypeError to Python."""


# Keywords that are no slips of the pen, and whose nearest neighbours would mislead.
_ELSEWHERE = {
    "missing": "There is no keyword 'missing' here. Declare missing codes with ``mle.read_table(..., missing=)``.",
}


def known_keywords(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Answer a misspelt keyword with the nearest valid ones."""
    valid = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        for name in kwargs:
            if name not in valid:
                raise _KeywordError(_ELSEWHERE.get(name) or str(unknown("keyword", name, valid)))
        return function(*args, **kwargs)

    return wrapper
