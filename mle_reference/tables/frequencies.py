"""Tell counts of repeats from a survey's weights, and from the trials behind a proportion."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, Note, refuse_misleading
from mle_reference.tables.columns import is_text, numbers

_FEWEST_UNITS = 30  # a shorter table may well be a list of counts, whatever its pattern
_FEWEST_ROWS = 150  # but a few clusters that are this long in all do not come in exact copies
_ADVICE = (
    "Whole weights count repeats, so with sampling weights the estimates hold but the standard errors and tests do "
    "not. Give ``weight_type='sampling'``."
)
WEIGHT_TYPES = ("auto", "frequency", "sampling")


def effective_scale(weights: Array) -> float:
    """The factor that makes sampling weights add up to Kish's effective sample size, (Σw)²/Σw².

    A score's variance then equals its information on average, so the likelihood is about as sure as the data are.
    """
    relative = weights / weights.max()
    return float(relative.sum() / (relative @ relative) / weights.max())


def survey_notes(
    rows: pd.DataFrame, name: str, weights: Array, responses: Sequence[str], groups: Sequence[str]
) -> list[Note]:
    """What to say of frequency weights. ``groups`` is given where they count clusters, and not rows.

    ``rows`` holds the model's other columns. A table of counts has rare patterns with small counts, or else it is a
    cross-classification. A survey's rows all stand for many, and are a haphazard list.
    """
    weights = weights[weights > 0]  # the rows with a count of 0 show only how the table is laid out
    if (weights % 1).any():
        return []  # the user has said that they are repeats
    if len(weights) < _FEWEST_UNITS or np.median(weights) < 10 or np.quantile(weights, 0.1) < 4:
        return []  # too few to tell, or with the small counts of rare patterns
    patterns = _hashes(rows, groups)
    settings = _hashes(rows.drop(columns=list(responses), errors="ignore"), groups)
    short = len(patterns) < _FEWEST_UNITS and len(rows) < _FEWEST_ROWS
    if short or _cross_classified(patterns, settings):
        return []
    note = Note(
        f"The weight {name} looks like a survey's: it makes {len(patterns):,} {'clusters' if groups else 'rows'} "
        "stand for many each, and they do not form a table of counts.",
        "survey_weights",
        advice=_ADVICE,
        columns=name,
    )
    # One round number for nearly all is most often a deliberate multiple, as in planning a larger study.
    deliberate = np.mean(weights == np.median(weights)) >= 0.9 and np.median(weights) % 10 == 0
    return [note.as_doubt(not deliberate)]


def _hashes(rows: pd.DataFrame, groups: Sequence[str]) -> Array:
    """A number for each row, or for each cluster, that is the same where their contents are."""
    contents = rows.drop(columns=list(groups), errors="ignore")
    hashes = pd.Series(np.ones(len(rows), np.uint64))
    if contents.shape[1]:
        hashes = pd.util.hash_pandas_object(contents, index=False).reset_index(drop=True)
    if groups:
        hashes = hashes.groupby([rows[name].to_numpy() for name in groups], sort=False).sum()
    return hashes.to_numpy()


def _cross_classified(patterns: Array, settings: Array) -> bool:
    """Whether most settings of the covariates are listed with several responses, and those equally often.

    A pattern is listed more than once where the table has factors that the model leaves out. Some settings may be
    listed more often than others, as a treatment is that has more dishes of successes and failures.
    """
    _, first, repeats = np.unique(patterns, return_index=True, return_counts=True)
    by_setting = pd.Series(repeats).groupby(settings[first])
    several = by_setting.transform("size") > 1
    balanced = several & (by_setting.transform("nunique") == 1)
    evenly = several.mean() >= 0.75 and np.mean(repeats == repeats.max()) >= 0.5
    return bool(evenly or repeats[balanced].sum() >= 0.6 * len(patterns))


def require_no_proportion(rows: pd.DataFrame, response: str, weights: Iterable[str | None]) -> None:
    """Refuse a share of successes whose trials are given as weights, as glm and glmer take it.

    As a rating, each distinct share would be a category, and the slopes would be far too steep.
    """
    for name in filter(None, weights):
        if is_text(rows[response]):
            return
        values, trials = numbers(rows[response], "response"), numbers(rows[name], "weight")
        if _are_proportions(values, trials) or _are_percentages(values, trials):
            finding = (
                f"The response {response} looks like a proportion, with its trials in the weight {name}. As a rating, "
                "each of its values would be a category, which is not the binomial model."
            )
            advice = (
                f"Use Binomial with ``trials={name!r}``, and the successes' share from 0 to 1. If the values are the "
                "categories of a rating, list them in ``levels=``."
            )
            refuse_misleading(Doubt(finding, "proportion", advice=advice, columns=[response, name], severity="error"))


def _are_proportions(values: Array, trials: Array) -> bool:
    """Shares that give whole successes. Rounded ones can do so by chance, so they must also form no even scale."""
    if values.min() < 0 or values.max() > 1 or not (values % 1).any() or (trials % 1).any():
        return False
    gaps = _from_whole(values * trials)
    unit = last_place(values)
    uneven = np.ptp(values) > 0 and np.ptp(np.diff(np.unique(values))) > 1.5 * unit
    return bool(gaps.max() < 1e-4 or (uneven and (gaps <= trials * unit / 2 + 1e-4).all()))


def _are_percentages(values: Array, trials: Array) -> bool:
    """Ratings lie between 0 and 100 too, so here whole successes must be beyond chance."""
    if values.min() < 0 or values.max() > 100 or (trials % 1).any() or not (np.ptp(trials) or (values % 1).any()):
        return False
    slack = trials * last_place(values) / 200
    if (_from_whole(values * trials / 100) > slack + 1e-4).any():
        return False
    informative = (values % 100 > 0) & ~pd.DataFrame({"y": values, "n": trials}).duplicated().to_numpy()
    by_chance = np.minimum(2 * slack[informative], 1).prod()
    return bool(by_chance < 1e-6)


def _from_whole(values: Array) -> Array:
    return np.abs(values - np.rint(values))


def last_place(values: Array) -> float:
    """The unit to which some numbers were rounded."""
    return next((10.0**-places for places in range(6) if _from_whole(values * 10**places).max() < 1e-3), 1e-6)
