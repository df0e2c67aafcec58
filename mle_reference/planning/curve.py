"""The power at each size, the size that a target needs, and the curve."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from mle_reference.arrays import Array, quiet
from mle_reference.contract.model import Model
from mle_reference.errors import Doubt, InputError, Note, listing, warn_of
from mle_reference.resampling.result import SimulationResult, formula_fact
from mle_reference.resampling.runner import ReplicateRun
from mle_reference.results.noted import with_notes
from mle_reference.results.summary import Section, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_UNITS = {"rows": "rows", "cluster": "clusters", "person": "people", "item": "items"}
_NEIGHBOURS = 3  # the sizes nearest the target, through which the curve is drawn to find it


@dataclass(frozen=True, eq=False, repr=False)
class Power(SimulationResult):
    """What `power` gives.

    Attributes
    ----------
    model : Model
    test : str
    params : Series
        The values that the studies were simulated from.
    alpha : float
    notes : tuple of Note
    """

    model: Model
    test: Any
    params: pd.Series
    alpha: float
    notes: tuple[Note, ...]
    _table: pd.DataFrame
    _blocks: Mapping[str, int]  # for each name of ``size=``, the least number that the arms can share as they should
    _run: ReplicateRun

    def table(self) -> pd.DataFrame:
        """Give the power at each size.

        Returns
        -------
        DataFrame
            By size: ``power``, its Monte Carlo error ``mc_error``, the number of fits that ``failed``, and the rows
            that are ``analysed``.
        """
        return with_notes(self._table.copy(), self.notes)

    @quiet
    def needed(self, power: float = 0.8) -> int | pd.Series:
        """Find the size at which the power reaches a target.

        The probit of the power is taken as linear in the root of the size, through the three nearest sizes.

        Parameters
        ----------
        power : float, default 0.8

        Returns
        -------
        int or Series
            The clusters or rows in all arms together, rounded up to a whole share for each arm. Where ``size`` varied
            several things, it is the first of them, by the others.

        Warns
        -----
        FitWarning
            If the size lies outside those that were simulated.
        """
        if not isinstance(power, float) or not self.alpha < power < 1:
            raise InputError(f"The power to reach must lie between alpha and 1, such as 0.8, not {power!r}.")
        name, others, curves = self._curves()
        found = {key: self._needed(name, curve, power) for key, curve in curves.items()}
        if len(found) == 1:
            return next(iter(found.values()))
        return pd.Series(found.values(), pd.DataFrame(list(found), columns=others).set_index(others).index, name=name)

    def plot(self, target: float = 0.8, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the power against the size, with two Monte Carlo errors to each side.

        Parameters
        ----------
        target : float, default 0.8
            The power that a line marks.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from mle_reference.results import figures  # matplotlib takes long to import

        @figures.plot
        def draw(result: Power, ax: "Axes | None" = None) -> "Figure":
            name, others, curves = self._curves()
            figure, ax = figures.panel(ax)
            handles = []
            looks = zip(cycle(figures.COLOURS), cycle(figures.MARKERS), cycle(figures.LINES))
            for curve, (colour, marker, line) in zip(curves.values(), looks, strict=False):
                look = {"color": colour, "marker": marker, "ls": line}
                handles.append(ax.errorbar(curve.index, curve["power"], 2 * curve["mc_error"], capsize=2, **look))
            ax.axhline(target, color=figures.GREY, linewidth=0.8, linestyle=":", zorder=0)
            ax.set(
                xlabel=f"Number of {_UNITS.get(name, f'clusters ({name})')}, in all arms",
                ylabel="Power",
                ylim=(0, 1.02),
            )
            ax.set_title(f"Test of {self._tested()} at {100 * self.alpha:g}%")
            ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
            if len(curves) > 1:
                figures.legend_beside([ax], handles, [listing(key) for key in curves], listing(others))
            return figure

        return draw(self) if ax is None else draw(self, ax=ax)

    def summary(self) -> Summary:
        """Give the table with what was assumed.

        Returns
        -------
        Summary
            Text, which shows as HTML in a notebook.
        """
        facts = [formula_fact(self.model), ("Test", f"{self._tested()}, two-sided at {100 * self.alpha:g}%")]
        facts += [("Replicates", f"{len(self._run.records):,} of each size"), ("Seed", str(self.seed))]
        sections = [Section(facts=facts), Section("Assumed", table=self.params.rename("value").to_frame())]
        sections += [Section("Power", table=self._table), Section("Notes", sentences=self.notes)]
        return Summary(f"Power: {self.model.title}", sections)

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values, as for JSON.

        Returns
        -------
        dict
        """
        settings = {"test": self._tested(), "alpha": self.alpha, "assumed": self.params.to_dict()}
        table = self._table.reset_index().to_dict("records")
        return {**settings, **self._account(), "table": table, "notes": list(self.notes)}

    def _tested(self) -> str:
        texts = [self.test] if isinstance(self.test, str) else self.test
        is_text = isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)
        return listing(texts) if is_text else "the hypothesis"

    def _curves(self) -> tuple[str, list[str], dict[tuple[int, ...], pd.DataFrame]]:
        """The first thing that varies, the others, and the table by its sizes for each setting of those."""
        table, names = self._table.reset_index(), list(self._table.index.names)
        name = next((each for each in names if table[each].nunique() > 1), names[0])
        others = [each for each in names if each != name]
        parts = table.groupby(others) if others else [((), table)]
        return name, others, {key: own.set_index(name) for key, own in parts}

    def _needed(self, name: str, curve: pd.DataFrame, target: float) -> int:
        count, powers = len(self._run.records), curve["power"].to_numpy()
        if powers.max() < self.alpha + 4 * math.sqrt(self.alpha * (1 - self.alpha) / count):
            raise InputError("The power is about alpha at every size, so no size can be found. Is there an effect?")
        if powers.min() == 1:
            raise InputError("The power is 1 at every size. Simulate smaller ones.")
        roots = np.sqrt(curve.index.to_numpy(float))
        # A first guess, from the powers made to rise. The two sizes around it count as the nearest.
        guess = np.interp(target, np.maximum.accumulate(powers) + 1e-9 * np.arange(len(powers)), roots)
        around = np.searchsorted(roots, guess).clip(1, max(len(roots) - 1, 1)) - np.array([1, 0])
        distances = np.where(np.isin(np.arange(len(roots)), around), 0, np.abs(roots - guess))
        near = np.argsort(distances, kind="stable")[:_NEIGHBOURS]
        slope, at_zero = _probit_line(roots[near] / guess, powers[near], special.ndtri(self.alpha / 2))
        if not slope > 0:
            raise InputError(f"The power does not grow with {name} here. Simulate sizes that lie further apart.")
        size = (guess * max(special.ndtri(target) - at_zero, 0) / slope) ** 2
        block = self._blocks[name]
        needed = max(block * math.ceil(size / block - 1e-9), block, 2)
        if not curve.index.min() <= needed <= curve.index.max():
            finding = f"The size {needed:,} for {name} lies outside those that were simulated, so it may be far off."
            warn_of([Doubt(finding, "extrapolated", advice="Simulate sizes on both sides of it.")])
        return needed

    def __repr__(self) -> str:
        return str(self.summary())


