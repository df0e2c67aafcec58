"""Tell counts of repeats from a survey's weights, which as counts would make standard errors far too small."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import Doubt

_FEWEST_UNITS = 30  # a shorter table may well be a list of counts, whatever its pattern
_FEWEST_ROWS = 150  # but a few clusters that are this long in all do not come in exact copies
_DANGER = (
    "Weights count repeats, so with sampling weights the estimates hold but the standard errors and tests do not. "
    "For an ordered response, OrdinalGEE takes sampling_weights=."
)


def survey_notes(
    rows: pd.DataFrame, name: str, weights: Array, responses: Sequence[str], groups: Sequence[str]
) -> list[str]:
    """What to say of positive frequency weights. ``groups`` is given where they count clusters, and not rows.

    ``rows`` holds the model's other columns. A table of counts has rare patterns with small counts, or else it is a
    cross-classification. A survey's rows all stand for many, and are a haphazard list.
    """
    if (weights % 1 != 0).any():
        return [Doubt(f"The weight {name} has fractions. {_DANGER}")]
    if len(weights) < _FEWEST_UNITS or np.median(weights) < 10 or np.quantile(weights, 0.1) < 4:
        return []
    patterns, settings = _hashes(rows, groups), _hashes(rows.drop(columns=list(responses), errors="ignore"), groups)
    short = len(patterns) < _FEWEST_UNITS and len(rows) < _FEWEST_ROWS
    if short or _cross_classified(patterns, settings):
        return []
    note = (
        f"The weight {name} looks like a survey's: it makes {len(patterns):,} {'clusters' if groups else 'rows'} "
        f"stand for many each, and they do not form a table of counts. {_DANGER}"
    )
    # One round number for nearly all is most often a deliberate multiple, as in planning a larger study.
    deliberate = np.mean(weights == np.median(weights)) >= 0.9 and np.median(weights) % 10 == 0
    return [note if deliberate else Doubt(note)]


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
    """Whether most settings of the covariates are listed with several responses, and most patterns equally often.

    A pattern is listed more than once where the table has factors that the model leaves out.
    """
    _, first, repeats = np.unique(patterns, return_index=True, return_counts=True)
    _, responses = np.unique(settings[first], return_counts=True)
    return bool(responses[responses > 1].sum() >= 0.75 * len(first) and np.mean(repeats == repeats.max()) >= 0.5)
