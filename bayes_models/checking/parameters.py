"""A fit's table of parameters, its tests and criteria, and what follows from the parameters alone."""

from operator import itemgetter

import numpy as np
import pandas as pd
from scipy import stats

from bayes_models.checking.checked import CheckedFit, CheckedResult, logged, t_quantile
from bayes_models.checking.intervals import IntervalCheck
from bayes_models.checking.record import LARGE_DF, call_text
from mle_reference.arrays import Array
from mle_reference.numerics.leverages import Leverages
from mle_reference.results.small_sample import ChiSquareShape


def compare_table(checked: CheckedFit, intervals: IntervalCheck, rng: np.random.Generator) -> None:
    """`Fit.table`, with the methods that give its columns one by one."""
    fit, record = checked.result, checked.record
    table = checked.result.table()
    for name, public in (("estimate", fit.params), ("se", fit.bse), ("p", fit.pvalues)):
        part = "tests" if name == "p" else "intervals"
        record.require(part, table[name].equals(public), f"The column {name} of table() is not the fit's own.")
    same = np.array_equal(table[["lower", "upper"]], fit.conf_int(), equal_nan=True)
    record.require("intervals", same, "conf_int() is not the interval of table().")

    own = checked.has_own_interval(range(len(table)))
    plain = checked.inside & ~own  # those with a t interval
    errors, df = checked.errors(checked.jacobian), checked.degrees(checked.jacobian)
    unit = np.where(plain & (errors > 1e-3 * checked.mode.spread), errors, np.inf)
    tested = ~checked.view.of_kind("spread") & np.isfinite(unit)
    if "df" in table:
        compared = tested & (np.fmin(df, table["df"]) < LARGE_DF)
        record.compare("intervals", "The df in table()", table["df"], df, np.where(compared, df, np.inf))
    _compare_conf_int(checked, plain, unit)
    _compare_tests(checked, intervals, table, tested, rng)
    _compare_own(checked, intervals, table, np.flatnonzero(own), rng)


def _compare_conf_int(checked: CheckedFit, plain: Array, unit: Array) -> None:
    """The t intervals of the ``plain`` parameters at three levels, and all of Wald's."""
    fit, record, slopes = checked.result, checked.record, checked.jacobian
    values = checked.points[0]
    low, high = np.transpose([each.bounds for each in fit.spec.parameters])
    names = np.array(checked.names)
    for level, keywords in ((0.95, {}), (0.8, {"level": 0.8}), (0.99, {"alpha": 0.01})) if plain.any() else ():
        below, above = checked.reach(slopes, level)
        theirs = fit.conf_int(names=list(names[plain]), **keywords)
        ours = np.clip([values - below, values + above], low, high)
        what = call_text("conf_int", **keywords)
        units = np.fmax(unit, np.nan_to_num(np.abs(ours - values), posinf=0) / 2)
        record.compare("intervals", f"An end of {what}", theirs.T, ours[:, plain], units[:, plain])
    if (df := checked.view.wald_freedom()) > 0:
        t, se = t_quantile(df, 0.95), np.linalg.norm(slopes @ checked.root, axis=1)
        ours = np.clip(values + np.outer([-1, 1], t * se), low, high)
        units = np.tile(np.where(checked.inside, t * np.fmax(se, 1e-3 * checked.mode.spread), np.inf), 2)
        record.compare("intervals", "An end of conf_int(method='wald')", fit.conf_int(method="wald").T, ours, units)


def _compare_tests(
    checked: CheckedFit, intervals: IntervalCheck, table: pd.DataFrame, at: Array, rng: np.random.Generator
) -> None:
    """The t and the p-value of the parameters ``at``, and `wald_test` for one of them."""
    fit, record = checked.result, checked.record
    values = checked.points[0, at]
    slopes = checked.jacobian[at]
    ratio = "t" if "t" in table else "z"
    ours = values / checked.errors(slopes)
    for theirs in (table[ratio], fit.tvalues):
        record.compare("tests", f"A {ratio} in table()", theirs[at], ours, 1 + np.abs(ours) / 10)
    record.compare_p("tests", "A p-value in table()", table["p"][at], checked.pvalues(slopes, values))
    lowest = np.array([each.bounds[0] for each in fit.spec.parameters])
    if (finite := at & np.isfinite(table["lower"]) & (lowest < table["lower"])).any():
        j = int(rng.choice(np.flatnonzero(finite)))
        test = fit.wald_test({checked.names[j]: 1}, table["lower"].iloc[j])
        record.compare_p("tests", "The p-value of wald_test() at the end of a 95% interval", test.pvalue, 0.05)
        floor = np.inf if intervals.variances[j] else 0.0
        checked.compare("tests", "wald_test()", test.table, checked.points[:, j], floor=floor)


