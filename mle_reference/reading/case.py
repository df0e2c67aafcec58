"""Labels that differ only in letter case. In a word that is a slip of typing, and in a code such as Aa the meaning."""

import itertools
import re
import unicodedata

import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import listing
from mle_reference.reading.request import ReadRequest

_MOST_LABELS = 200  # a column with more holds identifiers or free text
_SHORT_WORDS = {"no", "ok", "ja", "si", "sí", "да"}
# No words: one or two letters, any with a digit, nutrients (NPK), genotypes (aabb), and a factorial's runs (abd).
_CODE = re.compile(r".{1,2}|.*\d.*|[b-df-hj-np-tv-xz]+|(?:(.)\1)+|a?b?c?d?e?f?g?h?")


def merged_slips(values: pd.Series, keys: pd.Series, counts: Array, request: ReadRequest) -> pd.Series:
    """Give the spellings of one key the commonest among them, where they are plainly one label."""
    if request.merge_case is False or keys.nunique() == values.nunique():
        return values
    uses = pd.Series(counts).groupby([keys, values]).sum().sort_values(ascending=False, kind="stable")
    uses = uses[uses.index.get_level_values(0).duplicated(keep=False)]
    groups = [[text for _, text in group.index] for _, group in uses.groupby(level=0)]
    plain = 1 < keys.nunique() <= _MOST_LABELS and all(_is_ordinary(text) for _, text in uses.index)
    short = {key for key in keys.dropna() if len(key) < 3}
    words = _SHORT_WORDS | (short if short in ({"m", "f"}, {"y", "n"}) else set())
    slips = [group for group in groups if request.merge_case or (plain and _are_slips(group, words))]
    name = values.name
    if apart := listing([text for group in groups if group not in slips for text in group], quote=True):
        note = f"The labels {apart} of {name} differ only in case, and are kept apart."
        request.note("labels_kept_apart", note, "If they are one, give ``merge_case=True``.", column=name, doubt=True)
    if alike := listing(itertools.chain(*slips), quote=True):
        note = f"Merged labels of {name} that differ only in case, width or a final full stop ({alike})."
        advice = "``merge_case=False`` keeps them apart."
        request.note("labels_merged", note, advice, column=name, doubt=not request.merge_case)
    return values.replace({text: group[0] for group in slips for text in group[1:]})


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text))


def _is_ordinary(text: str) -> bool:
    """One spelling such as nPk, or LIME dung, shows that case has a meaning in its column."""
    capitals = {word.isupper() for word in _words(text) if not _CODE.fullmatch(word.casefold())}
    return len(capitals) < 2 and all(word in (word.lower(), word.upper(), word.title()) for word in _words(text))


def _are_slips(spellings: list[str], words: set[str]) -> bool:
    """Whether each two differ in the case of a word, or in no letter's. ``words`` are some that look like codes."""
    pairs = itertools.combinations(map(_words, spellings), 2)
    changes = ([a.casefold() for a, b in zip(*pair, strict=False) if a != b] for pair in pairs)
    return all(not changed or any(w in words or not _CODE.fullmatch(w) for w in changed) for changed in changes)
