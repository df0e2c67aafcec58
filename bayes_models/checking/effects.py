"""`marginal_effects`, `contrast`, `means`, `pairwise` and predictions for new clusters, of a fit or of a posterior."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_models.checking.averages import STEPS, ByKind, GraphPredictions, Scenarios, contrasted, on_scale
from bayes_models.checking.checked import CheckedFit, CheckedResult, column, logged
from bayes_models.checking.design.columns import key
from bayes_models.checking.record import LARGE_DF, call_text, offered
from bayes_models.checking.views import View
from bayes_models.responses.base import PROBABILITY_FLOOR
from mle_reference.arrays import Array
from mle_reference.errors import InputError
from mle_reference.results.fit import Fit
from mle_reference.tables.columns import label

_NO_CHANCE = 1e-9  # of an extra zero, where the inflation is on its boundary
_UNSEEN = "\0unseen"  # a label that no cluster has


def _floor(checked: CheckedResult, values: Array, scale: str | None = None) -> float:
    """A difference that is 0 whatever the parameters is measured against a hundredth of its terms' standard errors."""
    least = _NO_CHANCE if scale == "zero" else 0.0
    return float(np.nanmax(np.ptp(values, axis=0) / (100 * checked.span), initial=least))


def _risks(table: pd.DataFrame) -> pd.DataFrame:
    """The differences behind numbers needed to treat. An interval that passes through infinity ends at ``opposite``."""
    lower, upper = (1 / table[end].mask(np.isinf(table[end]), table["opposite"]) for end in ("upper", "lower"))
    return table.assign(
        estimate=1 / table["estimate"], se=table["se"] / table["estimate"] ** 2, lower=lower, upper=upper
    )


