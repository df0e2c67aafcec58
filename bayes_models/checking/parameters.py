"""A fit's table of parameters, its tests and criteria, and what follows from the parameters alone."""

from functools import partial
from operator import itemgetter

import numpy as np
import pandas as pd
from scipy import stats

from bayes_models.checking.freedom import Freedom
from bayes_models.checking.part import Part, call_text
from bayes_models.checking.summaries import FitSide, Side, t_quantile
from bayes_models.checking.views import View
from mle_reference.arrays import Array
from mle_reference.numerics.leverages import Leverages
from mle_reference.results.small_sample import ChiSquareShape


def compare_table(side: FitSide, freedom: Freedom, rng: np.random.Generator) -> None:
    """`Fit.table`, with the methods that give its columns one by one."""
    fit, record, table = side.result, side.record, side.result.table()
    values = side.points[0]
    slopes = side.jacobian
    low, high = np.transpose([each.bounds for each in fit.spec.parameters])
    ratio, loadings = "t" if "t" in table else "z", slopes @ side.to_fit
    tested = np.array([each.kind != "spread" for each in fit.spec.parameters]) & side.inside
    # Under the default, a variance, a correlation and a weak slope have intervals that follow the likelihood.
    own = np.array([side.inference.own_interval(j, 0.95) is not None for j in range(len(values))])
    plain, names = side.inside & ~own, np.array(side.names)
    errors, df = side.inference.errors(loadings), side.inference.degrees(loadings)
    unit = np.where(plain & (errors > 1e-3 * side.mode.spread), errors, np.inf)

    for name, public in (("estimate", fit.params), ("se", fit.bse), ("p", fit.pvalues)):
        part = "tests" if name == "p" else "intervals"
        record.require(part, table[name].equals(public), f"The column {name} of table() is not the fit's own.")
    record.require(
        "intervals",
        np.array_equal(table[["lower", "upper"]], fit.conf_int(), equal_nan=True),
        "conf_int() is not the interval of table().",
    )
    if "df" in table:
        record.compare(
            "intervals",
            "The df in table()",
            table["df"],
            df,
            np.where(tested & (np.fmin(df, table["df"]) < 5_000), df * unit / errors, np.inf),
        )
    for level, keywords in ((0.95, {}), (0.8, {"level": 0.8}), (0.99, {"alpha": 0.01})) if plain.any() else ():
        below, above = side.reach(slopes, level)
        theirs = fit.conf_int(names=list(names[plain]), **keywords)
        ours = np.clip([values - below, values + above], low, high)
        what = call_text("conf_int", **keywords)
        units = np.fmax(unit, np.nan_to_num(np.abs(ours - values), posinf=0) / 2)
        record.compare("intervals", f"An end of {what}", theirs.T, ours[:, plain], units[:, plain])
    if (wald := freedom.view.wald_freedom()) > 0:
        se = np.linalg.norm(slopes @ side.root, axis=1)
        ours = np.clip(values + np.outer([-1, 1], t_quantile(wald, 0.95) * se), low, high)
        units = np.tile(np.where(side.inside, t_quantile(wald, 0.95) * np.fmax(se, 1e-3 * side.mode.spread), np.inf), 2)
        record.compare("intervals", "An end of conf_int(method='wald')", fit.conf_int(method="wald").T, ours, units)

    at = tested & np.isfinite(unit)
    for theirs in (table[ratio], fit.tvalues):
        record.compare(
            "tests", f"A {ratio} in table()", theirs[at], (values / errors)[at], 1 + np.abs(values / errors)[at] / 10
        )
    record.compare_p("tests", "A p-value in table()", table["p"][at], side.pvalues(slopes[at], values[at]))
    if (finite := at & np.isfinite(table["lower"]) & (low < table["lower"])).any():
        j = int(rng.choice(np.flatnonzero(finite)))
        test = fit.wald_test({names[j]: 1}, table["lower"].iloc[j])
        record.compare_p("tests", "The p-value of wald_test() at the end of a 95% interval", test.pvalue, 0.05)
        side.compare(
            "tests", "wald_test()", test.table, side.points[:, j], floor=np.where(freedom.variances[j], np.inf, 0)
        )
    _compare_own(side, freedom, table, np.flatnonzero(own), rng)


