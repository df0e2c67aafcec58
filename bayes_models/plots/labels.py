"""Users' labels on an axis or in a legend, wrapped so that long ones neither overlap nor squeeze the plot."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mle_reference.errors import InputError
from mle_reference.results.figures import COLOURS, LINES, MARKERS
from mle_reference.tables.columns import label

MOST_CATEGORIES = 60  # along one axis


def text_of(value: object) -> str:
    """A level, or a combination of levels, as short text."""
    if isinstance(value, tuple):
        return ", ".join(map(text_of, value))
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return f"{value:.6g}" if isinstance(value, float | np.floating) and value % 1 else label(value)


def wrapped(value: object, width: int = 22, lines: int = 3) -> str:
    """`text_of` on at most so many lines."""
    return textwrap.fill(text_of(value), width, max_lines=lines, placeholder=" …")


def category_axis(ax: Axes, values: Iterable[object], room: int = 60) -> None:
    """Label the places 0, 1, ... of the x axis, which is about ``room`` letters wide."""
    texts = [text_of(value) for value in values]
    width = room // len(texts)
    longest_word = max((len(word) for text in texts for word in text.split()), default=0)
    if longest_word <= width and all(len(textwrap.wrap(text, max(width, 1))) <= 4 for text in texts):
        ax.set_xticks(range(len(texts)), [wrapped(text, max(width, 1), 4) for text in texts])
    else:
        lines = min(1 + width // 4, 3)  # a turned line takes the room of about four letters
        turned = [wrapped(text, 16 if lines == 3 else 24, lines) for text in texts]
        ax.set_xticks(range(len(texts)), turned, rotation=90)
    ax.set_xlim(-0.5, len(texts) - 0.5)


def require_few_groups(count: int) -> None:
    if count > MOST_CATEGORIES:
        raise InputError(f"``by=`` makes {count:,} groups; a plot holds {MOST_CATEGORIES}. Merge some of them.")


def series_style(series: int, line: bool = True) -> dict[str, Any]:
    """The colour, marker and line of a series. No two of the first 36 share both marker and line."""
    return {
        "color": COLOURS[series % len(COLOURS)],
        "marker": MARKERS[(series + series // len(LINES)) % len(MARKERS)],
        "linestyle": LINES[series % len(LINES)] if line else "",
    }


def dodge(series: int, count: int, width: float = 0.6) -> float:
    """How far a series stands from its place, so that several do not hide each other."""
    return width * ((series + 0.5) / count - 0.5)
