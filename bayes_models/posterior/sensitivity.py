"""How much the priors matter, by power-scaling them (Kallioinen, Paananen, Bürkner and Vehtari 2024)."""

import numpy as np
import pandas as pd

from bayes_models.graphs.algebra import constant
from bayes_models.graphs.base import graph_of
from bayes_models.graphs.priors import Priors
from bayes_models.posterior.draws import Draws
from bayes_models.tape import fold
from mle_reference.arrays import quiet
from mle_reference.contract.model import Model

NOTABLE = 0.2  # a shift, in posterior standard deviations


@quiet
def prior_sensitivity(model: Model, priors: Priors, record: Draws) -> pd.DataFrame:
    """The first-order effect of squaring the prior density, which halves a normal prior's variance.

    ``shift`` is the move of the mean in posterior standard deviations, and ``sd_change`` the relative change of the
    spread. Taking the priors away has about the opposite effect. A derivative in the power is a covariance with the
    log-prior, so no new sampling is needed.
    """
    draws = pd.DataFrame(record.pooled, columns=list(record.names))
    values = graph_of(model).prior_arguments(priors, record.named())
    log_prior = sum(fold(priors[name].logp(constant(column))) for name, column in values.items())
    log_prior, standard = log_prior - np.mean(log_prior), (draws - draws.mean()) / draws.std()
    shift, change = standard.mul(log_prior, axis=0).mean(), (standard**2).mul(log_prior, axis=0).mean() / 2
    table = pd.DataFrame({"prior": pd.Series(priors).map(repr), "shift": shift, "sd_change": change})
    table["matters"] = (shift.abs() > NOTABLE) | (change.abs() > NOTABLE)
    return table.loc[list(draws.columns)].rename_axis("parameter")