def _compare_own(
    checked: CheckedFit, intervals: IntervalCheck, table: pd.DataFrame, own: Array, rng: np.random.Generator
) -> None:
    """The likelihood intervals: all of them in a large sample, and otherwise one, or three without random effects."""
    ends = table[["lower", "upper"]].to_numpy()
    bounds = np.array([each.bounds for each in checked.spec.parameters])
    estimates, open_ends = table["estimate"].to_numpy(), []
    for j in own:
        name = checked.names[j]
        holds = not (ends[j, 0] > estimates[j] or ends[j, 1] < estimates[j])
        checked.record.require("intervals", holds, f"The interval of {name} does not hold its estimate.")
        if intervals.variances[j] and table["se"].iloc[j] < estimates[j] / 4 and intervals.is_firm:
            checked.record.require("intervals", not np.isinf(ends[j]).any(), f"The interval of {name} has no end.")
        inner = ends[j, np.isfinite(ends[j]) & (ends[j] != bounds[j]) & (ends[j] != estimates[j])]
        by_sandwich = checked.result.estimate.by_sandwich and isinstance(checked.inference.profiles, ChiSquareShape)
        if (intervals.by_likelihood or by_sandwich) and intervals.large and not intervals.has_weak_part:
            _compare_large(checked, name, j, ends[j])
        elif len(inner):
            open_ends.append((j, inner))
    for k in rng.permutation(len(open_ends))[: 1 if checked.spec.levels else 3]:
        j, inner = open_ends[k]
        with checked.record.attempt(f"the interval of {checked.names[j]}"):
            intervals.compare_variance(checked.names[j], itemgetter(j), inner, checked.names[j].startswith("cor["))


def _compare_large(checked: CheckedFit, name: str, j: int, ends: Array) -> None:
    """A variance's likelihood is then a little skewed, and a correlation's is symmetric in Fisher's transform."""
    value, half = checked.points[0, j], checked.reach(checked.jacobian[[j]], 0.95)[0][0]
    if name.startswith("cor["):
        theirs, ours = np.ptp(np.arctanh(ends)), 2 * half / (1 - value**2)
    else:
        power = 2 if name.startswith("sd[") else 1
        theirs = np.ptp(ends**power)
        symmetric = 2 * half * power * value ** (power - 1)
        ours = np.clip(theirs, symmetric, symmetric * (1 + (power * half / value) ** 2 / 2))
    checked.record.compare("intervals", f"The length of the interval of {name}", theirs, ours, ours)


def compare_ratios(checked: CheckedResult) -> None:
    """And the thresholds."""
    result, view, spec, record = checked.result, checked.view, checked.spec, checked.record
    at = np.flatnonzero(view.of_kind("coefficient")).tolist()
    with record.attempt("ratios()"):
        table = result.ratios()
        logs = view.ratio_sign * checked.points[:, at]
        record.require("intervals", list(table.index) == [checked.names[j] for j in at], "ratios() has other rows.")
        if isinstance(checked, CheckedFit):
            own = checked.has_own_interval(at)  # as a weak slope has
            ends = np.exp(np.sort(view.ratio_sign * result.conf_int().to_numpy()[at][own], axis=1))
            record.compare("intervals", "An end of ratios()", table[["lower", "upper"]][own], ends, ends)
            floor = np.where(np.abs(logs[0, ~own]) < 300, 0, np.inf)  # or the ratio's variance overflows
            checked.compare("intervals", "the log of ratios()", logged(table[~own]), logs[:, ~own], floor=floor)
        else:
            checked.compare("intervals", "ratios()", table, np.exp(logs), null=1.0)
    if spec.ratings() is not None and hasattr(result, "thresholds"):
        thresholds = view.thresholds(checked.points[:, : len(spec.parameters)])
        checked.compare("intervals", "thresholds(level=0.9)", result.thresholds(level=0.9), thresholds, 0.9)


