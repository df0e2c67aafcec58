"""The fit of a line that has random effects, a survey's design, censoring or validation."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.errors import counted, flag, known_keywords
from mle_reference.families.eiv.agreement import AgreementFit
from mle_reference.families.eiv.mixed.spec import NormalSpec
from mle_reference.regression.mismeasured.result import MismeasuredFit
from mle_reference.regression.result import RegressionFit
from mle_reference.results.ratings import randomised_quantiles
from mle_reference.results.summary import Section


class NormalFit(RegressionFit, AgreementFit):
    """What `ErrorsInVariables.fit` returns where no closed form applies: the maximum of the likelihood."""

    def predict(self, new: Any = None, *, interval: Any = False, level: float = 0.95, **how: Any) -> Any:
        """Predict the response, as it is before any censoring.

        Parameters
        ----------
        new : DataFrame or dict, optional
            New rows. The default is the fitted rows, with their readings as measured.
        interval : bool or "prediction"
            True adds the standard error and interval of the mean response, and "prediction" those of one new response.
        level : float, default 0.95
            The intervals' coverage.
        **how
            The two keywords below.

        Other Parameters
        ----------------
        x : {"true", "measured"}
            What the new values of any mismeasured covariates are.
        effects : {"auto", "group", "typical", "population"}
            With random effects: those of the row's cluster, effects of zero, or the average over all effects.
            "auto" takes "group" for a cluster that the fit has seen, and otherwise "population".

        Returns
        -------
        Series or DataFrame
            With an interval, the columns are "estimate", "se", "lower" and "upper".
        """
        return super().predict(new, interval=interval, level=level, **how)

    @known_keywords
    @quiet
    def residuals(self, *, standardised: bool = False, effects: str = "auto") -> pd.Series:
        """Give each row's response less its prediction from the readings. A censored row has NaN.

        Parameters
        ----------
        standardised : bool
            Whether to divide by each row's standard deviation in the model.
        effects : {"auto", "group", "typical", "population"}
            As in `predict`. By default the prediction has the effects of the row's cluster.

        Returns
        -------
        Series
            With the index of the rows in use.
        """
        gaps, sd = self._gaps(effects)
        values = gaps / sd if flag("standardised", standardised) else gaps
        return pd.Series(np.where(self._naive.arrays.sides, np.nan, values), self.spec.data.index, name="residual")

    @known_keywords
    @quiet
    def quantile_residuals(self, seed: Seed = None) -> pd.Series:
        """Give residuals that are standard normal if the model is right, with a random one for each censored row.

        They are about the population's line, so those of one cluster are correlated, as its responses are.

        Parameters
        ----------
        seed : int, optional
            Places each censored row's residual within its tail.

        Returns
        -------
        Series
            With the index of the rows in use.
        """
        z = np.divide(*self._gaps("population"))
        sides = self._naive.arrays.sides
        below, above = special.ndtr(z), special.ndtr(-z)
        within = np.where(sides < 0, below, above)
        drawn = randomised_quantiles(below * (sides > 0), within, above * (sides < 0), generator(seed, "residuals"))
        return pd.Series(np.where(sides, drawn, z), self.spec.data.index, name="residual")

    @property
    def _naive(self) -> NormalSpec:
        assert isinstance(self.spec.naive, NormalSpec)
        return self.spec.naive

    def _gaps(self, effects: str) -> tuple[Array, Array]:
        """Each fitted row's response less its mean, and its standard deviation."""
        arrays, params = self._naive.arrays, self.estimate.values
        mean, variance = self.spec.shift(self.spec.data, effects).mean_and_variance(params, {})
        count = len(arrays.x.T)
        return self._naive.y - arrays.x @ params[:count] - mean, np.sqrt(params[count] + arrays.known + variance)

    def _integration_facts(self) -> list[tuple[str, str]]:
        return super()._integration_facts() if self._naive.arrays.sides.any() else [("Integration", "exact")]

    def _facts(self) -> list[tuple[str, str]]:
        facts = [*super()._facts(), ("Estimator", "maximum likelihood")]
        facts += [(f"Clusters ({level.name})", f"{len(level.labels):,}") for level in self.spec.levels]
        state = "converged" if self.converged else "NOT converged"
        search = ("Search", f"Newton, {state} after {counted(self.details['iterations'], 'iteration')}")
        return [*facts, *self._integration_facts(), search, self._errors_fact()]

    def _sections(self) -> list[Section]:
        spreads = "Residuals and random effects" if self.spec.levels else "Residuals"
        return [
            Section(facts=self._facts()),
            Section("Coefficients", table=self._shown("intercept", "coefficient")),
            Section(spreads, table=self._shown("spread", "correlation")),
        ]


class MismeasuredNormalFit(MismeasuredFit, NormalFit):
    """A `NormalFit` that is corrected for measurement error. Its ``llf`` is that of the response and the readings."""
