"""A posterior's tables of its parameters and latent variables."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_models.posterior.hypotheses import hypothesis_table
from bayes_models.posterior.quantities import DrawnEffects
from mle_reference.arrays import quiet, tail_probability
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import InputError, choose
from mle_reference.results.items import item_table
from mle_reference.results.noted import noted
from mle_reference.results.ratings import thresholds_of


class ParameterTables(DrawnEffects):
    """The part of `Posterior` that predicts nothing."""

    @noted
    @quiet
    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise each parameter.

        Parameters
        ----------
        level : float
            The probability that the intervals hold.

        Returns
        -------
        DataFrame
            Mean, sd, median, the equal-tailed interval, Monte Carlo error, ESS and R-hat.
        """
        tail, values = tail_probability(level), self.record.pooled
        median, lower, upper = np.quantile(values, [0.5, tail, 1 - tail], axis=0)
        sd = values.std(axis=0, ddof=min(1, len(values) - 1))
        columns = {"mean": values.mean(axis=0), "sd": sd, "median": median, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self.record.diagnostics.index).join(self.record.diagnostics)

    @noted
    @quiet
    def hypothesis(self, hypothesis: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Give the posterior probability of statements about the parameters.

        Parameters
        ----------
        hypothesis : str or list of str
            Such as ``"a > b"``, ``"a / b > 2"``, ``"0.9 < exp(a) < 1.1"`` or ``"a > 0 and b > 0"``, with arithmetic,
            ``exp``, ``log``, ``sqrt`` and ``abs``. A term with one coefficient may stand for it. Whatever
            ``wald_test`` takes gives its estimate and interval, but an equation has no probability.
        level : float
            The probability that the intervals hold.

        Returns
        -------
        DataFrame
            For each, ``estimate``, ``se``, ``lower`` and ``upper`` of the left side less the right, or of the side
            that is no number; and the statement's ``probability``, with its Monte Carlo error ``mcse``.
        """
        return hypothesis_table(self.spec, self.record, hypothesis, level)

    @noted
    @quiet
    def thresholds(self, *, gaps: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Summarise every threshold of a model of ratings, also those that a structure implies.

        Parameters
        ----------
        gaps : bool
            Give the gaps between neighbouring thresholds instead, each named for its category.
        level : float
            The probability that the intervals hold.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` for each.
        """
        return self._interval(thresholds_of(self.model.spec, gaps), level)

    @noted
    @quiet
    def items(self, column: str | None = None, *, group: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Summarise each item's discrimination and thresholds, for a standard normal trait.

        Parameters
        ----------
        column, group : str, optional
            The factor that labels the items, and the grouping whose intercept is the trait, as for a fit.
        level : float
            The probability that the intervals hold.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by item and parameter.
        """
        return item_table(self.model.spec, column, group, lambda quantity: self._interval(quantity, level))

    @noted
    @quiet
    def random_effects(self, group: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise each cluster's effects in a mixed model.

        Parameters
        ----------
        group : str, optional
            The grouping, by default the first.
        level : float
            The probability that the intervals hold.

        Returns
        -------
        DataFrame
            A row for each cluster, with estimate, se, lower and upper for each effect.
        """
        return self._interval(self.model.spec.random_effects(group), level)

    @noted
    @quiet
    def true_values(self, column: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise the true values of a mismeasured covariate.

        Parameters
        ----------
        column : str, optional
            The covariate, by default the first.
        level : float
            The probability that the intervals hold.

        Returns
        -------
        DataFrame
            Estimate, se, lower and upper for each row.
        """
        columns = [name[5:-1] for name in self.record.latent if name.startswith("true[")]
        if not columns:
            raise InputError("This posterior has no true values: it is of another family, or its notes say why.")
        choose("mismeasured covariate", columns[0] if column is None else column, columns)
        key = f"true[{column or columns[0]}]"
        (index,) = self.record.latent[key].axes.values()
        return self._interval(Quantity(lambda params: params, index, given_latent=lambda _, latent: latent[key]), level)
