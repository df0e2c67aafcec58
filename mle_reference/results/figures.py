"""What all plots share: figures, greys, and labels that stay text.

A plot is a function that is decorated with `plot`, takes a result and returns its figure. One with a single panel takes
``ax=``. Series differ by line style, marker or fill, never by colour alone.
"""

import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable
from io import BytesIO
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mle_reference.errors import InputError, Note, known_keywords
from mle_reference.progress import watched
from mle_reference.results.noted import caveats_of

_P = ParamSpec("_P")
Inches = tuple[float, float]  # a width and a height

_MOST_PANELS = 24
WIDE = (6.8, 4.0)  # a single panel, with room for a legend beside it
_NOTE_POINTS, _NOTE_LETTERS = 7.5, 17  # the size of notes, and how many of their letters fit in an inch
INK, ACCENT, GREY, BAND = "#1a1a1a", "#2166ac", "#858585", "#c6d7e8"
LINES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))
MARKERS = ("o", "s", "^", "D", "v", "P")
COLOURS = (INK, ACCENT, "#b2502b", "#4d8b57", "#7a5aa6", GREY, "#b8860b", "#c2528b", "#1b8a8f")

_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "figure.constrained_layout.hspace": 0.08,
    "figure.constrained_layout.wspace": 0.04,
    "font.size": 9.5,
    "legend.frameon": False,
}


class _NotebookFigure(Figure):
    """A figure that a notebook shows, although pyplot does not hold it open."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png", dpi=100)
        return buffer.getvalue()


def plot(function: Callable[_P, Figure]) -> Callable[_P, Figure]:
    """Draw in the project's style, with a label such as ``$5_^{`` kept as text, and the result's doubts below.

    A misspelt keyword is answered as `known_keywords` does.
    """
    draw = function if inspect.getfullargspec(function).varkw else known_keywords(function)

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> Figure:
        with mpl.rc_context(_STYLE), np.errstate(all="ignore"), watched(f"Drawing {function.__name__}"):
            figure = draw(*args, **kwargs)
            for axes in figure.axes:
                _keep_ticks_as_text(axes)
            if isinstance(figure, _NotebookFigure) and "ax" not in kwargs:
                _make_room_for_turned_labels(figure)
            doubts = caveats_of(args[0] if args else kwargs.get("result")).notes
            _write_notes(figure, kwargs.get("ax"), [*vars(figure).pop("_meaning", ()), *doubts])
        return figure

    return wrapper


def explain(figure: Figure, notes: Iterable[Note]) -> None:
    """Have `plot` write these notes under the figure too, such as those of the table that it shows."""
    vars(figure)["_meaning"] = tuple(notes)


def panel(ax: Axes | None = None, size: Inches = (6.0, 3.8)) -> tuple[Figure, Axes]:
    """The user's axes with their figure, or a new figure of one panel."""
    if ax is not None:
        return ax.get_figure(root=True), ax  # type: ignore[return-value]
    figure, (axes,) = panels(1, size=size)
    return figure, axes


def panels(count: int, columns: int = 3, size: Inches = (3.0, 2.3)) -> tuple[Figure, list[Axes]]:
    """A new figure with ``count`` panels, each of ``size`` inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = _NotebookFigure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    FigureCanvasAgg(figure)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def panels_or(
    ax: Axes | None, count: int, size: Inches, columns: int = 3, alone: Inches | None = None
) -> tuple[Figure, list[Axes]]:
    """The user's axes for a plot of one panel, or new ones of ``size``. A single new one has the size ``alone``."""
    if not 0 < count <= (_MOST_PANELS if ax is None else 1):
        most = f"the limit is {_MOST_PANELS}" if ax is None else "ax= holds one"
        raise InputError(f"This plot would have {count} panels, and {most}. Name what it should show.")
    if ax is not None:
        return panel(ax)[0], [ax]
    return panels(count, columns, alone if alone and count == 1 else size)