def _compare_own(side: FitSide, freedom: Freedom, table: pd.DataFrame, own: Array, rng: np.random.Generator) -> None:
    """The likelihood intervals: all of them in a large sample, and otherwise one, or three without random effects."""
    ends = table[["lower", "upper"]].to_numpy()
    bounds = np.array([each.bounds for each in freedom.view.spec.parameters])
    estimates, open_ends = table["estimate"].to_numpy(), []
    for j in own:
        name = side.names[j]
        holds = not (ends[j, 0] > estimates[j] or ends[j, 1] < estimates[j])
        side.record.require("intervals", holds, f"The interval of {name} does not hold its estimate.")
        if freedom.variances[j] and table["se"].iloc[j] < estimates[j] / 4 and freedom.is_firm:
            side.record.require("intervals", not np.isinf(ends[j]).any(), f"The interval of {name} has no end.")
        inner = ends[j, np.isfinite(ends[j]) & (ends[j] != bounds[j]) & (ends[j] != estimates[j])]
        by_sandwich = side.result.estimate.by_sandwich and isinstance(side.inference.profiles, ChiSquareShape)
        if (freedom.by_likelihood or by_sandwich) and freedom.large and not freedom.steadied:
            _compare_large(side, name, j, ends[j])
        elif len(inner):
            open_ends.append((j, inner))
    for j, inner in [open_ends[k] for k in rng.permutation(len(open_ends))[: 1 if freedom.view.spec.levels else 3]]:
        with side.record.attempt(f"the interval of {side.names[j]}"):
            freedom.compare_variance(side.names[j], itemgetter(j), inner, side.names[j].startswith("cor["))


def _compare_large(side: FitSide, name: str, j: int, ends: Array) -> None:
    """A variance's likelihood is then a little skewed, and a correlation's is symmetric in Fisher's transform."""
    value, half = side.points[0, j], side.reach(side.jacobian[[j]], 0.95)[0][0]
    power = 2 if name.startswith("sd[") else 1
    theirs = np.ptp(ends**power)
    ours = 2 * half * power * value ** (power - 1)
    if name.startswith("cor["):
        theirs, ours = np.ptp(np.arctanh(ends)), 2 * half / (1 - value**2)
    ours = np.clip(theirs, ours, ours * (1 + (power * half / value) ** 2 / 2 * (not name.startswith("cor["))))
    side.record.compare("intervals", f"The length of the interval of {name}", theirs, ours, ours)


def compare_ratios(view: View, side: Side) -> None:
    """And the thresholds."""
    result, spec = side.result, view.spec
    at = [j for j, each in enumerate(spec.parameters) if each.kind == "coefficient"]
    with side.record.attempt("ratios()"):
        table, logs = result.ratios(), view.ratio_sign * side.points[:, at]
        side.record.require("intervals", list(table.index) == [side.names[j] for j in at], "ratios() has other rows.")
        if isinstance(side, FitSide):  # a weak slope keeps its own interval
            own = np.array([side.inference.own_interval(j, 0.95) is not None for j in at], bool)
            ends = np.sort(view.ratio_sign * result.conf_int().to_numpy()[at][own], axis=1)
            side.record.compare(
                "intervals", "An end of ratios()", table[["lower", "upper"]][own], np.exp(ends), np.exp(ends)
            )
            table, logs = table[~own], logs[:, ~own]
        side.compare_ratios("intervals", "ratios()", table, logs)
    if spec.ratings() is not None and hasattr(result, "thresholds"):
        thresholds = view.thresholds(side.points[:, : len(spec.parameters)])
        side.compare("intervals", "thresholds(level=0.9)", result.thresholds(level=0.9), thresholds, 0.9)


