"""The fitted model, with the analysis that belongs to counts."""

import numpy as np
import pandas as pd

from mle_reference.arrays import Seed, generator, quiet
from mle_reference.errors import Doubt, InputError, counted, listing, warn_of
from mle_reference.families.pig import diagnostics
from mle_reference.families.pig.analysis import Analysis, analyse
from mle_reference.families.pig.climbs import METHODS
from mle_reference.families.pig.spec import CountSpec
from mle_reference.numerics.covariance import COVARIANCES
from mle_reference.results.fit import Fit


class CountFit(Fit):
    """A `Fit` of `PoissonInverseGaussian`, which adds `analysis`, `compare` and `quantile_residuals`."""

    spec: CountSpec

    @quiet
    def analysis(self, *, seed: Seed = 0) -> Analysis:
        """Descriptives, the tests before and after the fit, rate ratios and residuals, as one result to print.

        Parameters
        ----------
        seed : int or Generator
            Randomises the residuals. It is fixed by default, so that an analysis repeats.

        Returns
        -------
        Analysis

        Examples
        --------
        >>> import mle_reference as mle
        >>> fit = mle.PoissonInverseGaussian("hiv + aids ~ insured", mle.datasets.load("hiv_aids")).fit()
        >>> print(fit.analysis().correlation.round(3))
                       r      t  df      p
        hiv, aids  0.399  2.502  33  0.018
        """
        self._require_maximum()
        return analyse(self, self.spec, self._facts(), seed)

    @quiet
    def compare(self) -> pd.DataFrame:
        """This fit beside Poisson and negative binomial fits of each count alone. The lowest AIC is the best.

        Returns
        -------
        DataFrame
            A row for each model, with its llf, parameters, aic, bic and delta_aic.
        """
        self._require_maximum()
        fits = {
            "Poisson-inverse-Gaussian": (self.llf, len(self.estimate.values)),
            **diagnostics.rivals(self.spec.arrays),
        }
        table = pd.DataFrame(list(fits.values()), pd.Index(list(fits), name="model"), ["llf", "parameters"])
        if table["llf"].isna().any():
            warn_of(
                [Doubt(f"The {listing(table.index[table['llf'].isna()])} fit did not converge, and is left blank.")]
            )
        table["aic"] = 2 * (table["parameters"] - table["llf"])
        table["bic"] = np.log(self.nobs) * table["parameters"] - 2 * table["llf"]
        table["delta_aic"] = table["aic"] - table["aic"].min()
        return table

    @quiet
    def quantile_residuals(self, seed: Seed = None) -> pd.DataFrame:
        """Randomised quantile residuals, a column for each count: standard normal if the model is right.

        Parameters
        ----------
        seed : int or Generator, optional
            Randomises each residual within its count's step of the distribution function.

        Returns
        -------
        DataFrame
            A row of weight w gets w residuals, each under the row's label.
        """
        return self.spec.quantile_residuals(self.estimate.values, generator(seed))

    def _require_maximum(self) -> None:
        if not self.converged and not self.details.get("supremum"):
            raise InputError("The fit did not converge, so no test or comparison of it would hold. See its notes.")

    def _facts(self) -> list[tuple[str, str]]:
        method = f"{METHODS[self.options['method']][0]}, {counted(self.details['iterations'], 'iteration')}"
        state = "" if self.converged else ", no finite maximum" if self.details.get("supremum") else ", not converged"
        return [*super()._facts(), ("Method", method + state), ("Standard errors", COVARIANCES[self.options["cov"]])]
