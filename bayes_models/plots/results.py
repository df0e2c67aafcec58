"""What a plot may be given: a fit, a posterior or a cross-check. Plotting a fit does not load PyMC."""

from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from bayes_models.posterior.predictive import require_no_term
from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import Model
from mle_reference.errors import InputError
from mle_reference.numerics.covariance import Covariance
from mle_reference.results.fit import Fit

if TYPE_CHECKING:
    from bayes_models.posterior.result import Posterior


class Checked(Protocol):
    """What plots and the report read of a `CrossCheck`."""

    @property
    def model(self) -> Model: ...
    @property
    def fit(self) -> Fit: ...
    @property
    def posterior(self) -> "Posterior | None": ...
    @property
    def table(self) -> pd.DataFrame: ...


Result: TypeAlias = "Fit | Posterior | Checked"


def fit_of(result: object, family: str | None = None) -> Any:
    """The reference fit behind a result, which must be of any ``family`` that is named. A posterior may have none."""
    own = getattr(getattr(result, "model", None), "family", None)
    if own is None or family not in (None, own):
        wanted = f" of the {family} family" if family else ""
        raise InputError(f"This plot needs a fit or a posterior{wanted}, not {result!r}.")
    return getattr(result, "fit", result)


def needed_fit(source: object) -> Any:
    """The reference fit. A posterior lacks one only where fitting is refused."""
    if (fit := fit_of(source)) is None:
        raise InputError("This plot needs the classical fit, and there is none: ``model.fit()`` says why.")
    return fit


def model_of(result: object) -> Model:
    """For a plot of the data, which a model will do for."""
    return result if isinstance(result, Model) else source_of(result).model


def posterior_of(result: object) -> "Posterior | None":
    """The result itself if it is a posterior, or the one that a cross-check drew."""
    return result if hasattr(result, "divergences") else getattr(result, "posterior", None)  # type: ignore[return-value]


def needed_posterior(result: object) -> "Posterior":
    """`posterior_of`, for a plot that cannot do without."""
    if (posterior := posterior_of(result)) is None:
        raise InputError(
            "This plot needs draws: pass the result of ``bm.sample``, or of ``bm.crosscheck`` with draws above 0."
        )
    return posterior


def source_of(result: object, family: str | None = None) -> Any:
    """What predicts: the posterior where there is one, and otherwise the fit."""
    fit = fit_of(result, family)
    return posterior_of(result) or fit


def parameters_of(posterior: "Posterior") -> Array:
    """The (draws, parameters), for a plot that predicts from those alone."""
    require_no_term(posterior.notes)
    return posterior.record.params


def central_fit(result: object) -> Fit:
    """The fit or, for a posterior, a fit that stands at its medians and has no uncertainty."""
    if hasattr(result, "fits") or getattr(result, "imputed", None):
        raise InputError("This plot checks the fit to one table, and this result is pooled. Give it each table's own.")
    fit = fit_of(result)
    if (posterior := posterior_of(result)) is None:
        return fit
    model = posterior.model
    medians = np.median(parameters_of(posterior), axis=0)
    certain = Covariance.of(np.zeros((len(medians), len(medians))))
    return type(model).fit_class(model, Estimate(model.param_names, medians, certain, np.nan, True, (), {}))
