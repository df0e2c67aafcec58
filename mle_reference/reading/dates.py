"""Dates written as text. Left as text, 02/01/2024 would sort before 15/12/2023 and put visits out of order."""

import pandas as pd

from mle_reference.errors import Doubt
from mle_reference.reading.request import Request

_CLOCK = r"(?:[T ]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?)?"
_YEAR_FIRST = rf"\d{{4}}[-/]\d\d?[-/]\d\d?{_CLOCK}"
_NAMED_MONTH = rf"(?:\d\d?[- ]?[A-Za-z]{{3,9}}[- ]?|[A-Za-z]{{3,9}} \d\d?, )\d{{4}}{_CLOCK}"
_YEAR_LAST = rf"(?:\d\d?[-/.]\d\d?[-/.]\d{{4}}|\d\d?/\d\d?/\d\d){_CLOCK}"


def read_dates(values: pd.Series, name: str, request: Request) -> pd.Series | None:
    """The values as dates, or None if they are not all dates or could be read in two ways."""
    present = values.dropna()
    if present.str.fullmatch(f"(?:{_YEAR_FIRST}|{_NAMED_MONTH})").all():
        dates = pd.to_datetime(values, format="mixed", errors="coerce")
        return dates if dates.count() == len(present) else None
    if not present.str.fullmatch(_YEAR_LAST).all():
        return None
    parts = present.str.extract(r"(\d+)\D(\d+)").astype(int)
    possible = [first for first in (True, False) if parts[int(first)].max() <= 12 and request.dayfirst in (None, first)]
    if len(possible) == 2 and (parts[0] != parts[1]).any():
        request.notes.append(
            Doubt(
                f"The dates in {name}, such as {present[parts[0] != parts[1]].iloc[0]!r}, could have the day or the "
                "month first, so they stay text. Say which with dayfirst=."
            )
        )
        return None
    if possible:
        dates = pd.to_datetime(values, format="mixed", dayfirst=possible[0], errors="coerce")
        if dates.count() == len(present):
            if request.dayfirst is None:
                request.notes.append(f"Read the dates in {name} with the {'day' if possible[0] else 'month'} first.")
            return dates
    request.notes.append(Doubt(f"The dates in {name} do not all follow one order of day and month, so they stay text."))
    return None