def tally(run: ReplicateRun, sizes: pd.DataFrame, rows: Sequence[int]) -> tuple[pd.DataFrame, list[Note]]:
    """The table of power, and a note on any fits that failed. ``rows`` are those that each size analyses."""
    by_size = list(zip(*(record["verdicts"] for record in run.records), strict=True))
    count = len(run.records)
    power = np.array([sum(each is True for each in verdicts) for verdicts in by_size]) / count
    failed = [sum(isinstance(each, str) for each in verdicts) for verdicts in by_size]
    columns = {"power": power, "mc_error": np.sqrt(power * (1 - power) / count), "failed": failed, "analysed": rows}
    table = pd.DataFrame(columns, sizes.set_index(list(sizes)).index)
    if not (reasons := Counter(each for verdicts in by_size for each in verdicts if isinstance(each, str))):
        return table, []
    reason, times = reasons.most_common(1)[0]
    finding = (
        f"{sum(failed):,} of {count * len(table):,} fits failed or gave no p-value, and count as not significant. The "
        f"commonest reason ({times:,}): {reason}"
    )
    return table, [Note(finding, "replicates_failed").as_doubt(max(failed) > count / 20)]


def _probit_line(x: Array, shares: Array, at_zero: float) -> tuple[float, float]:
    """The slope and intercept of a probit regression. Where one share alone informs it, it starts ``at_zero``."""
    free = ((shares > 0) & (shares < 1)).sum() > 1

    def deviance(line: Array) -> float:
        z = line[0] * x + (line[1] if free else at_zero)
        return -float(shares @ special.log_ndtr(z) + (1 - shares) @ special.log_ndtr(-z))

    slope, intercept = optimize.minimize(deviance, [3.0, at_zero], method="BFGS", options={"gtol": 1e-7}).x
    return float(slope), float(intercept) if free else at_zero
