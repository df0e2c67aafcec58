"""What the classes of ratings and counts share, as users meet them."""

from typing import Any

import pandas as pd

from mle_reference.arrays import Seed
from mle_reference.contract.model import FitT, Model
from mle_reference.contract.spec import Params
from mle_reference.numerics.sandwich import default_sandwich
from mle_reference.regression.spec import RegressionSpec
from mle_reference.results.fit import with_inference


class RegressionModel(Model[FitT]):
    spec: RegressionSpec

    def _fitted(self, start: Params | None, inference: str, cov: str | None, **keywords: Any) -> FitT:
        """Clusters or weights that the likelihood does not allow for make the sandwich the default."""
        spec = self.spec
        if cov is None:
            cov = default_sandwich(inference) if spec.unmodelled and not spec.crossed else "observed"
        found = spec.estimate(spec.settings(cov=cov, **keywords), start)
        return type(self).fit_class(self, with_inference(found, inference))

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """Draw new responses for the model's rows, with new effects for every cluster.

        Parameters
        ----------
        params : dict, Series or array
            All the parameters, by name or in the order of ``param_names``.
        seed : int or Generator, optional
            Makes the draw repeatable.

        Returns
        -------
        DataFrame
            The model's table with the new responses. A missing count stays missing, and weighted rows and clusters
            are written out one by one. A survey keeps its dropped rows, as they belong to its design.
        """
        return self.spec.with_whole_design(self.spec.simulate(params, seed))
