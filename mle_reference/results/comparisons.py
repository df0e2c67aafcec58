"""Marginal means and their comparisons: the same methods on a fit and on a posterior."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.rowwise import Composed
from mle_reference.errors import InputError, Note, choose, flag, known_keywords
from mle_reference.results import meanings
from mle_reference.results.derived import Derived, Names, warned
from mle_reference.results.grid import shown_names
from mle_reference.results.means import left_out, marginal_means, pairs_of, scales_of
from mle_reference.results.multiplicity import ADJUSTMENTS
from mle_reference.results.noted import noted
from mle_reference.results.settings import column_names

NO_RATIO = (
    "exp(β) is an odds ratio only under the logit link with no scale effects, and a rate ratio only for counts. "
    "Hazard ratios need OrdinalMixed with ``link='cloglog'`` and no scale effects."
)


class Comparisons(Derived):
    """The part of `Effects` that compares the levels of factors."""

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
        spec = self.spec
        adjust = ("tukey" if against is None else "holm") if adjust is None else adjust
        choose("adjustment", adjust, list(ADJUSTMENTS))
        ratio = scale in ("odds_ratio", "hazard_ratio", "rate_ratio")
        if ratio:
            if scale != (spec.ratio_name or "").replace(" ", "_"):
                raise InputError(
                    f"{NO_RATIO} Use ``scale={scales_of(spec)[0]!r}, or contrast(..., scale='ratio') "
                    f"<means(scale={scales_of(spec)[0]!r})>``."
                )
            scale = "link" if spec.ratings() is None else "latent"
        each = [marginal_means(own, factor, by, at, scale, weights, kind) for own in self._specs]
        if ratio:  # which is easily taken for the whole effect
            unseen = left_out(spec, column_names("covariate", factor, shown_names(spec)))
            each[0] = replace(each[0], notes=tuple(note.as_doubt(note in unseen) for note in each[0].notes))
        if ratio and spec.ratio_sign < 0:  # a higher rating is a later event, and so a lower hazard
            each = [replace(means, function=Composed(np.negative, [means.function])) for means in each]
        found = [pairs_of(means, len(column_names("covariate", by, shown_names(spec))), against) for means in each]
        differences, pairs = found[0]
        quantity, notes = self._across(own.quantity() for own, _ in found), list[Note]()
        if flag("draws", draws):
            table = self._draws(quantity.exponential(), "ratio") if ratio else self._draws(quantity, "difference")
        else:
            table, notes = self._compare(quantity, pairs, ratio, adjust, level)
        meaning = meanings.of_ratios(spec, differences=True) if ratio else meanings.of_means(spec, at, scale, kind)
        return warned(table, [*differences.all_notes(), *meaning, *notes])

    @abstractmethod
    def _compare(
        self, differences: Quantity, pairs: Array, ratio: bool, adjust: str, level: float
    ) -> tuple[pd.DataFrame, list[Note]]:
        """The table of `pairwise` and its notes."""
