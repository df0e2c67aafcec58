"""The fitted model, with the analysis that belongs to counts."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mle_reference.arrays import Seed, generator, quiet
from mle_reference.errors import Doubt, InputError, counted, listing, warn_of
from mle_reference.families.pig import diagnostics
from mle_reference.families.pig.analysis import Analysis, analyse
from mle_reference.families.pig.searches import METHODS
from mle_reference.numerics.covariance import COVARIANCES
from mle_reference.results.fit import Fit

if TYPE_CHECKING:
    from mle_reference.families.pig.spec import CountSpec


class CountFit(Fit):
    """A `Fit` of `PoissonInverseGaussian`."""

    spec: "CountSpec"

    @quiet
    def analysis(self, *, seed: Seed = 0) -> Analysis:
        """Descriptives, the tests before and after the fit, rate ratios and residuals, as one result to print.

        ``seed`` randomises the residuals. It is fixed by default, so that an analysis repeats.
        """
        self._require_maximum()
        return analyse(self, seed)

    @quiet
    def compare(self) -> pd.DataFrame:
        """This fit beside Poisson and negative binomial fits of each count alone. The lowest AIC is the best."""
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

        A row of weight w gets w residuals, each under the row's label.
        """
        spec, rows = self.spec, diagnostics.repeated_rows(self.spec.arrays)
        values = diagnostics.quantile_residuals(spec.arrays, self.estimate.values, rows, generator(seed))
        return pd.DataFrame(values, spec.data.index[rows], pd.Index(spec.responses, name="response"))

    def _require_maximum(self) -> None:
        if not self.converged and not self.details.get("supremum"):
            raise InputError("The fit did not converge, so no test or comparison of it would hold. See its notes.")

    def _facts(self) -> list[tuple[str, str]]:
        method = f"{METHODS[self.options['method']][0]}, {counted(self.details['iterations'], 'iteration')}"
        state = "" if self.converged else ", no finite maximum" if self.details.get("supremum") else ", not converged"
        return [*super()._facts(), ("Method", method + state), ("Standard errors", COVARIANCES[self.options["cov"]])]
