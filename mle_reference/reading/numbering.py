"""Identifiers such as 1.9, 1.10 and 1.11, in which the mark parts two counters and 1.10 is not 1.1."""

import pandas as pd

from mle_reference.reading.numerals import MARKERS
from mle_reference.reading.request import ReadRequest

_TWO_COUNTERS = r"\d{1,9}[.,](?:0|[1-9]\d{0,3})"  # a counter has no sign and no leading zero, as 1.05 has


def is_numbering(text: pd.Series, request: ReadRequest) -> bool:
    """Whether a column must stay text, because different identifiers in it would become one number."""
    if not all("." in cell or "," in cell for cell in text.iloc[:20].tolist() if cell[:1].isdecimal()):
        return False
    if not text.str.contains(r"[.,][1-9]\d?0+$").any() or text.str.contains(r"[.,](?:0\d|\d{5})").any():
        return False
    counts = text.value_counts()
    counts = counts[(counts.index != "") & ~counts.index.str.lower().isin(MARKERS)]
    counts = counts[~request.is_missing_code(pd.Series(counts.index, name=text.name))]
    spelt = pd.Series(counts.index)
    if spelt.empty or not spelt.str.fullmatch(_TWO_COUNTERS).all():
        return False
    number = spelt.str.rstrip("0")
    second = spelt.str.replace(r".*[.,]", "", regex=True).astype(int)
    # A counter that gets to 20 passes 10, so 1.5 beside 1.50 is a measurement unless 1.1 stands beside 1.10 too,
    # or unless the second parts run from 1 to 50.
    merged = number.duplicated(keep=False)
    seen = set(second) - {0}
    counting = len(seen) >= 0.7 * max(seen, default=1)
    clash = merged & (counting | second.isin([1, 10, 100]))
    if not clash.any():
        return False
    name = text.name
    pair = " and ".join(sorted(spelt[number == number[clash].iloc[0]], key=len)[:2])
    if counting and {9, 11} <= seen:
        request.note("kept_as_text", f"Kept {name} as text, since it numbers things: {pair} differ.", column=name)
        return True
    # Two spellings of a measurement are slips. Identifiers count from 1, and each has its own rows.
    likely = 0 not in set(second) and max(seen) <= 30 and (counting or counts.min() > 1)
    if likely and request.decimal is None:
        advice = f"If they are one number, give ``decimal={'.' if '.' in pair else ','!r}``."
        request.note("kept_as_text", f"Kept {name} as text, so that {pair} differ.", advice, column=name, doubt=True)
        return True
    advice = f"If they are different ids, give ``text=[{name!r}]``."
    request.note("merged_numbers", f"Read {pair} in {name} as one number.", advice, column=name, doubt=True)
    return False