class Averages:
    """A fit's means and contrasts are asked on every scale, and its effects on each but those made from probabilities.

    A posterior shares that code, and is asked once for each kind of table.
    """

    def __init__(self, view: View, fit: Fit, rng: np.random.Generator) -> None:
        self.view, self.spec = view, view.spec
        self.scenarios = Scenarios(view, rng)
        self.scales: dict[str, list[str]] = {"effects": [], "contrast": [], "means": []}
        if focal := self.scenarios.focal:
            self.scales["effects"] = offered(lambda scale: fit.marginal_effects(focal[0], scale=scale))
            self.scales["contrast"] = offered(lambda scale: fit.contrast({}, {}, scale=scale))
            self.scales["means"] = offered(lambda scale: fit.means(focal[0], scale=scale))
        self.predictions = GraphPredictions(
            view, self.scenarios.tables, {*self.scales["effects"], *self.scales["means"]}
        )
        self.counted = self.spec.ratio_name == "rate ratio"
        self.response = "response" if self.spec.ratings() is None else "probability"

    def compare(self, checked: CheckedResult) -> ByKind | None:
        """It gives the population's predictions on the grid, if there is one."""
        try:
            population = self.predictions.at(checked.names, checked.points, range(len(self.spec.levels)))
        except InputError:
            checked.record.leave_out("the effects and means", "the graph cannot read the changed rows")
            return None
        self._new_clusters(checked, population["own"])
        if not self.scenarios.focal:
            return None
        grid, shown = population["grid"], self.scenarios.focal[0]
        by = {"by": self.scenarios.averaged[0]} if self.scenarios.averaged else {}
        self._effects(checked, population, None)
        if ratio := (self.spec.ratio_name or "").replace(" ", "_"):
            self._pairs(checked, grid, scale=ratio, against=self.scenarios.levels(shown)[0], **by)
        if not isinstance(checked, CheckedFit):
            self._contrast(checked, population, "difference")
            self._means(checked, grid, scale=self.response)
            if not ratio:
                self._pairs(checked, grid)
            return grid

        for scale in (each for each in self.scales["effects"] if each not in ("probability", "above", "mean", *STEPS)):
            self._effects(checked, population, scale)
        for k, scale in enumerate(self.scales["contrast"]):  # the first of each is the default
            self._contrast(checked, population, scale, **({"scale": scale, "level": 0.9} if k else {}))
        for k, scale in enumerate(self.scales["means"]):
            if scale != "probability":
                self._means(checked, grid, **({"scale": scale} if k else {}))
        typical = self.predictions.at(checked.names, checked.points)["grid"]
        self._means(checked, typical, scale=self.response, kind="typical", weights="proportional", level=0.9)
        self._pairs(checked, grid, scale=self.response)
        if len(self.scenarios.levels(shown)) > 2 or not ratio:
            self._pairs(checked, grid, adjust="bonferroni", level=0.9, **by)
        return grid

    def _effects(self, checked: CheckedResult, predicted: Mapping[Any, ByKind], scale: str | None) -> None:
        """On one scale the rows are split by a column."""
        scenarios = self.scenarios
        keywords: dict[str, Any] = {"scale": scale} if scale else {}
        if scale in ("response", "score"):
            keywords["level"] = 0.9
            if splitting := [name for name in scenarios.crossed if name not in scenarios.held]:
                keywords["by"] = splitting[-1]
        with checked.record.attempt(what := call_text("marginal_effects", scenarios.focal, **keywords)):
            table = checked.result.marginal_effects(scenarios.focal, at=scenarios.held or None, **keywords)
            groups = np.ones((1, len(scenarios.rows)))
            if "by" in keywords:
                shown = table.index.get_level_values(0).unique().map(key).to_numpy(object)
                groups = shown[:, None] == np.array([*map(key, scenarios.rows[keywords["by"]].tolist())], object)
            shares = groups * scenarios.weights / (groups @ scenarios.weights)[:, None]
            labels = table.index.get_level_values("covariate")
            for text, to, base, step in self._changes(labels):
                after, before = (on_scale(predicted[each], scale, self.spec) for each in (to, base))
                floor = _floor(checked, before, scale) / (1 if np.ndim(step) == 0 else 1e4 * np.max(step))
                values = shares @ ((after - before) / step)
                totals = shares @ (after + before) if self.counted and scale in (None, "response") else None
                level = keywords.get("level", 0.95)
                checked.compare_differences(what, table[labels == text], values, totals, level, floor)

    def _changes(self, labels: pd.Index) -> Iterator[tuple[str, Any, Any, Array | float]]:
        """Each effect's label, the keys of the two tables whose difference it is, and what that is divided by."""
        scenarios = self.scenarios
        for name in scenarios.focal:
            first, *others = levels = scenarios.levels(name)
            number = name not in self.spec.factors
            if number and levels == [0, 1] and scenarios.counts[name] == 2:
                yield name, (name, others[0]), (name, first), 1.0
            elif name in labels and name in scenarios.steps:
                yield name, (name, None, "above"), (name, None, "below"), scenarios.steps[name][:, None]
            elif not (number and name in labels):  # a number with two values has a slope, which its contrast covers
                for value in others:
                    yield f"{name}: {label(value)} vs {label(first)}", (name, value), (name, first), 1.0

    def _contrast(
        self, checked: CheckedResult, predicted: Mapping[Any, ByKind], definition: str, **keywords: Any
    ) -> None:
        """A ratio is averaged over the distinct rows alike, as ``data=``, unless fitted rows have true values."""
        scenarios = self.scenarios
        name = scenarios.focal[-1]
        second, *_, first = scenarios.levels(name)
        shares: Array = scenarios.weights
        data = None
        if definition == "ratio" and not self.view.mismeasured:
            shares = np.ones(len(scenarios.rows))
            data = scenarios.rows[list(scenarios.counts)]

        def average(value: Any) -> ByKind:
            return {kind: shares @ own / shares.sum() for kind, own in predicted[name, value].items()}

        with checked.record.attempt(what := call_text("contrast", name, **keywords)):
            settings = scenarios.setting(name, first), scenarios.setting(name, second)
            table = checked.result.contrast(*settings, data=data, **keywords)
            one, other = average(first), average(second)
            values = contrasted(one, other, definition, self.spec)
            ratio = "ratio" in definition or "odds" in definition
            if definition in STEPS and isinstance(checked, CheckedFit):  # each row has its own, and these are averaged
                own = [on_scale(predicted[name, at], definition, self.spec) for at in (first, second)]
                checked.compare_steps("effects", what, table, shares @ (own[0] - own[1]) / shares.sum())
                return
            table = _risks(table) if definition == "nnt" else table
            floor = 1e-6 if ratio else _floor(checked, one["response"])
            if definition == "difference" and self.counted:
                checked.compare_differences(what, table, values, one["response"] + other["response"], 0.95, floor)
            else:
                checked.compare("effects", what, table, values, keywords.get("level", 0.95), floor, null=float(ratio))

    def marginal(self, grid: ByKind, cells: Sequence[Sequence[Any]], **keywords: Any) -> Array:
        """(points, cells, outcomes) means, where each cell has its value of any ``by`` and of the shown column."""
        scenarios = self.scenarios
        shown = [keywords["by"], scenarios.focal[0]] if "by" in keywords else scenarios.focal[:1]
        weights = np.ones(len(scenarios.grid))
        if keywords.get("weights") == "proportional":
            weights = scenarios.frequencies([name for name in scenarios.averaged if name not in shown])
        own = [tuple(map(key, cell)) for cell in scenarios.grid[shown].itertuples(index=False)]
        shares = np.array([[tuple(map(key, cell)) == each for each in own] for cell in cells]) * weights
        scale = keywords.get("scale") or ("response" if self.spec.ratings() is None else "latent")
        return shares / shares.sum(axis=1, keepdims=True) @ on_scale(grid, scale, self.spec)

    def _means(self, checked: CheckedResult, grid: ByKind, **keywords: Any) -> None:
        shown, at = self.scenarios.focal[0], self.scenarios.at or None
        with checked.record.attempt(what := call_text("means", shown, **keywords)):
            table = checked.result.means(shown, at=at, **keywords)
            values = self.marginal(grid, [[each] for each in table.index.get_level_values(0).unique()], **keywords)
            if keywords.get("scale") in STEPS and isinstance(checked, CheckedFit):
                checked.compare_steps("means", what, table, values)
            elif (
                keywords.get("scale") == "zero" and isinstance(checked, CheckedFit) and _has_own_zero_interval(checked)
            ):
                checked.compare_estimates("means", what, table.filter(["estimate", "se"]), values, _NO_CHANCE)
            else:
                floor = np.fmin(1e-5 * np.abs(values[0]).max(axis=1, keepdims=True), _floor(checked, values))
                floor = np.fmax(floor, _NO_CHANCE if keywords.get("scale") == "zero" else 0.0)
                checked.compare("means", what, table, values, keywords.get("level", 0.95), floor)

    def _pairs(self, checked: CheckedResult, grid: ByKind, **keywords: Any) -> None:
        shown = self.scenarios.focal[0]
        level = keywords.get("level", 0.95)
        ratio = keywords.get("scale", "").endswith("_ratio")
        with checked.record.attempt(what := call_text("pairwise", shown, **keywords)):
            table = checked.result.pairwise(shown, at=self.scenarios.at or None, **keywords)
            depth = 3 if "by" in keywords else 2  # a pair's label is any value of ``by``, and then its two levels
            pairs = list(dict.fromkeys(each[:depth] for each in table.index))
            how = keywords | ({"scale": "link"} if ratio else {})
            first, second = (self.marginal(grid, [(*pair[:-2], pair[k]) for pair in pairs], **how) for k in (-2, -1))
            values = (first - second) * (self.view.ratio_sign if ratio else 1)
            floor = _floor(checked, first, keywords.get("scale"))
            if not isinstance(checked, CheckedFit):
                checked.compare(
                    "means", what, table, np.exp(values) if ratio else values, level, floor, null=float(ratio)
                )
                return
            table = logged(table) if ratio else table
            by_shares = self.counted and keywords.get("scale") in (None, "response") and not checked.inference.is_simple
            plain = table.drop(columns="df") if by_shares else table  # whose df are the shares'
            if (unit := checked.compare_estimates("means", what, plain, values, floor)) is None:
                return
            # The adjustment is compared for the last value of ``by`` and the last outcome.
            family = [k for k, pair in enumerate(pairs) if pair[:-2] == pairs[-1][:-2]]
            rows = np.arange(len(table)).reshape(len(pairs), -1)[family, -1]
            if not np.isfinite(unit[rows]).all():
                return
            table, values = table.iloc[rows], values[:, family, -1]
            if by_shares:
                totals = (first + second)[:, family, -1]
                values = values / totals
                table = checked.as_shares(table, values, totals)
            adjust = keywords.get("adjust", "holm" if "against" in keywords else "tukey")
            means = len({each for k in family for each in pairs[k][-2:]})
            _compare_family(checked, what, table, values, adjust, means, level)

    def main_effect(self, grid: ByKind | None) -> tuple[dict[str, Array], Array | None]:
        """For `parameters.compare_terms`. The shown column must enter as it stands, beside an intercept."""
        spec, scenarios = self.spec, self.scenarios
        if grid is None:
            return {}, None
        shown = scenarios.focal[0]
        whole = set(scenarios.at) <= set(scenarios.focal[:1]) - set(scenarios.crossed)
        unit = np.ones(len(grid["link"]))
        if "log scale" in grid:
            unit = np.exp(grid["log scale"].mean(axis=(1, 2)))
            if not whole or any(shown in d.source.columns for d in spec.designs[1:] if scenarios.at):
                return {}, None
        designs = {id(b.design): b.design for p in spec.linear_predictors() if p.term_name == "{}" for b in p.blocks}
        design, *others = designs.values()
        terms = {name: own for name, own in design.term_factors.items() if any(shown in f.columns for f in own)}
        plain = all(
            f.columns == (f.name,) or (f.coded and f.columns[0] in spec.factors) for own in terms.values() for f in own
        )
        alone = [name for name, own in terms.items() if len(own) == 1]
        testable = whole and plain and len(alone) == 1 and "Intercept" in design.term_factors
        if others or not testable or (design.source.offsets and shown not in scenarios.crossed):
            return {}, unit
        means = self.marginal(grid, [[value] for value in scenarios.levels(shown)], scale="link")
        means = means if terms[alone[0]][0].coded else means[:, :2]
        return {alone[0]: (means[:, 1:] - means[:, :1]).reshape(len(means), -1)}, unit

    def _new_clusters(self, checked: CheckedResult, population: ByKind) -> None:
        """Rows of unseen clusters, and of none, have the population's average."""
        rows = self.scenarios.tables["own"].rows
        keywords = {"x": "true"} if "x" in self.spec.averaging else {}
        predict = partial(checked.result.predict, **keywords)
        labels = list(dict.fromkeys(name for each in getattr(self.spec, "groupings", ()) for name in each.columns))
        floor = 0.0 if self.spec.ratings() is None else PROBABILITY_FLOOR
        if set(labels) & set(self.scenarios.counts):
            return  # a covariate can have no new level
        table = predict(rows.assign(**dict.fromkeys(labels, _UNSEEN)), interval=True)
        what = "predict() for unseen clusters" if labels else "predict()"
        checked.compare("predictions", what, table, population["response"], floor=floor)
        if labels:
            same = np.allclose(predict(rows.drop(columns=labels)), table["estimate"], rtol=1e-6, atol=0, equal_nan=True)
            otherwise = "Rows without a cluster and rows of a new cluster should have equal predictions, but do not."
            checked.record.require("predictions", same, otherwise)
            self._known_clusters(checked, predict, floor)

    def _known_clusters(self, checked: CheckedResult, predict: Callable[..., pd.DataFrame], floor: float) -> None:
        """They have their own effects. For a posterior all are known, and for a fit all but the last grouping's."""
        rows, levels, result = self.scenarios.tables["own"].rows, self.spec.levels, checked.result

        def expected(points: Array, effects: Mapping[int, Array]) -> Array:
            """Given the (points, clusters, terms) effects of some groupings."""
            own = self.scenarios.own
            shifts = np.zeros((len(points), len(self.predictions.rows)))
            for k, each in effects.items():
                shifts[:, self.predictions.spans["own"]] += np.sum(each[:, levels[k].codes[own]] * levels[k].z[own], -1)
            unknown = [k for k in range(len(levels)) if k not in effects]
            return self.predictions.at(checked.names, points, unknown, shifts)["own"]["response"]

        if isinstance(checked, CheckedFit):
            lost = self.spec.groupings[-1].columns[-1]
            if known := [k for k, each in enumerate(self.spec.groupings) if lost not in each.columns]:
                effects = {k: result.random_effects(levels[k].name)["estimate"].to_numpy()[None] for k in known}
                table = predict(rows.assign(**{lost: _UNSEEN}), interval=True)
                theirs, ours = column(table, "estimate"), expected(checked.points[:1], effects)
                unit = np.fmax(column(table, "se"), floor)
                checked.record.compare("predictions", f"predict() for an unseen {lost}", theirs, ours, unit)
        elif result.record.latent:
            draws = result.record.named()
            values = expected(checked.points, {k: draws[f"effect[{level.name}]"] for k, level in enumerate(levels)})
            table = predict(rows.copy(), interval=True)
            checked.compare("predictions", "predict() for known clusters", table, values, floor=floor)
        else:
            checked.record.leave_out("predictions for known clusters", "their effects are not drawn")


