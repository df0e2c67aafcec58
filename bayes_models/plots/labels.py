"""Users' labels on an axis or in a legend, wrapped so that long ones neither overlap nor squeeze the plot."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mle_reference.results.figures import COLOURS, LINES, MARKERS
from mle_reference.tables.columns import label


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


def name_places(ax: Axes, values: Iterable[object], room: int = 60) -> None:
    """Label the places 0, 1, ... of the x axis, which is about ``room`` letters wide."""
    values = list(values)
    width = room // len(values)
    texts = [text_of(value) for value in values]
    fits = all(
        len(textwrap.wrap(text, max(width, 1))) <= 4 and max(map(len, text.split() or [""])) <= width for text in texts
    )
    if fits:
        ax.set_xticks(range(len(values)), [wrapped(text, max(width, 1), 4) for text in texts])
    else:
        ax.set_xticks(
            range(len(values)),
            [wrapped(text, 16 if width > 7 else 24, 1 + (width > 3) + (width > 7)) for text in texts],
            rotation=90,
        )
    ax.set_xlim(-0.5, len(values) - 0.5)


def look_of(series: int, line: bool = True) -> dict[str, Any]:
    """The colour, marker and line of a series. No two of the first 36 share both marker and line."""
    return {
        "color": COLOURS[series % len(COLOURS)],
        "marker": MARKERS[(series + series // len(LINES)) % len(MARKERS)],
        "linestyle": LINES[series % len(LINES)] if line else "",
    }


def beside(series: int, count: int, width: float = 0.6) -> float:
    """How far a series stands from its place, so that several do not hide each other."""
    return width * ((series + 0.5) / count - 0.5)
