"""The fit of a binomial model."""

from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.errors import counted, known_keywords
from mle_reference.families.binomial import predict
from mle_reference.families.binomial.spec import BinomialSpec
from mle_reference.regression.mismeasured.result import MismeasuredFit
from mle_reference.regression.result import RegressionFit
from mle_reference.results.ratings import randomised_quantiles, repeated_rows
from mle_reference.results.summary import Section


class BinomialFit(RegressionFit):
    """What `Binomial.fit` returns: all that every fit has, with the clusters' effects and the residuals."""

    def predict(self, new: Any = None, *, interval: Any = False, level: float = 0.95, **how: Any) -> Any:
        """Give the probability of a success.

        Parameters
        ----------
        new : DataFrame or dict, optional
            The covariates of new rows. The default is the fitted rows.
        interval : bool or "prediction"
            True adds standard errors and intervals. With ``kind="successes"``, "prediction" gives them for a new row.
        level : float, default 0.95
            The intervals' coverage.
        **how
            The two keywords below.

        Other Parameters
        ----------------
        kind : {"probability", "link", "successes"}
            In place of the probability, the linear predictor or the expected successes in the row's trials.
        effects : {"auto", "group", "typical", "population"}
            With random effects: those of the row's cluster, effects of zero, or the average over all effects.
            "auto" takes "group" for a cluster that the fit has seen, and otherwise "population".

        Returns
        -------
        Series or DataFrame
            With an interval, the columns are "estimate", "se", "lower" and "upper".

        Examples
        --------
        >>> import mle_reference as mle
        >>> fit = mle.Binomial("cbind(germinated, sown - germinated) ~ seed * root", mle.datasets.load("seeds")).fit()
        >>> fit.predict({"seed": ["O75"], "root": ["cucumber"]}).round(2).tolist()
        [0.68]
        """
        return super().predict(new, interval=interval, level=level, **how)

    @known_keywords
    @quiet
    def pearson_residuals(self, *, effects: str = "auto") -> pd.Series:
        """Give each row's successes less their mean, over their standard deviation.

        Parameters
        ----------
        effects : {"auto", "group", "typical", "population"}
            As in `predict`. By default the mean and the deviation are those given the effects of the row's cluster.

        Returns
        -------
        Series
            One for each row, under its label.
        """
        spec = self._naive
        mean, variance = predict.moments(spec.link, spec.arrays.trials, *self._eta(effects))
        residuals = np.where(variance > 0, (spec.arrays.successes - mean) / np.sqrt(variance), 0.0)
        return pd.Series(residuals, spec.data.index, name="residual")

    @known_keywords
    @quiet
    def quantile_residuals(self, seed: Seed = None) -> pd.Series:
        """Give randomised quantile residuals (Dunn and Smyth 1996), which are standard normal if the model is right.

        They use the population's probabilities, so those of one cluster are correlated, as its successes are.

        Parameters
        ----------
        seed : int, optional
            Places each residual within its step of the distribution function.

        Returns
        -------
        Series
            One for each row, under its label. A row that weights count w times gets w.
        """
        spec = self._naive
        rows = repeated_rows(self.spec)
        eta = self._eta("population")
        below, upto = (predict.at_most(spec.link, spec.arrays.successes - k, spec.arrays.trials, *eta) for k in (1, 0))
        values = randomised_quantiles(below[rows], (upto - below)[rows], 1 - upto[rows], generator(seed, "residuals"))
        return pd.Series(values, spec.data.index[rows], name="residual")

    @property
    def _naive(self) -> BinomialSpec:
        assert isinstance(self.spec.naive, BinomialSpec)
        return self.spec.naive

    def _eta(self, effects: str) -> tuple[Array, Array | None]:
        """The mean and the standard deviation of each fitted row's linear predictor."""
        params = self.estimate.values
        mean, sd = self.spec.shift(self.spec.data, effects).moments(params, {})
        return self._naive.arrays.fixed_predictor(params) + mean, sd

    def _facts(self) -> list[tuple[str, str]]:
        facts = super()._facts()
        facts += [(f"Clusters ({level.name})", f"{len(level.labels):,}") for level in self.spec.levels]
        method = "Fisher scoring" if self.options["method"] == "scoring" else "Newton"
        state = "converged" if self.converged else "NOT converged"
        search = ("Search", f"{method}, {state} after {counted(self.details['iterations'], 'iteration')}")
        return [*facts, *self._integration_facts(), search, self._errors_fact()]

    def _sections(self) -> list[Section]:
        return [
            Section(facts=self._facts()),
            Section("Coefficients", table=self._shown("intercept", "coefficient")),
            Section("Random effects", table=self._shown("spread", "correlation")),
        ]


class MismeasuredBinomialFit(MismeasuredFit, BinomialFit):
    """What `Binomial.fit` returns where a covariate is mismeasured.

    ``predict`` also takes ``x="true"`` or ``x="measured"`` for what the new values are.
    """
