"""What every fit of ratings or counts has."""

import pandas as pd

from mle_reference.latent.accuracy import error_text
from mle_reference.latent.levels import depth_of, factors_by_level
from mle_reference.latent.rules import describe_rule
from mle_reference.numerics.covariance import COVARIANCES
from mle_reference.regression.spec import RegressionSpec
from mle_reference.results.fit import Fit
from mle_reference.results.noted import noted


class RegressionFit(Fit):
    """A `Fit` that may have random effects."""

    spec: RegressionSpec

    @noted
    def random_effects(self, group: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give each cluster's effects, given its data and the estimates.

        Parameters
        ----------
        group : str, optional
            The grouping. The default is the first, which is the outermost if they are nested.
        level : float
            The coverage of the normal intervals.

        Returns
        -------
        DataFrame
            A row for each cluster. "estimate", "se", "lower" and "upper" each have a column for each effect.
        """
        return self._conditional(self.spec.random_effects(group), level)

    @noted
    def random_covariance(self, group: str | None = None) -> pd.DataFrame:
        """Give the covariance matrix T T' of one grouping's effects.

        Parameters
        ----------
        group : str, optional
            The grouping, by default the first.

        Returns
        -------
        DataFrame
            A row and a column for each effect.
        """
        levels = self.spec.levels
        depth = depth_of(levels, group)
        factor = factors_by_level(levels, self.estimate.values)[depth]
        names = list(levels[depth].names)
        return pd.DataFrame(factor @ factor.T, names, names)

    def _errors_fact(self) -> tuple[str, str]:
        errors, spec = COVARIANCES[self.options["cov"]], self.spec
        by = ", by cluster" if spec.group_columns and self.options["cov"] != "observed" else ""
        return "Standard errors", "design-based" if spec.survey else errors + by

    def _integration_facts(self) -> list[tuple[str, str]]:
        levels, facts = self.spec.levels, []
        if levels:
            adaptive = self.options.get("adaptive", True)
            facts.append(("Integration", describe_rule(levels, self.details["nodes"], adaptive)))
        if error := self.details.get("laplace_error"):
            facts.append(("Its estimated error", error_text(error)))
        return facts
