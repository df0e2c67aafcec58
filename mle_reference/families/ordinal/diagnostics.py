"""Checks of a fit against larger models, and MIXOR's way of printing it."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, floats
from mle_reference.errors import Doubt, InputError, listing, warn_of
from mle_reference.numerics.matrices import independent_columns
from mle_reference.numerics.optimise import jacobian

if TYPE_CHECKING:
    from mle_reference.families.ordinal.result import OrdinalFit
    from mle_reference.families.ordinal.spec import OrdinalSpec


def proportional_odds(fit: "OrdinalFit") -> pd.DataFrame:
    """See `OrdinalFit.test_proportional_odds`."""
    from mle_reference.families.ordinal.estimate import estimate
    from mle_reference.families.ordinal.likelihood import Problem
    from mle_reference.families.ordinal.search import Settings
    from mle_reference.families.ordinal.spec import MAX_PARAMETERS

    spec, arrays = fit.spec, fit.spec.arrays
    if len(arrays.cuts) < 2 or not arrays.x_names:
        raise InputError("A test of proportional odds needs three or more categories and a term with a common effect.")
    if not fit.converged and not fit.details.get("supremum"):
        raise InputError("The fit is not a valid maximum, so there is no test of proportional odds. See its notes.")
    terms: dict[str, list[int]] = {}
    for j in range(len(arrays.x_names)):
        terms.setdefault(str(spec.parameters[len(arrays.cuts) + j].term), []).append(j)
    if len(terms) > 1:
        terms["all terms"] = list(range(len(arrays.x_names)))
    settings, rows = Settings(**{**fit.options, "method": "newton", "cov": "observed", "maxiter": 500}), []
    for freed in terms.values():
        df, statistic = len(freed) * (len(arrays.cuts) - 1), np.nan
        larger = replace(
            arrays,
            x=floats(np.delete(arrays.x, freed, axis=1)),
            x_names=tuple(name for j, name in enumerate(arrays.x_names) if j not in freed),
            nominal=np.hstack([arrays.nominal, arrays.x[:, freed]]),
            nominal_names=(*arrays.nominal_names, *(arrays.x_names[j] for j in freed)),
        )
        if len(larger.names) <= MAX_PARAMETERS:
            found = estimate(spec, Problem(larger, settings.adaptive), settings)
            if found.converged or found.details.get("supremum"):
                statistic = max(2 * (found.llf - fit.llf), 0.0)
        rows.append((statistic, df, special.chdtrc(df, statistic)))
    table = pd.DataFrame(rows, pd.Index(list(terms), name="term"), ["statistic", "df", "p"])
    if table["p"].isna().any():
        note = (
            f"There is no test of proportional odds for {listing(table.index[table['p'].isna()])}: with nominal "
            "effects the thresholds cross, or the model has no valid maximum. Merge sparse categories."
        )
        warn_of([Doubt(note)])
    return table


def check_nested(smaller: "OrdinalSpec", larger: "OrdinalSpec") -> None:
    """Refuse two models of which the first is no special case of the second."""
    small, large = smaller.arrays, larger.arrays
    if small.link != large.link or small.cuts != large.cuts:
        raise InputError("The models are not nested: their links or the order of their categories differ. Compare AIC.")
    extra = [name for name in small.names if name not in large.names]
    if small.nominal_names + small.x_names and smaller.data.index.equals(larger.data.index):
        # A column may be there under another name, as a slope is within a factor or a spline.
        columns = np.column_stack([np.ones(len(large.x)), large.nominal, large.x, small.x])
        beyond = independent_columns(columns, True)[0] - (columns.shape[1] - len(small.x_names))
        extra = [name for name in extra if name not in small.x_names or small.x_names.index(name) in beyond]
    extra = [name for name in extra if name not in large.nominal_names]
    if extra:
        raise InputError(f"The models are not nested: only the smaller one has {listing(extra)}.")


def mixor_table(fit: "OrdinalFit") -> pd.DataFrame:
    """The estimates with the first threshold fixed at 0 and with T in place of the covariance, by the delta method."""
    arrays, names = fit.spec.arrays, fit.spec.param_names
    cuts = len(arrays.cuts)
    fixed = len(names) - sum(len(level.names) + len(level.pairs) for level in arrays.levels)
    cells = [
        (depth, i, j)
        for depth, level in enumerate(arrays.levels)
        for i, j in sorted([(i, i) for i in range(len(level.names))] + [(j, i) for i, j in level.pairs])
    ]

    def convert(params: Array) -> Array:
        factors = [level.factor(v) for level, v in zip(arrays.levels, arrays.split(params).levels, strict=True)]
        elements = [factors[depth][i, j] for depth, i, j in cells]
        return np.concatenate([-params[:1], params[cuts:fixed], elements, params[1:cuts] - params[0]])

    labels = ["Intercept", *names[cuts:fixed]]
    for depth, i, j in cells:
        level = arrays.levels[depth]
        labels.append(f"chol[{','.join(level.names[k] for k in dict.fromkeys((i, j)))}|{level.name}]")
    errors = fit.bse.to_numpy()
    usable = np.isfinite(errors) & (errors > 0)
    estimates = convert(fit.estimate.values)
    change = jacobian(convert, fit.estimate.values, np.where(usable, 1e-5 * errors, 1e-6))
    variance = np.einsum(
        "ia,ab,ib->i", change[:, usable], fit.estimate.covariance.matrix[np.ix_(usable, usable)], change[:, usable]
    )
    lost = (change[:, ~usable & ~fit.estimate.marked("boundary")] != 0).any(axis=1) | (variance <= 0)
    se = np.where(lost, np.nan, np.sqrt(np.abs(variance)))
    # What cannot be negative is tested on one side.
    tails = np.array([2] * (1 + fixed - cuts) + [1 if i == j else 2 for _, i, j in cells] + [1] * (cuts - 1))
    z = estimates / se
    columns = {"estimate": estimates, "se": se, "z": z, "p": tails * special.ndtr(-np.abs(z)), "tails": tails}
    return pd.DataFrame(columns, pd.Index([*labels, *names[1:cuts]], name="parameter"))
