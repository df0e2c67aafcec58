"""What every fit with a mismeasured covariate has, whatever its response."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import counted, flag
from mle_reference.latent.duplicates import members
from mle_reference.measurement.sensitivity import Range, sensitivity_table
from mle_reference.numerics.covariance import Covariance
from mle_reference.regression.mismeasured.spec import MismeasuredSpec
from mle_reference.regression.result import RegressionFit
from mle_reference.results.fit import Fit
from mle_reference.results.noted import noted
from mle_reference.results.ratings import shown_parameters
from mle_reference.results.summary import Section


class MismeasuredFit(RegressionFit):
    """A `Fit` of ratings or a count that is corrected for measurement error in its covariates.

    Its ``llf`` is that of the response and the readings together.
    """

    spec: MismeasuredSpec

    @noted
    def naive(self) -> pd.DataFrame:
        """Fit the same model to the readings, which ignores their error.

        Returns
        -------
        DataFrame
            That fit's ``table()``. A covariate with replicates is their mean.
        """
        return self._naive_fit().table()

    @noted
    def true_values(self, *, propagate: bool = False) -> pd.DataFrame:
        """Predict each row's true values, given its readings and the responses.

        The rows of a cluster that has one reading have one true value. One that is known has no standard error.

        Parameters
        ----------
        propagate : bool, default False
            Whether the standard errors carry the estimates' uncertainty. Otherwise they take them as known.

        Returns
        -------
        DataFrame
            For each mismeasured covariate ``x``, a column ``x`` and its standard error ``se[x]``.
        """
        spec, nodes = self.spec, self.details.get("nodes", 11)
        problem, index = spec.problem(), spec.data.index
        mean, variance = problem.true_values(self.estimate.values, nodes)
        if flag("propagate", propagate):
            means = Quantity(lambda params: problem.true_values(params, nodes)[0], index, pd.Index(spec.arrays.columns))
            variance = variance + self._interval(means, 0.95)["se"].to_numpy() ** 2
        return spec.measured.true_table(mean, variance, index)

    @noted
    def sensitivity(
        self, column: str | None = None, *, error_var: Range = None, reliability: Range = None
    ) -> pd.DataFrame:
        """Fit again over a range of assumed error in one covariate.

        Parameters
        ----------
        column : str, optional
            The mismeasured covariate, where there are several.
        error_var, reliability : list of float, optional
            The values to try, under one of these keywords. The default runs from no error to three times the
            fit's, as far as the data allow.

        Returns
        -------
        DataFrame
            For each value, the coefficients and their standard errors. ``status`` marks a value that the data
            contradict as "infeasible", and a fit that is "weak", on a "boundary" or "not converged".
        """
        names = [self.spec.param_names[i] for i in self.spec.arrays.coefficients]
        return sensitivity_table(self.spec, self.estimate, names, column, error_var=error_var, reliability=reliability)

    def _naive_fit(self) -> Fit:
        """With this fit's kind of standard errors and intervals."""
        found = self.spec.naive_estimate(self.options["cov"])
        return self._of_naive_model(replace(found, inference=self.estimate.inference))

    def _of_naive_model(self, found: Estimate | None = None) -> Fit:
        """A fit of the family's own class. By default it holds these estimates, for what needs no more than them."""
        model = copy.copy(self.model)
        at, ours = self.spec.arrays.naive_at, self.estimate
        model.spec = self.spec.naive
        if found is None:
            matrix, root, directions = ours.covariance.matrix, ours.covariance.root, ours.covariance.open
            covariance = Covariance(matrix[np.ix_(at, at)], root[at], directions[at])
            found = replace(ours, names=model.param_names, values=ours.values[at], covariance=covariance)
        return type(model).fit_class(model, found)

    def _population(self) -> Quantity:
        """The fitted rows' predictions for the population, given their readings."""
        return self.spec.predictor(self.spec.data, **{**self.spec.averaging, "x": "measured"})

    def _facts(self) -> list[tuple[str, str]]:
        spec, nodes = self.spec, self.details["nodes"]
        facts = [*super()._facts(), ("Likelihood", "of the response and the readings together")]
        facts += [(f"Clusters ({level.name})", f"{len(level.labels):,}") for level in spec.levels]
        if (depth := spec.arrays.sharing.depth) is not None:
            facts.append(("True values", f"one for each {spec.levels[depth].name}"))
        known = spec.arrays.validated[members(spec.arrays.sharing.owner)].sum(axis=0)
        for name, column in spec.measured.validation.items():
            count = known[spec.arrays.columns.index(name)]
            facts.append((f"Validation of {name}", f"{count:,} true values in {column}"))
        plain = "closed form" if nodes == 1 else f"adaptive Gauss-Hermite, {nodes} nodes"
        facts += self._integration_facts() or [("Integration", plain)]
        state = "converged" if self.converged else "NOT converged"
        facts.append(("Search", f"Newton, {state} after {counted(self.details['iterations'], 'iteration')}"))
        return list(dict([*facts, self._errors_fact()]).items())  # each once, as the response's fit may have some

    def _sections(self) -> list[Section]:
        spec, arrays, at = self.spec, self.spec.arrays, self.spec.arrays.at
        table = self._shown()
        untested = table.drop(columns=["z", "t", "df", "p"], errors="ignore")
        coefficients = table.iloc[arrays.coefficients]
        coefficients = coefficients.assign(naive=spec.naive_estimate(self.options["cov"]).values[arrays.coefficients])
        means = at.gamma[0] if at.has_many_slopes else at.gamma.T.ravel()
        of_truth = [*means, *np.unique(at.true_cov), *at.error_var, *at.shift]
        is_coefficient = np.array([spec.parameters[j].kind == "other" for j in arrays.own], bool)
        own = untested.iloc[arrays.own[~is_coefficient]]
        spread = "Residuals" if spec.is_normal else "Dispersion"
        errors = spec.measured.reliability_table(*spec.reliability(self.estimate.values))
        return [
            Section(facts=self._facts()),
            Section("Coefficients, with the fit that ignores the error as naive", table=coefficients),
            Section("Thresholds" if spec.ratings() else spread, table=own[own.index.isin(shown_parameters(spec))]),
            Section("Other linear predictors", table=table.iloc[arrays.own[is_coefficient]]),
            Section("Random effects", table=untested.iloc[spec.problem().fixed_count :]),
            Section("Measurement error", table=errors),
            Section("True values and readings", table=untested.iloc[of_truth]),
        ]
