"""Predictions, effects, means and ratios: the same methods on a fit and on a posterior.

Each method states what it wants as a `Quantity`, a labelled function of the parameters. A subclass says how any such
quantity gets its value and its interval: a fit by the delta method, and a posterior from its draws.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.model import Model
from mle_reference.contract.quantity import Outcome, Quantity
from mle_reference.contract.rowwise import pieces
from mle_reference.contract.spec import Spec
from mle_reference.errors import Doubt, InputError, Note, choose, counted, flag
from mle_reference.progress import counting
from mle_reference.results import averages, contrasts, meanings
from mle_reference.results.means import NO_RATIO, RATIO_SCALES, marginal_means, pairwise_differences
from mle_reference.results.multiplicity import ADJUSTMENTS, Compared
from mle_reference.results.noted import Caveats, noted, warned, with_notes
from mle_reference.results.population import TargetPopulation
from mle_reference.results.scales import rescaled
from mle_reference.results.settings import finite_numbers, stated_values
from mle_reference.tables.columns import as_frame

Names = str | Sequence[str]

MOST_VALUES = 20_000_000  # in one array, of which a summary makes a few copies
MOST_NUMBERS = 250_000_000  # in what a user is given, which then takes 2 GB


class Effects(ABC):
    """Quantities derived from the parameters. Tables have the columns estimate, se, lower and upper.

    A table prints what it means, and the doubts about its result, from ``attrs["notes"]``. ``status``
    marks the rows in doubt.
    """

    model: Model
    spec: Spec

    def __post_init__(self) -> None:
        object.__setattr__(self, "spec", self.model.spec)

    @noted
    def predict(
        self,
        new: Any = None,
        *,
        interval: bool | str = False,
        level: float = 0.95,
        draws: bool = False,
        scale: str | None = None,
        **how: Any,
    ) -> Any:
        """Predict for new rows, or for the fitted ones.

        Parameters
        ----------
        new : DataFrame or dict of columns, optional
            Rows with the model's covariates. A factor's value must be one of its fitted levels.
        interval : bool or "prediction", default False
            True adds the predicted value's standard error and interval. "prediction" gives those of one new
            response instead, for a measured or counted response.
        level : float, default 0.95
            The intervals' coverage.
        draws : bool, default False
            For a posterior: give the draws instead, as an xarray that begins with the dimensions chain and draw.
        scale : {"probability", "score", "above", "mean", "median"}, optional
            For ratings: each category's probability (the default), the mean score with the categories counted
            from 1, the chance of lying above each category, or the mean or median of a numeric response.
        **how
            The family's own keywords, such as ``kind=`` or ``x=``. Its page of the docs lists them.

        Returns
        -------
        Series or DataFrame
            A column for each category or count. With ``interval``, ``table["estimate"]``, ``["se"]``,
            ``["lower"]`` and ``["upper"]`` each have that shape.

        Examples
        --------
        >>> import mle_reference as mle
        >>> fit = mle.OrdinalMixed("rating ~ warm + contact", mle.datasets.load("wine")).fit()
        >>> fit.predict({"warm": [0, 1], "contact": [0, 0]}, scale="score").round(2).tolist()
        [2.05, 3.11]
        """
        rows = self.spec.data if new is None else as_frame(new)
        if isinstance(interval, str) and new is None and len(self._specs) > 1:
            raise InputError("The fitted rows differ between the imputed tables, so give the rows to predict.")
        tables = [spec.data if new is None else rows for spec in self._specs]
        whole = self._predictor(tables, scale, **how)
        if flag("draws", draws):
            if interval:
                raise InputError("Give ``draws=True`` or ``interval=``. For draws of new responses use ``predictive``.")
            return with_notes(self._draws(whole, "prediction", "row"), meanings.of_scale(scale))
        size = len(rows) * whole.width * (5 if interval else 1)  # with se, lower, upper and df
        if size > MOST_NUMBERS:
            raise InputError(
                f"These predictions would hold {size:,} numbers; the limit is {MOST_NUMBERS:,}. Give fewer rows, or "
                "for ratings ask for one number a row, as with ``scale='mean' <predict(scale='mean')>``."
            )

        def table(quantity: Quantity) -> Any:
            if isinstance(interval, str):
                return self._prediction(quantity, _outcome(quantity, interval), level)
            if flag("interval", interval):
                return self._interval(quantity, level)
            return quantity.labelled(self._point(quantity))

        batches = list(pieces(len(rows), whole.width * self._held_per_value(whole, bool(interval)), MOST_VALUES))
        if len(batches) == 1:
            result = table(whole)
        else:
            if rows is self.spec.data and "x" in self.spec.averaging:
                how["x"] = how.get("x") or "measured"  # as the fitted rows are by default
            result = pd.concat(
                table(self._predictor([own.iloc[at] for own in tables], scale, **how)) for at in counting(batches)
            )
        values = result["estimate"] if interval else result
        if missing := int(pd.DataFrame(values).isna().all(axis=1).sum()):
            finding = f"There is no prediction for {counted(missing, 'row')}: a covariate is missing or invalid."
            result = warned(result, [Doubt(finding, "no_prediction")])
        return with_notes(result, meanings.of_scale(scale))

    @noted
    def marginal_effects(
        self,
        columns: Names | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        by: str | pd.Series | Sequence[str | pd.Series] | None = None,
        scale: str | None = None,
        data: Any = None,
        level: float = 0.95,
        draws: bool = False,
    ) -> Any:
        """Average each covariate's effect on the predicted probabilities, counts or response over some rows.

        A number's effect is the mean derivative. A factor's or a 0/1 column's is the mean change from its first
        level, labelled as ``"arm: drug vs placebo"``. So is that of a number that passes through a step or a pole,
        as in ``I(visit > 2)`` or ``sqrt(week)`` at 0; with more than 12 values it is refused.

        Parameters
        ----------
        columns : str or list of str, optional
            The covariates; by default all.
        at : dict, optional
            Values to which columns are set in every row first. A list of values adds a level to the index.
        by : str, Series or a list of them, optional
            Columns of the model, or Series with the table's index, that split the rows, for an average in each group.
        scale : str, optional
            A scale of `means`. The default is "probability" for ratings, and otherwise "response". On the "link" or
            "latent" scale, ``by`` gives each group's slope.
        data : DataFrame, optional
            The rows to average over, such as all who were randomised; by default the fitted ones. They need no
            response, and count by the model's weights if they have those columns.
        level : float, default 0.95
            The intervals' coverage.
        draws : bool, default False
            For a posterior: give the draws instead, as an xarray that begins with the dimensions chain and draw.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by covariate and by category or response.

        Examples
        --------
        >>> import mle_reference as mle
        >>> fit = mle.OrdinalMixed("rating ~ warm + contact", mle.datasets.load("wine")).fit()
        >>> fit.marginal_effects("warm", by="contact", scale="score")["estimate"].round(2).tolist()
        [1.06, 1.18]
        """
        populations = [TargetPopulation.of(spec, data, stated_values(spec, at)) for spec in self._specs]
        effects = self._across(averages.marginal_effects(each, columns, at, by, scale) for each in populations)
        table = self._reported(effects, level, draws, "effect")
        return warned(table, meanings.of_effects(populations[0], columns, at, scale))

    @noted
    def contrast(
        self,
        first: Mapping[str, Any],
        second: Mapping[str, Any],
        *,
        scale: str = "difference",
        data: Any = None,
        level: float = 0.95,
        draws: bool = False,
    ) -> Any:
        """Compare the average prediction with all rows set one way against that with all set another.

        Parameters
        ----------
        first, second : dict
            A value for each column that is set. The other columns keep their values.
        scale : {"difference", "ratio", "odds_ratio", "win_odds", "nnt", "mean", "median"}, default "difference"
            An odds ratio compares the odds of a success or, for ratings, of lying above each category. "nnt", the
            number needed to treat, is 1 over the difference in those chances. The win odds are those that the first
            side's response is the higher of two, with ties split. For a numeric rating, "mean" and "median" give the
            difference in its own units between the averages of the rows' predicted means or medians.
        data, level, draws
            As in `marginal_effects`.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by category or response. A fit adds ``p``, for no effect. A
            posterior adds ``p_positive`` and ``p_negative``, the probabilities that the first side is the higher or
            the lower. An interval of "nnt" may have a second piece, from infinity to ``opposite``.
        """
        sides = [set(stated_values(self.spec, side, "Each side of a contrast")) for side in (first, second)]
        populations = [TargetPopulation.of(spec, data, sides[0] & sides[1]) for spec in self._specs]
        quantity = self._across(contrasts.contrast(each, first, second, scale) for each in populations)
        table = self._reported(quantity, level, draws, scale)
        notes = meanings.of_contrast(populations[0], first, second, scale)
        if scale == "nnt" and draws:
            table = 1 / table
        elif scale == "nnt":
            table, on_infinity = contrasts.number_needed(table)
            notes += on_infinity
        return warned(table, notes)

    @noted
    def means(
        self,
        factors: Names,
        by: Names | None = None,
        at: Mapping[str, Any] | None = None,
        scale: str | None = None,
        weights: str = "equal",
        kind: str = "population",
        *,
        level: float = 0.95,
        draws: bool = False,
    ) -> Any:
        """Estimate marginal means: predictions on a grid of all factors, averaged over those that are not shown.

        The grid crosses all factors and all columns with two values, and holds other numbers at their means.

        Parameters
        ----------
        factors : str or list of str
            The columns whose levels get a mean. A number needs its values in ``at``.
        by : str or list of str, optional
            Further columns, which lead the index.
        at : dict, optional
            A value, or a list of them, in place of a column's usual ones in the grid.
        scale : str, optional
            For ratings "latent" (the default: x'β less the mean threshold), "score", "probability", "above" or, for a
            numeric response, "mean" or "median". Otherwise "response" (the default), "link" or, for the chance that an
            inflation or a hurdle gives, "zero". Each is computed in every cell, and then averaged.
        weights : {"equal", "proportional"}, default "equal"
            Whether the other factors' cells count equally, or by their observed frequencies.
        kind : {"population", "typical"}, default "population"
            Whether random effects are averaged over, or are zero, as in emmeans.
        level : float, default 0.95
            The intervals' coverage.
        draws : bool, default False
            For a posterior: give the draws instead, as an xarray that begins with the dimensions chain and draw.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by level, and then by category or count where there are
            several. A mean that empty cells make inestimable is NaN. Its notes describe the grid.

        Examples
        --------
        >>> import mle_reference as mle
        >>> fit = mle.OrdinalMixed("rating ~ warm + contact", mle.datasets.load("wine")).fit()
        >>> fit.means("warm", scale="score")["estimate"].round(2).tolist()
        [2.36, 3.48]
        """
        found = [marginal_means(spec, factors, by, at, scale, weights, kind) for spec in self._specs]
        notes = [*found[0].all_notes(), *meanings.of_means(self.spec, at, scale, kind)]
        return warned(self._reported(self._across(each.quantity() for each in found), level, draws, "mean"), notes)

    @noted
    def pairwise(
        self,
        factor: Names,
        by: Names | None = None,
        scale: str | None = None,
        kind: str = "population",
        adjust: str | None = None,
        against: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        level: float = 0.95,
        draws: bool = False,
    ) -> Any:
        """Compare the marginal means of a factor's levels, two at a time.

        Parameters
        ----------
        factor : str or list of str
            The column whose levels are compared, or several, whose combinations are.
        by : str or list of str, optional
            Columns within each of whose levels the comparisons are made, and adjusted.
        scale : str, optional
            A scale of `means`, for differences. Or "odds_ratio" under the logit link, "hazard_ratio" under cloglog
            and "rate_ratio" for counts, which are exponentials of differences on the latent or link scale.
        kind, at, weights, level, draws
            As in `means`.
        adjust : {"tukey", "holm", "bonferroni", "none"}, optional
            For a fit. The default is "tukey", and with ``against`` "holm". Holm's intervals are Bonferroni's.
        against : optional
            A control level, which is then the second of every pair.

        Returns
        -------
        DataFrame
            By (first, second): ``estimate`` (first minus, or over, second), ``se``, ``lower`` and ``upper``. A fit
            adds ``z``, or ``t`` and ``df``, and ``p``. A posterior adds ``p_positive`` and ``p_negative``, the
            probabilities that the first mean is the higher or the lower.

        Examples
        --------
        >>> import mle_reference as mle
        >>> fit = mle.OrdinalMixed("rating ~ warm + contact", mle.datasets.load("wine")).fit()
        >>> fit.pairwise("warm", scale="odds_ratio", against=0)["estimate"].round(1).tolist()
        [12.2]
        """
        if adjust is None:
            adjust = "tukey" if against is None else "holm"
        choose("adjustment", adjust, list(ADJUSTMENTS))
        found = [pairwise_differences(spec, factor, by, at, scale, weights, kind, against) for spec in self._specs]
        differences, pairs = found[0]
        quantity = self._across(each.quantity() for each, _ in found)
        ratio = scale in RATIO_SCALES
        notes: list[Note] = []
        if flag("draws", draws):
            table = self._draws(quantity.exponential(), "ratio") if ratio else self._draws(quantity, "difference")
        else:
            table, notes = self._compare(quantity, pairs, ratio, adjust, level)
        if ratio:
            meaning = meanings.of_ratios(self.spec, differences=True)
        else:
            meaning = meanings.of_means(self.spec, at, scale, kind)
        return warned(table, [*differences.all_notes(), *meaning, *notes])

    @noted
    def ratios(self, *, level: float = 0.95, draws: bool = False) -> Any:
        """Give odds ratios under the logit link and rate ratios for counts, exp(β), or hazard ratios under cloglog.

        A hazard ratio is exp(−β), since a positive coefficient puts the event later.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' coverage.
        draws : bool, default False
            For a posterior: give the draws instead, as an xarray that begins with the dimensions chain and draw.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by coefficient. A fit adds ``p``, and a posterior
            ``p_positive`` and ``p_negative``, the probabilities of a ratio above 1 and below.
        """
        logs = _log_ratios(self.spec)
        if flag("draws", draws):
            table = self._draws(logs.exponential(), "ratio", "coefficient")
        else:
            table = self._exponential(logs, level)
        return with_notes(table, meanings.of_ratios(self.spec))

    @noted
    def icc(self, *, level: float = 0.95, draws: bool = False) -> Any:
        """Give the intraclass correlation: that of two responses with the same covariates in one cluster.

        For ratings and successes it is on the latent scale. For counts it is on their own, averaged over the rows.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' coverage.
        draws : bool, default False
            For a posterior: give the draws instead, as an xarray that begins with the dimensions chain and draw.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by grouping.
        """
        return with_notes(self._reported(self.spec.intraclass(), level, draws, "icc"), meanings.of_icc(self.spec))

    @noted
    def bias(
        self, at: float | Sequence[float], *, relative: bool = False, level: float = 0.95, draws: bool = False
    ) -> Any:
        """Give how far the response's method reads above the covariate's, in an `ErrorsInVariables` line.

        Parameters
        ----------
        at : float or list of float
            The decision levels: true values on the covariate's scale.
        relative : bool, default False
            Whether to give each bias as a percentage of its level.
        level : float, default 0.95
            The intervals' coverage.
        draws : bool, default False
            For a posterior: give the draws instead, as an xarray that begins with the dimensions chain and draw.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` of intercept + (slope − 1) × level, by level.
        """
        bias = self.spec.bias(finite_numbers("at", at), flag("relative", relative))
        return self._reported(bias, level, draws, "bias")

    @abstractmethod
    def _caveats(self) -> Caveats:
        """The doubts that go with every table and plot."""

    @abstractmethod
    def _point(self, quantity: Quantity) -> Array:
        """The value at the estimate, or the posterior median."""

    @abstractmethod
    def _interval(self, quantity: Quantity, level: float) -> pd.DataFrame:
        """The point value with its spread and interval."""

    @abstractmethod
    def _prediction(self, quantity: Quantity, outcome: Outcome, level: float) -> pd.DataFrame:
        """The mean response, with the spread and interval of one new response."""

    @abstractmethod
    def _compare(self, differences: Quantity, pairs: Array, ratio: bool, adjust: str, level: float) -> Compared:
        """The table of `pairwise`, and the note on its adjustment."""

    def _exponential(self, quantity: Quantity, level: float) -> pd.DataFrame:
        """`_interval` for the exponential of a quantity."""
        return self._interval(quantity.exponential(), level)

    def _draws(self, quantity: Quantity, name: str, along: str | None = None) -> Any:
        """The value in each draw, as an xarray of this ``name``. With ``along``, its rows are that one dimension."""
        raise InputError("``draws=True`` needs a posterior, from ``bm.sample``. A fit has none.")

    def _reported(self, quantity: Quantity, level: float, draws: bool, name: str) -> Any:
        """`_interval` or `_draws`, as the user asked."""
        return self._draws(quantity, name) if flag("draws", draws) else self._interval(quantity, level)

    @property
    def _specs(self) -> Sequence[Spec]:
        """The model of each table that the result rests on. A pooled result has several."""
        return (self.spec,)

    def _across(self, quantities: Iterable[Quantity]) -> Quantity:
        """One quantity, from that of each of the `_specs`."""
        first, *others = quantities
        for spec, other in zip(self._specs[1:], others, strict=True):
            by_row = other.index.equals(spec.data.index) and len(other.index) == len(first.index)
            if not (by_row or other.index.equals(first.index)):
                raise InputError("The imputed tables give this different rows or levels, so it cannot be pooled.")
        return replace(first, by_table=(first, *others)) if others else first

    def _held_per_value(self, quantity: Quantity, with_interval: bool) -> int:
        """How many numbers are held for each of a quantity's values. Rows are predicted as many at a time as fit."""
        return len(self.spec.parameters) if with_interval else 1

    def _predictor(self, tables: list[pd.DataFrame], scale: str | None, **how: Any) -> Quantity:
        """The predictions of some rows, of which there is a table for each of the `_specs`."""
        each = zip(self._specs, tables, strict=True)
        return self._across(rescaled(spec, spec.predictor(rows, **how), scale) for spec, rows in each)


def _outcome(quantity: Quantity, interval: str) -> Outcome:
    if interval != "prediction":
        raise InputError(f"interval must be True or False, or 'prediction' for a new response, not {interval!r}.")
    if quantity.outcome is None:
        raise InputError(
            "interval='prediction' is for the mean of a measured or counted response, not for this kind of prediction. "
            "``interval=True`` gives the uncertainty of the predicted value."
        )
    return quantity.outcome


def _log_ratios(spec: Spec) -> Quantity:
    """β for each coefficient, or −β for a hazard."""
    if spec.ratio_name is None:
        raise InputError(NO_RATIO)
    at = [i for i, parameter in enumerate(spec.parameters) if parameter.kind == "coefficient"]
    index = pd.Index([spec.param_names[i] for i in at], name=spec.ratio_name)
    return Quantity(lambda params: spec.ratio_sign * params[at], index, follows_likelihood=True, null=0.0)


def point(result: Effects, quantity: Quantity) -> Array:
    """A quantity's value at a fit's estimate, or its posterior median."""
    return result._point(quantity)


def interval(result: Effects, quantity: Quantity, level: float) -> pd.DataFrame:
    """A quantity's estimate, se, lower and upper, from a fit or a posterior."""
    return result._interval(quantity, level)
