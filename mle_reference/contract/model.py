"""The small class that users see. All else about a model is in its `Spec`."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, Self, TypeVar

import pandas as pd

from mle_reference.arrays import Seed
from mle_reference.contract.parameters import Params
from mle_reference.contract.spec import Spec
from mle_reference.errors import Note

FitT = TypeVar("FitT", covariant=True)


def arguments_of(variables: Mapping[str, Any]) -> dict[str, Any]:
    """A constructor's arguments by name, from the ``locals()`` of its first line."""
    return {name: value for name, value in variables.items() if name != "self"}


class Model(ABC, Generic[FitT]):
    """A model described once, for both engines.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x"``.
    data : DataFrame
        A table with the formula's columns.
    **options
        The family's own keywords.

    Attributes
    ----------
    family : str
        "ordinal", "gee", "binomial", "pig", "negbin" or "eiv".
    """

    family: ClassVar[str]
    title: ClassVar[str]
    fit_class: ClassVar[Callable[..., Any]]  # makes a fit from the model and an estimate
    spec: Spec  # for this library's own code, and no promise to users

    @abstractmethod
    def __init__(self, formula: Any, data: Any, **options: Any) -> None: ...

    @property
    def formula(self) -> Any:
        """The formula as it was given."""
        return copy.copy(self.spec.formula)

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that made the model, as plain values."""
        return copy.deepcopy(self.spec.options)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the columns and rows in use, in the input's order and with its index."""
        return self.spec.data.copy()

    @property
    def nobs(self) -> Any:
        """The number of rows in use, counting frequency weights."""
        return self.spec.nobs

    @property
    def notes(self) -> tuple[Note, ...]:
        """What was dropped, set aside or doubted in making the model."""
        return self.spec.notes

    @property
    def param_names(self) -> tuple[str, ...]:
        """The parameters' names, which are the same in both engines and in every table."""
        return self.spec.param_names

    @abstractmethod
    def fit(self, *args: Any, **options: Any) -> FitT:
        """Fit by the reference engine.

        Parameters
        ----------
        *args, **options
            The family's choices of estimator.

        Returns
        -------
        Fit
        """

    @abstractmethod
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """Draw new responses.

        Parameters
        ----------
        params : dict, Series or array
            The parameters, by name or in the order of ``param_names``.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            The model's table with the new responses.
        """

    def with_data(self, data: Any) -> Self:
        """Describe the same model for another table.

        Parameters
        ----------
        data : DataFrame
            A table with the model's columns.

        Returns
        -------
        Model
            A model of the same class, formula and options.
        """
        return type(self)(self.formula, data, **self.options)

    def __repr__(self) -> str:
        rows = len(self.spec.data)
        return f"<{type(self).__name__} {self.formula!r}, {rows:,} rows, {len(self.param_names)} parameters>"
