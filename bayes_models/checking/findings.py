"""Where the posterior and the fit's interval differ. These are findings about the data, not disagreements."""

import numpy as np
from scipy import stats

from bayes_models.posterior.result import Posterior
from bayes_models.posterior.sensitivity import NOTABLE
from mle_reference.errors import Note, listing
from mle_reference.results.fit import Fit
from mle_reference.results.ratings import shown_parameters

_SKEWED = 0.5  # a skewness
_WIDER = 1.25  # a ratio of two intervals' lengths
_SHIFTED = 0.5  # in standard errors


def interval_findings(fit: Fit, posterior: Posterior) -> list[Note]:
    """A sentence for each parameter whose posterior is skewed, of another width, shifted, or moved by its prior."""
    table = posterior.table()
    own = fit.conf_int()
    draws = posterior.draws
    by_priors = posterior.prior_sensitivity()["shift"]
    notes = []
    for name in shown_parameters(fit.spec):
        row, se, (lower, upper) = table.loc[name], fit.bse[name], own.loc[name]
        interval = f"{row['lower']:.4g} to {row['upper']:.4g}"
        if not np.isfinite(se):
            status = fit.status.get(name, "")
            state = {"boundary": "is on a boundary", "unbounded": "is unbounded"}.get(status, "has no se")
            rests = ", and rests on the prior" if status == "unbounded" else ""
            finding = f"{name} {state}, so it has no standard error. The posterior's interval is {interval}{rests}."
            notes.append(Note(finding, "no_standard_error", parameters=name))
            continue
        traits = []
        # The quantiles must agree with the third moment, which a few far draws can decide alone.
        skewness = stats.skew(draws[name])
        tails = (row["upper"] - row["median"]) / (row["median"] - row["lower"])
        if abs(skewness) > _SKEWED and np.sign(skewness) * np.log(tails) > 0.2:
            traits.append(f"is skewed to the {'right' if skewness > 0 else 'left'} (skewness {skewness:.1f})")
        if se > 0:
            ratio = (row["upper"] - row["lower"]) / (upper - lower)
            shift = (row["median"] - fit.params[name]) / se
            if ratio < 1 / _WIDER or ratio > _WIDER:
                traits.append(f"is {'wider' if ratio > 1 else 'narrower'} than the fit's interval ({ratio:.2f} times)")
            if abs(shift) > _SHIFTED:
                traits.append(f"lies {abs(shift):.1f} standard errors {'above' if shift > 0 else 'below'} the estimate")
        if abs(by_priors[name]) > NOTABLE:
            traits.append(f"is moved by the priors ({by_priors[name]:+.2f} sd if their precision were doubled)")
        if traits:
            both = f"its 95% interval is {interval}, and the fit's {lower:.4g} to {upper:.4g}"
            finding = f"The posterior of {name} {listing(traits)}: {both}."
            notes.append(Note(finding, "posterior_differs", parameters=name))
    meaning = "so the fit's intervals can be trusted"
    if not np.isfinite(fit.llf):
        # A quasi-posterior rests on the same large-sample argument as the fit's interval, so it cannot vouch for it.
        meaning = f"which does not show that the {'rows' if fit.model.family == 'eiv' else 'clusters'} suffice"
    return notes or [Note(f"Every posterior is close to its normal approximation, {meaning}.", "posterior_normal")]
