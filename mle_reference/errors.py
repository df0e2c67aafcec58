"""The one error and the one warning that users meet, and the wording that their messages share."""

import difflib
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")


class InputError(ValueError):
    """Input that cannot be used. The message names the column, rows or value, and what to do."""


class FitWarning(UserWarning):
    """A doubtful fit. The same sentence stands in the result's ``notes``."""


class Doubt(str):
    """A note that is also raised as a `FitWarning`."""


def warn_of(notes: Iterable[str]) -> None:
    """Warn of each `Doubt` among the notes, at the user's own line of code."""
    for note in notes:
        if isinstance(note, Doubt):
            warnings.warn(str(note), FitWarning, stacklevel=_first_outside_frame())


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
    "missing": "There is no keyword 'missing' here. Declare missing codes with mle.read_table(..., missing=).",
    "sampling_weights": (
        "There is no keyword 'sampling_weights' here: only the model OrdinalGEE takes it. Do not give a survey's "
        "weights as frequencies, which would make the standard errors far too small."
    ),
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
