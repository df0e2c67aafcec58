"""Whether chains can be trusted (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_models.stack import chain_diagnostics
from mle_reference.arrays import Array
from mle_reference.errors import counted

MOST_R_HAT, LEAST_ESS = 1.01, 400


def diagnose(names: Sequence[str], draws: Sequence[Array]) -> pd.DataFrame:
    """By parameter, from each one's (chains, draws) array."""
    columns = ["mcse_mean", "ess_bulk", "ess_tail", "r_hat"]
    return pd.DataFrame(list(map(chain_diagnostics, draws)), pd.Index(list(names), name="parameter"), columns)


def faults(diagnostics: pd.DataFrame, diverging: Array) -> list[str]:
    """A phrase for each check that failed."""
    found = [counted(diverging.sum(), "divergence")] if diverging.any() else []
    r_hat, ess = diagnostics["r_hat"].fillna(np.inf), diagnostics["ess_bulk"].fillna(0)
    if r_hat.max() > MOST_R_HAT:
        found.append(f"an R-hat of {r_hat.max():.3f} for {r_hat.idxmax()} (over {MOST_R_HAT})")
    if ess.min() < LEAST_ESS:
        found.append(f"a bulk ESS of {ess.min():.0f} for {ess.idxmin()} (under {LEAST_ESS})")
    return found