def facets(ax: Axes | None, count: int, size: Inches, alone: Inches = WIDE) -> tuple[Figure, list[Axes]]:
    """`panels_or`, with three panels to a row, or four where that leaves fewer gaps."""
    return panels_or(ax, count, size, 4 if count in (4, 7, 8) else 3, alone)


def legend_beside(axes: list[Axes], handles: list[Any], labels: list[str], title: str) -> None:
    """One legend to the right of all the panels."""
    where = {"title": title, "ncols": 1 + len(labels) // 16, "handlelength": 3, "alignment": "left"}
    if len(axes) == 1:
        legend(axes[0], handles, labels, loc="center left", bbox_to_anchor=(1, 0.5), **where)
    else:
        figure: Any = axes[0].get_figure()
        figure.set_figwidth(figure.get_figwidth() + 1.6)
        legend(figure, handles, labels, loc="outside right center", **where)


def legend_above(ax: Axes, handles: list[Any], labels: list[str]) -> None:
    """Two entries to a row, over the right end of a panel."""
    legend(ax, handles, labels, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0.2)


def legend(ax: Axes | Figure, handles: list[Any], labels: list[str], **where: Any) -> None:
    """A legend that also shows a label which begins with an underscore."""
    drawn = ax.legend(handles, ["label"] * len(labels), **where)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set_text(label)


def label_outer_panels(axes: list[Axes]) -> None:
    """Of panels with the same axes, label x only in the lowest of each column, and y in the first of each row."""
    for number, ax in enumerate(axes if len(axes) > 1 else []):
        columns = ax.get_gridspec().ncols  # type: ignore[union-attr]
        if number + columns < len(axes):
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
        if number % columns:
            ax.set_ylabel("")


def _write_notes(figure: Figure, ax: Any, notes: Iterable[Note]) -> None:
    """What each note found, in small type: under the user's own axes, or in a strip that is added to the figure."""
    width, height = figure.get_size_inches()
    inches = width - 0.2 if ax is None else width * ax.get_position().width
    findings = dict.fromkeys(f"{note.finding.rstrip(';:.')}." for note in notes)
    lines = [line for text in findings for line in textwrap.wrap(text, max(int(inches * _NOTE_LETTERS), 20))]
    if not lines:
        return
    look: Any = {"fontsize": _NOTE_POINTS, "color": INK, "gid": "notes"}
    if ax is not None:
        below = {"xycoords": ("axes fraction", ax.xaxis.label), "xytext": (0, -6), "textcoords": "offset points"}
        ax.annotate("\n".join(lines), (0, 0), va="top", **below, **look)
        return
    strip = 0.12 + len(lines) * 1.25 * _NOTE_POINTS / 72
    figure.set_figheight(height + strip)
    share = strip / (height + strip)
    if label := figure.get_supxlabel():  # which the layout would leave at the very bottom
        figure.supxlabel(label, y=share, fontsize="medium")
        share += 0.25 / (height + strip)
    figure.get_layout_engine().set(rect=(0, share, 1, 1 - share))  # type: ignore[union-attr, call-arg]
    figure.text(0.1 / width, 0.06 / (height + strip), "\n".join(lines), va="bottom", **look)


def _make_room_for_turned_labels(figure: Figure) -> None:
    """Long labels that are turned would squeeze their panels, so the figure grows by their height."""
    heights: dict[float, float] = {}
    for ax in figure.axes:
        row = ax.get_position().y0
        for text in ax.get_xticklabels():
            if text.get_rotation():
                heights[row] = max(heights.get(row, 0.0), text.get_window_extent().height / figure.dpi - 0.3)
    figure.set_figheight(figure.get_figheight() + sum(heights.values()))


def _keep_ticks_as_text(ax: Axes) -> None:
    """Ticks are made when the figure is drawn, outside the style, unless they exist already."""
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear":
            for label in axis.get_ticklabels():
                label.set_parse_math(False)
        else:
            axis.set_major_formatter(mpl.ticker.FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(mpl.ticker.NullFormatter())
