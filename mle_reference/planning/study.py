"""One design with its true values: simulate it, fit the model, and apply the default test."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import Model
from mle_reference.errors import Doubt, InputError
from mle_reference.formulas.bases import State, sharing
from mle_reference.numerics.inference import Inference
from mle_reference.results.fit import Fit
from mle_reference.results.hypotheses import Test, wald


@dataclass(frozen=True, eq=False)
class Study:
    model: Model
    params: Array
    dependence: Mapping[str, Any]  # further keywords of ``simulate``
    options: Mapping[str, Any]  # of ``fit``
    bases: dict[str, State]  # the knots and scales that the parameters refer to
    test: Any
    matrix: Array  # the test is of ``matrix @ params = target``
    target: Array

    def fitted(self, rng: np.random.Generator) -> Fit:
        table = self.model.simulate(self.params, rng, **self.dependence)
        with sharing(self.bases):
            model = self.model.with_data(table)
        fit = model.fit(**self.options)
        if not fit.converged and "unbounded" not in fit.status.values():
            doubts = [note for note in fit.notes if isinstance(note, Doubt) and note not in model.notes]
            raise InputError(str(doubts[0]) if doubts else "The search did not converge.")
        return fit

    def tested(self, fit: Fit) -> Test:
        """The default test. A replicate that lacks a category has other parameters, which are found by name."""
        if fit.estimate.names == self.model.param_names and not any(p.divides for p in fit.spec.linear_predictors()):
            return self.tested_at(fit.estimate, fit.inference)
        return _with_pvalue(fit.wald_test(self.test), fit.inference)

    def tested_at(self, found: Estimate, inference: Inference) -> Test:
        """`Fit.wald_test`, but for one coefficient the p-value of `Fit.table`, which may follow the likelihood."""
        test = wald(found, inference, self.matrix, self.target)
        used = np.flatnonzero(self.matrix.any(axis=0))
        if len(used) == 1 and not self.target.any() and (own := inference.own_pvalue(int(used[0]))) is not None:
            test = replace(test, pvalue=own)
        return _with_pvalue(test, inference)


def _with_pvalue(test: Test, inference: Inference) -> Test:
    if np.isnan(test.pvalue):
        raise InputError(next(iter([*inference.notes, *test.notes]), "The test has no p-value."))
    return test
