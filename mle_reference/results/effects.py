"""Predictions, marginal effects and contrasts: the same methods on a fit and on a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.model import Model
from mle_reference.contract.quantity import Outcome, Quantity
from mle_reference.contract.spec import Spec
from mle_reference.errors import Doubt, InputError, choose, counted, flag, warn_of
from mle_reference.tables.columns import as_frame, label, numbers, sorted_levels


class Effects(ABC):
    """Quantities derived from the parameters. Tables have the columns estimate, se, lower and upper."""

    model: Model
    spec: Spec

    @abstractmethod
    def _point(self, quantity: Quantity) -> Array:
        """The value at the estimate, or the posterior mean."""

    @abstractmethod
    def _interval(self, quantity: Quantity, level: float) -> pd.DataFrame:
        """The point value with its spread and interval."""

    @abstractmethod
    def _prediction(self, quantity: Quantity, outcome: Outcome, level: float) -> pd.DataFrame:
        """The mean response, with the spread and interval of one new response."""

    @quiet
    def predict(self, new: Any = None, *, interval: bool | str = False, level: float = 0.95, **how: Any) -> Any:
        """Predict for new rows, or for the fitted ones. The family's page of docs lists its keywords.

        ``interval`` is True for the predicted value's own interval, or "prediction" for that of one new response.
        """
        quantity = self.model.spec.predictor(self.model.data if new is None else as_frame(new), **how)
        if isinstance(interval, str):
            result = self._prediction(quantity, _outcome(quantity, interval), level)
        elif flag("interval", interval):
            result = self._interval(quantity, level)
        else:
            result = quantity.labelled(self._point(quantity))
        values = result["estimate"] if interval else result
        if holes := int(pd.DataFrame(values).isna().all(axis=1).sum()):
            warn_of([Doubt(f"There is no prediction for {counted(holes, 'row')}: a covariate is missing or invalid.")])
        return result

    @quiet
    def marginal_effects(self, columns: str | Sequence[str] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Average marginal effects on the predicted probabilities, counts or response, over the fitted rows.

        A number's effect is the mean derivative. A factor's or 0/1 column's is the mean change from its first level.
        """
        model = self.model
        names = model.spec.covariates if columns is None else [columns] if isinstance(columns, str) else columns
        if not len(names):
            raise InputError("The model has no covariate, so it has no marginal effects.")
        rows, weights = _distinct_rows(model)
        effects: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {}
        for name in names:
            choose("covariate", name, model.spec.covariates)
            levels = sorted_levels(rows[name])
            if name in model.spec.factors or levels == [0, 1]:
                base, outcomes = _average(model, rows, weights, {name: levels[0]})
                for value in levels[1:]:
                    key = f"{name}: {label(value)} vs {label(levels[0])}" if name in model.spec.factors else name
                    effects[key] = (_average(model, rows, weights, {name: value})[0], base)
            else:
                values = numbers(rows[name])
                step = 1e-4 * (float(values.std()) or 1.0)
                # The ends of the range stay inside it, where a spline or a square root is defined.
                up, down = np.minimum(values + step, values.max()), np.maximum(values - step, values.min())
                slopes = weights / np.where(up > down, up - down, np.inf)
                above, outcomes = _average(model, rows, slopes, {name: up})
                effects[name] = (above, _average(model, rows, slopes, {name: down})[0])

        def function(params: Array) -> Array:
            return np.concatenate([high(params) - low(params) for high, low in effects.values()])

        index = pd.MultiIndex.from_product([list(effects), outcomes], names=["covariate", outcomes.name or "outcome"])
        return self._interval(Quantity(function, index), level)

    @quiet
    def contrast(
        self, first: Mapping[str, Any], second: Mapping[str, Any], *, scale: str = "difference", level: float = 0.95
    ) -> pd.DataFrame:
        """Compare the average prediction with all rows set to ``first`` against that with all set to ``second``.

        ``scale`` is "difference", "ratio", or for an ordinal response "odds_ratio": the odds of lying above each cut.
        """
        choose("scale", scale, ["difference", "ratio", "odds_ratio"])
        for name in [*first, *second]:
            choose("covariate", name, self.model.spec.covariates)
        rows, weights = _distinct_rows(self.model)
        one, outcomes = _average(self.model, rows, weights, first)
        other, _ = _average(self.model, rows, weights, second)
        if scale == "difference":
            return self._interval(Quantity(lambda p: one(p) - other(p), outcomes), level)
        if scale == "ratio":
            return self._interval(Quantity(lambda p: one(p) / other(p), outcomes, scale="log"), level)
        if self.model.spec.predictor(rows.head(1), **self.model.spec.averaging).scale != "logit":
            raise InputError("An odds ratio needs an ordinal response. Use scale='ratio' or 'difference'.")

        def odds(probabilities: Array) -> Array:
            return np.cumsum(probabilities[::-1])[-2::-1] / np.cumsum(probabilities)[:-1]

        cuts = pd.Index([f"above {label(outcome)}" for outcome in outcomes[:-1]], name=outcomes.name)
        return self._interval(Quantity(lambda p: odds(one(p)) / odds(other(p)), cuts, scale="log"), level)

    @quiet
    def ratios(self, *, level: float = 0.95) -> pd.DataFrame:
        """exp(β) for each coefficient: odds ratios under the logit link, rate ratios for counts."""
        model = self.model
        if model.spec.ratio_name is None:
            raise InputError("exp(β) is an odds ratio only under the logit link, and a rate ratio only for counts.")
        at = [i for i, parameter in enumerate(model.spec.parameters) if parameter.kind == "coefficient"]
        index = pd.Index([model.param_names[i] for i in at], name=model.spec.ratio_name)
        return self._interval(Quantity(lambda params: np.exp(params[at]), index, scale="log"), level)

    @quiet
    def icc(self, *, level: float = 0.95) -> pd.DataFrame:
        """The intraclass correlation of the latent response, for each level of clustering."""
        return self._interval(self.model.spec.intraclass(), level)


