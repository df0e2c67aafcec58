"""Effects, contrasts and ratios: the same methods on a fit and on a posterior."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, Note, flag, known_keywords
from mle_reference.results import averages, contrasts, meanings
from mle_reference.results.comparisons import NO_RATIO, Comparisons
from mle_reference.results.derived import Names, warned
from mle_reference.results.noted import noted, with_notes
from mle_reference.results.population import Population
from mle_reference.results.predictions import Predictions
from mle_reference.results.settings import finite_numbers, stated_values


class Effects(Predictions, Comparisons):
    """Quantities derived from the parameters. Tables have the columns estimate, se, lower and upper.

    A table prints what it means, and the doubts about its result, from ``attrs["notes"]``. ``status``
    marks the rows in doubt.
    """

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
        populations = [Population.of(spec, data, stated_values(spec, at)) for spec in self._specs]
        found = [averages.marginal_effects(each, columns, at, by, scale) for each in populations]
        table = self._reported(self._across(quantity for quantity, _ in found), level, draws, "effect")
        return warned(table, [*meanings.of_effects(populations[0], at, scale), *found[0][1]])

    @known_keywords
    @noted
    @quiet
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
        populations = [Population.of(spec, data, sides[0] & sides[1]) for spec in self._specs]
        quantity = self._across(contrasts.contrast(each, first, second, scale) for each in populations)
        table, notes = self._reported(quantity, level, draws, scale), list[Note]()
        if scale == "nnt":
            table, notes = (1 / table, notes) if draws else contrasts.number_needed(table)
        return warned(table, [*meanings.of_contrast(populations[0], first, second, scale), *notes])

    def _exponential(self, quantity: Quantity, level: float) -> pd.DataFrame:
        """`_interval` for the exponential of a quantity."""
        return self._interval(quantity.exponential(), level)

    @known_keywords
    @noted
    @quiet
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
            found = self._draws(logs.exponential(), "ratio", "coefficient")
        else:
            found = self._exponential(logs, level)
        return with_notes(found, meanings.of_ratios(self.spec))

    @known_keywords
    @noted
    @quiet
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

    @known_keywords
    @noted
    @quiet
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
