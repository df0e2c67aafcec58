"""Predictions for rows: the same method on a fit and on a posterior."""

from abc import abstractmethod
from typing import Any

import pandas as pd

from mle_reference.arrays import quiet
from mle_reference.contract.quantity import Outcome, Quantity
from mle_reference.contract.rowwise import pieces
from mle_reference.errors import Doubt, InputError, counted, flag
from mle_reference.progress import counting
from mle_reference.results import meanings
from mle_reference.results.derived import Derived, warned
from mle_reference.results.noted import noted, with_notes
from mle_reference.results.scales import rescaled
from mle_reference.tables.columns import as_frame

MOST_VALUES = 20_000_000  # in one array, of which a summary makes a few copies

_MOST_NUMBERS = 250_000_000  # in a table, which then takes 2 GB


class Predictions(Derived):
    """The part of `Effects` that predicts."""

    def _depth(self, quantity: Quantity, with_interval: bool) -> int:
        """How many numbers are held for each of a quantity's values. Rows are predicted as many at a time as fit."""
        return len(self.spec.parameters) if with_interval else 1

    def _predictor(self, tables: list[pd.DataFrame], scale: str | None, **how: Any) -> Quantity:
        """The predictions of some rows, of which there is a table for each of the `_specs`."""
        each = zip(self._specs, tables, strict=True)
        return self._across(rescaled(spec, spec.predictor(rows, **how), scale) for spec, rows in each)

    @abstractmethod
    def _prediction(self, quantity: Quantity, outcome: Outcome, level: float) -> pd.DataFrame:
        """The mean response, with the spread and interval of one new response."""

    @noted
    @quiet
    def predict(
        self,
        new: Any = None,
        *,
        interval: bool | str = False,
        level: float = 0.95,
        draws: bool = False,
        scale: str | None = None,
        **how: Any,
    ) -> Any:
        """Predict for new rows, or for the fitted ones.

        Parameters
        ----------
        new : DataFrame or dict of columns, optional
            Rows with the model's covariates. A factor's value must be one of its fitted levels.
        interval : bool or "prediction", default False
            True adds the predicted value's standard error and interval. "prediction" gives those of one new
            response instead, for a measured or counted response.
        level : float, default 0.95
            The intervals' coverage.
        draws : bool, default False
            For a posterior: give the draws instead, as an xarray that begins with the dimensions chain and draw.
        scale : {"probability", "score", "above", "mean", "median"}, optional
            For ratings: each category's probability (the default), the mean score with the categories counted
            from 1, the chance of lying above each category, or the mean or median of a numeric response.
        **how
            The family's own keywords, such as ``kind=`` or ``x=``. Its page of the docs lists them.

        Returns
        -------
        Series or DataFrame
            A column for each category or count. With ``interval``, ``table["estimate"]``, ``["se"]``,
            ``["lower"]`` and ``["upper"]`` each have that shape.

        Examples
        --------
        >>> import mle_reference as mle
        >>> fit = mle.OrdinalMixed("rating ~ warm + contact", mle.datasets.load("wine")).fit()
        >>> fit.predict({"warm": [0, 1], "contact": [0, 0]}, scale="score").round(2).tolist()
        [2.05, 3.11]
        """
        rows = self.spec.data if new is None else as_frame(new)
        if isinstance(interval, str) and new is None and len(self._specs) > 1:
            raise InputError("The fitted rows differ between the imputed tables, so give the rows to predict.")
        tables = [spec.data if new is None else rows for spec in self._specs]

        def predicted(at: slice | None) -> Quantity:
            return self._predictor([own if at is None else own.iloc[at] for own in tables], scale, **how)

        whole = predicted(None)
        if flag("draws", draws):
            if interval:
                raise InputError("Give ``draws=True`` or ``interval=``. For draws of new responses use ``predictive``.")
            return with_notes(self._draws(whole, "prediction", "row"), meanings.of_scale(scale))
        if (size := len(rows) * whole.width * (5 if interval else 1)) > _MOST_NUMBERS:
            raise InputError(
                f"These predictions would hold {size:,} numbers; the limit is {_MOST_NUMBERS:,}. Give fewer rows, or "
                "for ratings ask for one number a row, as with ``scale='mean' <predict(scale='mean')>``."
            )

        def table(quantity: Quantity) -> Any:
            if isinstance(interval, str):
                return self._prediction(quantity, _outcome(quantity, interval), level)
            if flag("interval", interval):
                return self._interval(quantity, level)
            return quantity.labelled(self._point(quantity))

        runs = list(pieces(len(rows), whole.width * self._depth(whole, bool(interval)), MOST_VALUES))
        if len(runs) == 1:
            result = table(whole)
        else:
            if rows is self.spec.data and "x" in self.spec.averaging:
                how["x"] = how.get("x") or "measured"  # as the fitted rows are by default
            result = pd.concat(table(predicted(at)) for at in counting(runs))
        values = result["estimate"] if interval else result
        if holes := int(pd.DataFrame(values).isna().all(axis=1).sum()):
            doubt = Doubt(
                f"There is no prediction for {counted(holes, 'row')}: a covariate is missing or invalid.",
                "no_prediction",
            )
            result = warned(result, [doubt])
        return with_notes(result, meanings.of_scale(scale))


def _outcome(quantity: Quantity, interval: str) -> Outcome:
    if interval != "prediction":
        raise InputError(f"interval must be True or False, or 'prediction' for a new response, not {interval!r}.")
    if quantity.outcome is None:
        raise InputError(
            "interval='prediction' is for the mean of a measured or counted response, not for this kind of prediction. "
            "``interval=True`` gives the uncertainty of the predicted value."
        )
    return quantity.outcome