def compare_criteria(checked: CheckedFit, root: Array) -> None:
    """In a survey each parameter counts as its design effect under the covariance's ``root``, and there is no BIC."""
    fit, mode, count = checked.result, checked.mode, len(checked.names)
    record = checked.record
    deviance = -2 * mode.loglike
    unit = max(1.0, 2e-4 * abs(mode.loglike))
    record.compare("tests", "The deviance", fit.deviance, deviance, unit)
    if fit.spec.survey is None:
        record.compare("tests", "AIC", fit.aic, deviance + 2 * count, unit)
        record.compare("tests", "BIC", fit.bic, deviance + np.log(fit.nobs) * count, unit)
    elif fit.spec.survey.replicates is not None and not checked.inside.all():
        record.leave_out("the design-based AIC", "replicates give no design effect on a boundary")
    elif np.isfinite(deviance):
        penalty = 2 * np.trace(root.T @ mode.surface.curvature_along(mode.x, root))
        record.compare("tests", "The design-based AIC", fit.aic, deviance + penalty, max(unit, penalty))


def compare_terms(checked: CheckedFit, main_effects: dict[str, Array], unit: Array | None) -> None:
    """A term that is in no interaction is tested by its coefficients, and a main effect by its marginal means.

    Both are (points, contrasts), and are divided by the latent spread's ``unit``, unless that is not known.
    """
    spec, table = checked.spec, checked.result.wald_test_terms()
    factors = dict[str, set[str]]()
    for predictor in spec.linear_predictors():
        for term, own in (item for block in predictor.blocks for item in block.design.term_factors.items()):
            factors[predictor.term_name.format(term)] = {predictor.term_name.format(each.name) for each in own}
    for term, row in table.iterrows():
        at = [j for j, each in enumerate(spec.parameters) if each.term == term]
        interacts = any(factors[term] < own for own in factors.values())
        values = main_effects.get(str(term)) if interacts else checked.points[:, at]
        if values is None or spec.aliased or not checked.inside[at].all():
            continue
        if spec.parameters[at[0]].kind != "coefficient":
            _compare_wald(checked, f"the test of {term}", row, values)
        elif unit is not None:
            _compare_wald(checked, f"the test of {term}", row, values / unit[:, None])


def _compare_wald(checked: CheckedFit, what: str, row: pd.Series, values: Array) -> None:
    slopes, count = checked.slopes(values), values.shape[1]
    inference, record = checked.inference, checked.record
    lengths = np.linalg.norm(slopes, axis=1)
    slopes, gaps = slopes / lengths[:, None], values[0] / lengths
    rooted = inference.rooted(slopes @ checked.to_fit)
    variances, axes = np.linalg.eigh(rooted @ rooted.T)
    whitening = (axes / np.sqrt(variances)).T
    if variances[0] < 1e-9 * max(variances[-1], 1e-3) or checked.holds_correlations:
        return  # a singular covariance tests fewer restrictions
    loadings = whitening @ slopes @ checked.to_fit
    if isinstance(inference.freedom, Leverages) and inference.freedom.too_many_for_hotelling(loadings):
        record.leave_out(what, "it is Rao and Scott's")
        return
    statistic, single = float(np.sum((whitening @ gaps) ** 2)), inference.degrees(loadings)
    factor, df = (1.0, single[0]) if count == 1 or inference.freedom is None else inference.freedom.joint(loadings)
    record.compare("tests", f"The statistic of {what}", row["statistic"], statistic, 0.1 + statistic / 10)
    record.compare("tests", f"The df of {what}", row["df"], count, 1.0)
    if "df_denominator" in row and min(df, row["df_denominator"]) < LARGE_DF:
        record.compare("tests", f"The denominator's df of {what}", row["df_denominator"], df, df)
    if count == 1:
        record.compare_p("tests", f"The p-value of {what}", row["p"], checked.pvalues(slopes, gaps))
        return
    p = stats.chi2.sf(statistic, count) if df == np.inf else stats.f.sf(factor * statistic / count, count, df)
    record.compare_p("tests", f"The p-value of {what}", row["p"], p)
    # It lies between the F of an analysis of variance and Hotelling's, with about the restrictions' own df.
    if np.isfinite(df):
        mean, lost = count / np.sum(1 / single), df / factor - df
        between = -1e-6 < lost < count - 1 + 1e-6
        gap = abs(np.log((factor / df + 1 / 300) / (1 / mean + 1 / 300))) if between else np.inf
        record.add("tests", gap, 1.2, f"The F of {what} has {df:.3g} df, and its restrictions {mean:.3g}.")
