"""Predictions, effects, means and comparisons: the same methods on a fit and on a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.model import Model
from mle_reference.contract.quantity import Outcome, Quantity
from mle_reference.contract.spec import Spec
from mle_reference.errors import Doubt, InputError, Note, choose, counted, flag, known_keywords, warn_of
from mle_reference.results import averages, meanings
from mle_reference.results.grid import shown_names
from mle_reference.results.means import Means, left_out, marginal_means, pairs_of, scales_of
from mle_reference.results.multiplicity import ADJUSTMENTS
from mle_reference.results.noted import Caveats, noted, with_notes
from mle_reference.results.scales import rescaled
from mle_reference.results.settings import column_names, finite_numbers
from mle_reference.tables.columns import as_frame

Names = str | Sequence[str]


class Effects(ABC):
    """Quantities derived from the parameters. Tables have the columns estimate, se, lower and upper.

    A table prints what it means, and the doubts about its result, from ``attrs["notes"]``. ``status``
    marks the rows in doubt.
    """

    model: Model
    spec: Spec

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

    @noted
    @quiet
    def predict(
        self,
        new: Any = None,
        *,
        interval: bool | str = False,
        level: float = 0.95,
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
        scale : {"probability", "score", "above"}, optional
            For ratings: each category's probability (the default), the mean score with the categories counted
            from 1, or the chance of lying above each category.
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
        quantity = rescaled(self.spec, self.spec.predictor(rows, **how), scale)
        if isinstance(interval, str):
            result = self._prediction(quantity, _outcome(quantity, interval), level)
        elif flag("interval", interval):
            result = self._interval(quantity, level)
        else:
            result = quantity.labelled(self._point(quantity))
        values = result["estimate"] if interval else result
        if holes := int(pd.DataFrame(values).isna().all(axis=1).sum()):
            doubt = Doubt(
                f"There is no prediction for {counted(holes, 'row')}: a covariate is missing or invalid.",
                "no_prediction",
            )
            result = _noted(result, [doubt])
        return with_notes(result, meanings.of_scale(scale))

    @known_keywords
    @noted
    @quiet
    def marginal_effects(
        self,
        columns: Names | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        by: str | pd.Series | Sequence[str | pd.Series] | None = None,
        scale: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average each covariate's effect on the predicted probabilities, counts or response over the fitted rows.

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
        level : float, default 0.95
            The intervals' coverage.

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
        quantity, notes = averages.marginal_effects(self.spec, columns, at, by, scale)
        return _noted(self._interval(quantity, level), [*meanings.of_effects(self.spec, at, scale), *notes])

    @known_keywords
    @noted
    @quiet
    def contrast(
        self, first: Mapping[str, Any], second: Mapping[str, Any], *, scale: str = "difference", level: float = 0.95
    ) -> pd.DataFrame:
        """Compare the average prediction with all rows set one way against that with all set another.

        Parameters
        ----------
        first, second : dict
            A value for each column that is set. The other columns keep their values.
        scale : {"difference", "ratio", "odds_ratio"}, default "difference"
            An odds ratio is for ratings, and compares the odds of lying above each category.
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by category or response.
        """
        table = self._interval(averages.contrast(self.spec, first, second, scale), level)
        return with_notes(table, meanings.of_contrast(self.spec, first, second, scale))

    @known_keywords
    @noted
    @quiet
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
    ) -> pd.DataFrame:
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
            For ratings "latent" (the default: x'β less the mean threshold), "score", "probability" or "above".
            Otherwise "response" (the default) or "link". Each is computed in every cell, and then averaged.
        weights : {"equal", "proportional"}, default "equal"
            Whether the other factors' cells count equally, or by their observed frequencies.
        kind : {"population", "typical"}, default "population"
            Whether random effects are averaged over, or are zero, as in emmeans.
        level : float, default 0.95
            The intervals' coverage.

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
        found = marginal_means(self.spec, factors, by, at, scale, weights, kind)
        notes = [*found.all_notes(), *meanings.of_means(self.spec, at, scale, kind)]
        return _noted(self._interval(found.quantity(), level), notes)

    @known_keywords
    @noted
    @quiet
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
    ) -> pd.DataFrame:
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
        kind, at, weights
            As in `means`.
        adjust : {"tukey", "holm", "bonferroni", "none"}, optional
            For a fit. The default is "tukey", and with ``against`` "holm". Holm's intervals are Bonferroni's.
        against : optional
            A control level, which is then the second of every pair.
        level : float, default 0.95
            The intervals' coverage.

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
        spec = self.spec
        adjust = ("tukey" if against is None else "holm") if adjust is None else adjust
        choose("adjustment", adjust, list(ADJUSTMENTS))
        ratio = scale in ("odds_ratio", "hazard_ratio", "rate_ratio")
        if ratio:
            if scale != (spec.ratio_name or "").replace(" ", "_"):
                raise InputError(
                    f"{_NO_RATIO} Use ``scale={scales_of(spec)[0]!r}, or contrast(..., scale='ratio') "
                    f"<means(scale={scales_of(spec)[0]!r})>``."
                )
            scale = "link" if spec.ratings() is None else "latent"
        means = marginal_means(spec, factor, by, at, scale, weights, kind)
        if ratio:  # which is easily taken for the whole effect
            unseen = left_out(spec, column_names("covariate", factor, shown_names(spec)))
            means = replace(means, notes=tuple(note.as_doubt(note in unseen) for note in means.notes))
        if ratio and spec.ratio_sign < 0:  # a higher rating is a later event, and so a lower hazard
            latent = means.function
            means = replace(means, function=lambda params: -latent(params))
        differences, pairs = pairs_of(means, len(column_names("covariate", by, shown_names(spec))), against)
        table, notes = self._compare(differences, pairs, ratio, adjust, level)
        meaning = meanings.of_ratios(spec, differences=True) if ratio else meanings.of_means(spec, at, scale, kind)
        return _noted(table, [*differences.all_notes(), *meaning, *notes])

    def _exponential(self, quantity: Quantity, level: float) -> pd.DataFrame:
        """`_interval` for the exponential of a quantity."""
        exponential = replace(quantity, function=lambda params: np.exp(quantity.function(params)), scale="log")
        return self._interval(exponential, level)

    @abstractmethod
    def _compare(
        self, differences: Means, pairs: Array, ratio: bool, adjust: str, level: float
    ) -> tuple[pd.DataFrame, list[Note]]:
        """The table of `pairwise` and its notes."""

    @known_keywords
    @noted
    @quiet
    def ratios(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give odds ratios under the logit link and rate ratios for counts, exp(β), or hazard ratios under cloglog.

        A hazard ratio is exp(−β), since a positive coefficient puts the event later.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by coefficient.
        """
        return with_notes(self._exponential(_log_ratios(self.spec), level), meanings.of_ratios(self.spec))

    @known_keywords
    @noted
    @quiet
    def icc(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give the intraclass correlation of the latent response.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by grouping.
        """
        return self._interval(self.spec.intraclass(), level)

    @known_keywords
    @noted
    @quiet
    def bias(self, at: float | Sequence[float], *, relative: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Give how far the response's method reads above the covariate's, in an `ErrorsInVariables` line.

        Parameters
        ----------
        at : float or list of float
            The decision levels: true values on the covariate's scale.
        relative : bool, default False
            Whether to give each bias as a percentage of its level.
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` of intercept + (slope − 1) × level, by level.
        """
        return self._interval(self.spec.bias(finite_numbers("at", at), flag("relative", relative)), level)


_NO_RATIO = (
    "exp(β) is an odds ratio only under the logit link with no scale effects, and a rate ratio only for counts. "
    "Hazard ratios need OrdinalMixed with ``link='cloglog'`` and no scale effects."
)


def _log_ratios(spec: Spec) -> Quantity:
    """β for each coefficient, or −β for a hazard."""
    if spec.ratio_name is None:
        raise InputError(_NO_RATIO)
    at = [i for i, parameter in enumerate(spec.parameters) if parameter.kind == "coefficient"]
    index = pd.Index([spec.param_names[i] for i in at], name=spec.ratio_name)
    return Quantity(lambda params: spec.ratio_sign * params[at], index, follows_likelihood=True)


def point(result: Effects, quantity: Quantity) -> Array:
    """A quantity's value at a fit's estimate, or its posterior median."""
    return result._point(quantity)


def interval(result: Effects, quantity: Quantity, level: float) -> pd.DataFrame:
    """A quantity's estimate, se, lower and upper, from a fit or a posterior."""
    return result._interval(quantity, level)


def _noted(table: Any, notes: Sequence[Note]) -> Any:
    warn_of(notes)
    return with_notes(table, notes)


def _outcome(quantity: Quantity, interval: str) -> Outcome:
    if interval != "prediction":
        raise InputError(f"interval must be True or False, or 'prediction' for a new response, not {interval!r}.")
    if quantity.outcome is None:
        raise InputError(
            "interval='prediction' is for the mean of a measured or counted response, and this prediction is none. "
            "``interval=True`` gives the uncertainty of the predicted value."
        )
    return quantity.outcome