def _has_own_zero_interval(checked: CheckedFit) -> bool:
    """A weak inflation's chance takes the ends of its logit's interval, which `parameters.py` checks."""
    first = next(j for j, name in enumerate(checked.names) if name.startswith("zero["))
    return bool(checked.has_own_interval([first])[0])


def _compare_family(
    checked: CheckedFit, what: str, table: pd.DataFrame, values: Array, adjust: str, means: int, level: float
) -> None:
    """One family's adjusted p-values. At the end of an interval, that p-value is 1 − level."""
    slopes, count = checked.slopes(values), len(table)
    df, raw = checked.degrees(slopes), checked.pvalues(slopes, values[0])
    ends = np.array([column(table, "lower"), column(table, "upper")])
    at_ends = np.array([checked.pvalues(slopes, values[0] - end) for end in ends])
    theirs = column(table, "p")
    if np.isnan(raw).any():
        return
    ratio = "t" if "t" in table else "z"
    if "df" in table:
        checked.record.compare("means", f"The df of {what}", table["df"], df, np.where(df < LARGE_DF, df, np.inf))
    ours = values[0] / checked.errors(slopes)
    checked.record.compare("means", f"A {ratio} in {what}", table[ratio], ours, 1 + np.abs(ours) / 10)
    bounded = ~np.isinf(ends).any(axis=0)
    checked.record.compare_p("means", f"At an upper end of {what}, the raw p-value", *at_ends[::-1, bounded])
    if adjust == "tukey" and means > 2:  # scipy takes long over each, and has few digits far in the tail
        j = int(raw.argmax())
        ranges = np.sqrt(2) * stats.t.isf(np.array([raw[j], at_ends[0, j]]) / 2, df[j])
        adjusted, at_end = stats.studentized_range.sf(ranges, means, df[j])
        accurate = np.array([adjusted > 1e-7])
        theirs, ours = theirs[[j]][accurate], np.array([adjusted])[accurate]
        at_ends, ends = np.array([at_end]), ends[0, [j]]
    else:
        ours, at_ends = count * raw, count * at_ends
        if adjust == "holm":
            ours = np.array([max((count - np.sum(raw < own)) * own for own in raw[raw <= each]) for each in raw])
    checked.record.compare_p("means", f"A p-value in {what}", theirs, np.minimum(ours, 1))
    at_ends, alpha = at_ends[~np.isinf(ends)], 1 - level
    what = f"At an end of an interval of {what}, the p-value"
    checked.record.compare("means", what, at_ends, np.full(len(at_ends), alpha), 2 * alpha)
