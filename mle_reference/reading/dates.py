"""Dates, from text or from stored counts. As text, 02/01/2024 would sort before 15/12/2023."""

import numpy as np
import pandas as pd

from mle_reference.reading.request import ReadRequest
from mle_reference.tables.columns import rows_listed

_CLOCK = r"(?:[T ]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?)?"
_YEAR_FIRST = rf"\d{{4}}[-/]\d\d?[-/]\d\d?{_CLOCK}"
_NAMED_MONTH = rf"(?:\d\d?[- ]?[A-Za-z]{{3,9}}[- ]?|[A-Za-z]{{3,9}} \d\d?, )\d{{4}}{_CLOCK}"
_YEAR_LAST = rf"(?:\d\d?[-/.]\d\d?[-/.]\d{{4}}|\d\d?/\d\d?/\d\d){_CLOCK}"


def times_from_counts(counts: pd.Series, origin: str | None, seconds: float, request: ReadRequest) -> pd.Series:
    """Dates from counts of so many seconds since an origin, or durations. A date outside the calendar is missing."""
    if origin is None:
        return pd.to_timedelta(counts.dropna() * seconds, unit="s", errors="coerce").reindex(counts.index)
    start = np.datetime64(origin, "s")
    first, last = (np.array(["0001-01-01", "9999-12-31T23:59:59"], "datetime64[s]") - start).astype(float)
    elapsed = counts.astype(float) * seconds
    inside = elapsed.between(first, last)
    if (wild := counts.notna() & ~inside).any():
        rows = rows_listed(pd.Index(np.flatnonzero(wild) + 1))
        note = f"The date in {rows} of {counts.name} is outside the years 1 to 9999, so it is missing."
        request.note("date_out_of_range", note, column=counts.name, doubt=True)
    steps = np.round(elapsed.where(inside, 0).to_numpy() * 1e3).astype("timedelta64[ms]")
    return pd.Series((start + steps).astype("datetime64[us]"), counts.index, name=counts.name).where(inside)


def read_dates(values: pd.Series, name: str, request: ReadRequest) -> pd.Series | None:
    """The values as dates, or None if they are not all dates or could be read in two ways."""
    present = values.dropna()
    if present.str.fullmatch(f"(?:{_YEAR_FIRST}|{_NAMED_MONTH})").all():
        dates = pd.to_datetime(values, format="mixed", errors="coerce")
        return dates if dates.count() == len(present) else None
    if not present.str.fullmatch(_YEAR_LAST).all():
        return None
    parts = present.str.extract(r"(\d+)\D(\d+)").astype(int)
    months = {True: parts[1], False: parts[0]}  # by whether the day comes first
    possible = [first for first, month in months.items() if month.max() <= 12 and request.dayfirst in (None, first)]
    if len(possible) == 2 and (parts[0] != parts[1]).any():
        example = present[parts[0] != parts[1]].iloc[0]
        note = f"The dates in {name}, such as {example!r}, could have the day or the month first, so they stay text."
        request.note("ambiguous_dates", note, "Say which with ``dayfirst=``.", column=name, doubt=True)
        return None
    if possible:
        dates = pd.to_datetime(values, format="mixed", dayfirst=possible[0], errors="coerce")
        if dates.count() == len(present):
            if request.dayfirst is None:
                note = f"Read the dates in {name} with the {'day' if possible[0] else 'month'} first."
                request.note("date_order", note, column=name)
            return dates
    note = f"The dates in {name} do not all follow one order of day and month, so they stay text."
    request.note("ambiguous_dates", note, column=name, doubt=True)
    return None