def compare_criteria(side: FitSide, root: Array) -> None:
    """In a survey each parameter counts as its design effect under the covariance's ``root``, and there is no BIC."""
    fit, mode, count = side.result, side.mode, len(side.names)
    deviance = -2 * mode.loglike
    compare = partial(side.record.compare, "tests", unit=max(1.0, 2e-4 * abs(mode.loglike)))
    compare("The deviance", fit.deviance, deviance)
    if fit.spec.survey is None:
        compare("AIC", fit.aic, deviance + 2 * count)
        compare("BIC", fit.bic, deviance + np.log(fit.nobs) * count)
    elif fit.spec.survey.replicates is not None and not side.inside.all():
        side.record.left_out.append("the design-based AIC (replicates give no design effect on a boundary)")
    elif np.isfinite(deviance):
        effects = np.trace(root.T @ mode.surface.bending(mode.x, root))
        compare(
            "The design-based AIC",
            fit.aic,
            deviance + 2 * effects,
            unit=max(1.0, 2e-4 * abs(mode.loglike), 2 * effects),
        )


def compare_terms(side: FitSide, main_effects: dict[str, Array], unit: Array | None) -> None:
    """A term that is in no interaction is tested by its coefficients, and a main effect by its marginal means.

    Both are (points, contrasts), and are divided by the latent spread's ``unit``, unless that is not known.
    """
    spec = side.result.spec
    table = side.result.wald_test_terms()
    factors = dict[str, set[str]]()
    for predictor in spec.linear_predictors():
        for term, own in (item for block in predictor.blocks for item in block.design.term_factors.items()):
            factors[predictor.term_name.format(term)] = {predictor.term_name.format(each.name) for each in own}
    for term, row in table.iterrows():
        at = [j for j, each in enumerate(spec.parameters) if each.term == term]
        values = (
            main_effects.get(str(term)) if any(factors[term] < own for own in factors.values()) else side.points[:, at]
        )
        divided = spec.parameters[at[0]].kind == "coefficient"
        if values is not None and not spec.aliased and side.inside[at].all() and not (divided and unit is None):
            _compare_wald(
                side, f"the test of {term}", row, values / (unit[:, None] if divided and unit is not None else 1)
            )


def _compare_wald(side: FitSide, what: str, row: pd.Series, values: Array) -> None:
    slopes = side.slopes(values)
    count = values.shape[1]
    inference, record = side.inference, side.record
    lengths = np.linalg.norm(slopes, axis=1)
    slopes, gaps = slopes / lengths[:, None], values[0] / lengths
    rooted = inference.rooted(slopes @ side.to_fit)
    variances, axes = np.linalg.eigh(rooted @ rooted.T)
    whitening = (axes / np.sqrt(variances)).T
    if variances[0] < 1e-9 * max(variances[-1], 1e-3) or side.holds_correlations:
        return  # a singular covariance tests fewer restrictions
    loadings = whitening @ slopes @ side.to_fit
    if isinstance(inference.freedom, Leverages) and inference.freedom.crowded(loadings):
        record.left_out.append(f"{what} (it is Rao and Scott's)")
        return
    statistic, single = float(np.sum((whitening @ gaps) ** 2)), inference.degrees(loadings)
    factor, df = (1.0, single[0]) if count == 1 or inference.freedom is None else inference.freedom.joint(loadings)
    record.compare("tests", f"The statistic of {what}", row["statistic"], statistic, 0.1 + statistic / 10)
    record.compare("tests", f"The df of {what}", row["df"], count, 1.0)
    if "df_denominator" in row and min(df, row["df_denominator"]) < 5_000:
        record.compare("tests", f"The denominator's df of {what}", row["df_denominator"], df, df)
    if count == 1:
        record.compare_p("tests", f"The p-value of {what}", row["p"], side.pvalues(slopes, gaps))
        return
    p = stats.chi2.sf(statistic, count) if df == np.inf else stats.f.sf(factor * statistic / count, count, df)
    record.compare_p("tests", f"The p-value of {what}", row["p"], p)
    # It lies between the F of an analysis of variance and Hotelling's, with about the restrictions' own df.
    if np.isfinite(df):
        mean, lost = count / np.sum(1 / single), df / factor - df
        gap = abs(np.log((factor / df + 1 / 300) / (1 / mean + 1 / 300))) if -1e-6 < lost < count - 1 + 1e-6 else np.inf
        record.made["tests"].append(
            Part(gap, 1.2, f"The F of {what} has {df:.3g} df, and its restrictions {mean:.3g}.")
        )