def point(result: Effects, quantity: Quantity) -> Array:
    """A quantity's value at a fit's estimate, or its posterior mean."""
    return result._point(quantity)


def interval(result: Effects, quantity: Quantity, level: float) -> pd.DataFrame:
    """A quantity's estimate, se, lower and upper, from a fit or a posterior."""
    return result._interval(quantity, level)


def _outcome(quantity: Quantity, interval: str) -> Outcome:
    if interval != "prediction":
        raise InputError(f"interval must be True or False, or 'prediction' for a new response, not {interval!r}.")
    if quantity.outcome is None:
        raise InputError(
            "interval='prediction' is for the mean of a measured or counted response, and this prediction is none. "
            "interval=True gives the uncertainty of the predicted value."
        )
    return quantity.outcome


def _distinct_rows(model: Model) -> tuple[pd.DataFrame, Array]:
    """One row for each distinct setting of what predictions use, with weights that add up to 1."""
    data = model.data
    ignored = {*model.spec.responses, *model.spec.group_columns, *model.spec.weight_columns} - set(
        model.spec.covariates
    )
    used = [name for name in data.columns if name not in ignored]
    codes = data.groupby(used, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    weights = np.bincount(codes, model.spec.row_weights)
    return data.iloc[np.unique(codes, return_index=True)[1]], weights / weights.sum()


def _average(
    model: Model, rows: pd.DataFrame, weights: Array, setting: Mapping[str, Any]
) -> tuple[Callable[[Array], Array], pd.Index]:
    changed = rows.copy()
    for name, value in setting.items():
        changed[name] = value
    quantity = model.spec.predictor(changed, **model.spec.averaging)
    outcomes = pd.Index([quantity.name]) if quantity.columns is None else quantity.columns
    return lambda params: np.atleast_1d(weights @ quantity.function(params)), outcomes
