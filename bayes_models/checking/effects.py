"""`marginal_effects`, `contrast`, `means`, `pairwise` and predictions for new clusters, of a fit or of a posterior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_models.checking.averages import STEPS, Predicted, Predictor, Settings, contrasted, on_scale
from bayes_models.checking.design.columns import key
from bayes_models.checking.part import call_text, offered
from bayes_models.checking.summaries import FitSide, Side, column
from bayes_models.checking.views import View
from mle_reference.arrays import Array
from mle_reference.errors import InputError
from mle_reference.results.fit import Fit
from mle_reference.tables.columns import label

_NO_CHANCE = 1e-9  # of an extra zero, where the inflation is on its boundary


def _floor(side: Side, values: Array, scale: str | None = None) -> float:
    """A difference that is 0 whatever the parameters is measured against a hundredth of its terms' standard errors."""
    return float(np.nanmax(np.ptp(values, axis=0) / (100 * side.span), initial=_NO_CHANCE * (scale == "zero")))


def _risks(table: pd.DataFrame) -> pd.DataFrame:
    """The differences behind numbers needed to treat. An interval that passes through infinity ends at ``opposite``."""
    lower, upper = (1 / table[end].mask(np.isinf(table[end]), table["opposite"]) for end in ("upper", "lower"))
    changed = {"estimate": 1 / table["estimate"], "se": table["se"] / table["estimate"] ** 2}
    return pd.DataFrame({name: table[name] for name in table} | changed | {"lower": lower, "upper": upper})


class Averages:
    """A fit's means and contrasts are asked on every scale, and its effects on each but those made from probabilities.

    A posterior shares that code, and is asked once for each kind of table.
    """

    def __init__(self, view: View, fit: Fit, rng: np.random.Generator) -> None:
        self.view = view
        self.spec = view.spec
        self.settings = Settings(view, rng)
        self.scales: dict[str, list[str]] = {"effects": [], "contrast": [], "means": []}
        if focal := self.settings.focal:
            self.scales["effects"] = offered(lambda scale: fit.marginal_effects(focal[0], scale=scale))
            self.scales["contrast"] = offered(lambda scale: fit.contrast({}, {}, scale=scale))
            self.scales["means"] = offered(lambda scale: fit.means(focal[0], scale=scale))
        self.predictor = Predictor(view, self.settings.tables, {*self.scales["effects"], *self.scales["means"]})
        self.counted = self.spec.ratio_name == "rate ratio"
        self.response = "response" if self.spec.ratings() is None else "probability"

    def compare(self, side: Side) -> Predicted | None:
        """It gives the population's predictions on the grid, if there is one."""
        try:
            population = self.predictor.at(side.names, side.points, range(len(self.spec.levels)))
        except InputError:
            side.record.left_out.append("the effects and means (the graph cannot read the changed rows)")
            return None
        self._clusters(side, population["own"])
        if not self.settings.focal:
            return None
        grid, shown = population["grid"], self.settings.focal[0]
        by = {"by": self.settings.averaged[0]} if self.settings.averaged else {}
        self._effects(side, population, None)
        if ratio := (self.spec.ratio_name or "").replace(" ", "_"):
            self._pairs(side, grid, scale=ratio, against=self.settings.levels(shown)[0], **by)
        if not isinstance(side, FitSide):
            self._contrast(side, population, "difference")
            self._means(side, grid, scale=self.response)
            if not ratio:
                self._pairs(side, grid)
            return grid

        for scale in (each for each in self.scales["effects"] if each not in ("probability", "above", "mean", *STEPS)):
            self._effects(side, population, scale)
        for k, scale in enumerate(self.scales["contrast"]):  # the first of each is the default
            self._contrast(side, population, scale, **{"scale": scale, "level": 0.9} if k else {})
        for k, scale in enumerate(self.scales["means"]):
            if scale != "probability":
                self._means(side, grid, **{"scale": scale} if k else {})
        typical = self.predictor.at(side.names, side.points)["grid"]
        self._means(side, typical, scale=self.response, kind="typical", weights="proportional", level=0.9)
        self._pairs(side, grid, scale=self.response)
        if len(self.settings.levels(shown)) > 2 or not ratio:
            self._pairs(side, grid, adjust="bonferroni", level=0.9, **by)
        return grid

    def _effects(self, side: Side, predicted: Mapping[Any, Predicted], scale: str | None) -> None:
        """On one scale the rows are split by a column."""
        settings = self.settings
        splitting = [name for name in self.settings.crossed if name not in self.settings.held]
        keywords: dict[str, Any] = ({"at": settings.held} if settings.held else {}) | (
            {"scale": scale} if scale else {}
        )
        if scale in ("response", "score"):
            keywords |= {"level": 0.9} | ({"by": splitting[-1]} if splitting else {})
        what = call_text("marginal_effects", settings.focal, **{k: v for k, v in keywords.items() if k != "at"})
        with side.record.attempt(what):
            table = side.result.marginal_effects(settings.focal, **keywords)
            groups = np.ones((1, len(settings.rows)))
            if "by" in keywords:
                shown = table.index.get_level_values(0).unique().map(key).to_numpy(object)
                groups = shown[:, None] == np.array([*map(key, settings.rows[keywords["by"]].tolist())], object)
            shares = groups * settings.weights / (groups @ settings.weights)[:, None]
            labels = table.index.get_level_values("covariate")
            for name in settings.focal:
                first, *others = levels = settings.levels(name)
                changes: dict[str, tuple[Any, Any, Any]] = {
                    f"{name}: {label(value)} vs {label(first)}": ((name, value), (name, first), 1.0) for value in others
                }
                if name not in self.spec.factors and levels == [0, 1] and settings.counts[name] == 2:
                    changes = {name: ((name, others[0]), (name, first), 1.0)}
                elif name in labels and name in settings.steps:
                    changes = {name: ((name, None, 1), (name, None, 0), settings.steps[name][:, None])}
                elif name in labels and name not in self.spec.factors:
                    continue  # a number with two values has a slope, which its contrast covers
                for text, (to, base, step) in changes.items():
                    after, before = (on_scale(predicted[each], scale, self.spec) for each in (to, base))
                    floor = _floor(side, before, scale) / (1 if np.ndim(step) == 0 else 1e4 * np.max(step))
                    values = shares @ ((after - before) / step)
                    totals = shares @ (after + before) if self.counted and scale in (None, "response") else None
                    own, level = table[labels == text], keywords.get("level", 0.95)
                    side.compare_differences(what, own, values, totals, level, floor)

    def _contrast(self, side: Side, predicted: Mapping[Any, Predicted], definition: str, **keywords: Any) -> None:
        """A ratio is averaged over the distinct rows alike, as ``data=``, unless fitted rows have true values."""
        settings = self.settings
        name = self.settings.focal[-1]
        given = definition == "ratio" and not self.view.mismeasured
        second, *_, first = settings.levels(name)
        shares, data = (
            (np.ones(len(settings.rows)), settings.rows[list(settings.counts)]) if given else (settings.weights, None)
        )
        with side.record.attempt(what := call_text("contrast", name, **keywords)):
            table = side.result.contrast(*(settings.setting(name, at) for at in (first, second)), data=data, **keywords)
            one, other = (
                {kind: shares @ own / shares.sum() for kind, own in predicted[name, at].items()}
                for at in (first, second)
            )
            values = contrasted(one, other, definition, self.spec)
            ratio = "ratio" in definition or "odds" in definition
            if definition in STEPS and isinstance(side, FitSide):  # each row has its own, and these are averaged
                own = [on_scale(predicted[name, at], definition, self.spec) for at in (first, second)]
                side.compare_steps("effects", what, table, shares @ (own[0] - own[1]) / shares.sum())
                return
            table = _risks(table) if definition == "nnt" else table
            floor = 1e-6 if ratio else _floor(side, one["response"])
            if definition == "difference" and self.counted:
                side.compare_differences(what, table, values, one["response"] + other["response"], 0.95, floor)
            else:
                side.compare("effects", what, table, values, keywords.get("level", 0.95), floor, 1.0 * ratio)

    def marginal(self, grid: Predicted, cells: Sequence[Sequence[Any]], **keywords: Any) -> Array:
        """(points, cells, outcomes) means, where each cell has its value of any ``by`` and of the shown column."""
        settings = self.settings
        shown = [*filter(None, [keywords.get("by")]), self.settings.focal[0]]
        weights = np.ones(len(settings.grid))
        if keywords.get("weights") == "proportional":
            weights = settings.frequencies([name for name in settings.averaged if name not in shown])
        own = [tuple(map(key, cell)) for cell in settings.grid[shown].itertuples(index=False)]
        shares = np.array([[tuple(map(key, cell)) == each for each in own] for cell in cells]) * weights
        scale = keywords.get("scale") or ("response" if self.spec.ratings() is None else "latent")
        return shares / shares.sum(axis=1, keepdims=True) @ on_scale(grid, scale, self.spec)

    def _means(self, side: Side, grid: Predicted, **keywords: Any) -> None:
        shown, at = self.settings.focal[0], self.settings.at or None
        with side.record.attempt(what := call_text("means", shown, **keywords)):
            table = side.result.means(shown, at=at, **keywords)
            values = self.marginal(grid, [[each] for each in table.index.get_level_values(0).unique()], **keywords)
            if keywords.get("scale") in STEPS and isinstance(side, FitSide):
                side.compare_steps("means", what, table, values)
            elif keywords.get("scale") == "zero" and isinstance(side, FitSide) and _has_own_zero_interval(side):
                side.compare_estimates("means", what, table.filter(["estimate", "se"]), values, _NO_CHANCE)
            else:
                floor = np.fmin(1e-5 * np.abs(values[0]).max(axis=1, keepdims=True), _floor(side, values))
                floor = np.fmax(floor, _NO_CHANCE * (keywords.get("scale") == "zero"))
                side.compare("means", what, table, values, keywords.get("level", 0.95), floor)

    def _pairs(self, side: Side, grid: Predicted, **keywords: Any) -> None:
        shown = self.settings.focal[0]
        level = keywords.get("level", 0.95)
        ratio = keywords.get("scale", "").endswith("_ratio")
        with side.record.attempt(what := call_text("pairwise", shown, **keywords)):
            table = side.result.pairwise(shown, at=self.settings.at or None, **keywords)
            pairs = list(dict.fromkeys(each[: 2 + ("by" in keywords)] for each in table.index))
            how = keywords | ({"scale": "link"} if ratio else {})
            first, second = (self.marginal(grid, [(*pair[:-2], pair[k]) for pair in pairs], **how) for k in (-2, -1))
            values = (first - second) * (self.view.ratio_sign if ratio else 1)
            floor = _floor(side, first, keywords.get("scale"))
            if not isinstance(side, FitSide):
                side.compare("means", what, table, np.exp(values) if ratio else values, level, floor, 1.0 * ratio)
                return
            table = side.logged(table) if ratio else table
            by_shares = self.counted and keywords.get("scale") in (None, "response") and not side.inference.is_simple
            plain = table.drop(columns="df") if by_shares else table  # whose df are the shares'
            if (unit := side.compare_estimates("means", what, plain, values, floor)) is not None:
                adjust = keywords.get("adjust", "holm" if "against" in keywords else "tukey")
                family = [k for k, pair in enumerate(pairs) if pair[:-2] == pairs[-1][:-2]]
                rows = np.arange(len(table)).reshape(len(pairs), -1)[family, -1]
                if np.isfinite(unit[rows]).all():
                    means = len({each for k in family for each in pairs[k][-2:]})
                    table = table.iloc[rows]
                    values = values[:, family, -1]
                    totals = (first + second)[:, family, -1]
                    if by_shares:
                        table = side.as_shares(table, values := values / totals, totals)
                    _compare_family(side, what, table, values, adjust, means, level)

    def main_effect(self, grid: Predicted | None) -> tuple[dict[str, Array], Array | None]:
        """For `parameters.compare_terms`. The shown column must enter as it stands, beside an intercept."""
        spec, settings = self.spec, self.settings
        if grid is None:
            return {}, None
        shown = settings.focal[0]
        whole = set(settings.at) <= set(settings.focal[:1]) - set(settings.crossed)
        unit = np.ones(len(grid["link"]))
        if "log scale" in grid:
            unit = np.exp(grid["log scale"].mean(axis=(1, 2)))
            if not whole or any(shown in d.source.columns for d in spec.designs[1:] if settings.at):
                return {}, None
        designs = {id(b.design): b.design for p in spec.linear_predictors() if p.term_name == "{}" for b in p.blocks}
        design, *others = designs.values()
        terms = {name: own for name, own in design.term_factors.items() if any(shown in f.columns for f in own)}
        plain = all(
            f.columns == (f.name,) or (f.coded and f.columns[0] in spec.factors) for own in terms.values() for f in own
        )
        alone = [name for name, own in terms.items() if len(own) == 1]
        if (
            others
            or not (whole and plain and len(alone) == 1 and "Intercept" in design.term_factors)
            or (design.source.offsets and shown not in settings.crossed)
        ):
            return {}, unit
        means = self.marginal(grid, [[value] for value in settings.levels(shown)], scale="link")
        means = means if terms[alone[0]][0].coded else means[:, :2]
        return {alone[0]: (means[:, 1:] - means[:, :1]).reshape(len(means), -1)}, unit

    def _clusters(self, side: Side, population: Predicted) -> None:
        """Rows of unseen clusters, and of none, have the population's average. A known one has its own effects."""
        spec, own, result = self.spec, self.settings.own, side.result
        rows = self.settings.tables["own"][0]
        keywords = {"x": "true"} if "x" in spec.averaging else {}
        groupings = [each.columns for each in getattr(spec, "groupings", ())]
        labels = list(dict.fromkeys(name for columns in groupings for name in columns))
        floor = 1e-5 * (spec.ratings() is not None)
        span = self.predictor.spans["own"]
        if set(labels) & set(self.settings.counts):
            return  # a covariate can have no new level
        table = result.predict(rows.assign(**dict.fromkeys(labels, "\0unseen")), interval=True, **keywords)
        side.compare(
            "predictions",
            f"predict(){' for unseen clusters' * bool(labels)}",
            table,
            population["response"],
            floor=floor,
        )
        if not labels:
            return
        side.record.require(
            "predictions",
            np.allclose(result.predict(rows.drop(columns=labels), **keywords), table["estimate"], 1e-6, 0, True),
            "Rows without a cluster and rows of a new cluster should have equal predictions, but do not.",
        )
        # For a posterior all clusters are known, and for a fit all but the last grouping's.
        lost = [] if not isinstance(side, FitSide) else [groupings[-1][-1]]
        unknown = [k for k, columns in enumerate(groupings) if set(lost) & set(columns)]
        if len(unknown) == len(groupings):
            return
        if not lost and not result.record.latent:
            side.record.left_out.append("predictions for known clusters (their effects are not drawn)")
            return
        points = side.points[:1] if lost else side.points
        shifts = np.zeros((1 if lost else len(side.points), len(self.predictor.rows)))
        for level in (level for k, level in enumerate(spec.levels) if k not in unknown):
            effects = (
                result.random_effects(level.name)["estimate"].to_numpy()[None]
                if lost
                else result.record.named()[f"effect[{level.name}]"]
            )
            shifts[:, span] += np.sum(effects[:, level.codes[own]] * level.z[own], axis=-1)
        values = self.predictor.at(side.names, points, unknown, shifts)["own"]["response"]
        table = result.predict(rows.assign(**dict.fromkeys(lost, "\0unseen")), interval=True, **keywords)
        if not lost:
            side.compare("predictions", "predict() for known clusters", table, values, floor=floor)
            return
        unit = np.fmax(column(table, "se"), floor)
        side.record.compare(
            "predictions", f"predict() for an unseen {lost[0]}", column(table, "estimate"), values, unit
        )


def _has_own_zero_interval(side: FitSide) -> bool:
    """A weak inflation's chance takes the ends of its logit's interval, which `parameters.py` checks."""
    return (
        side.inference.own_interval(next(j for j, name in enumerate(side.names) if name.startswith("zero[")), 0.95)
        is not None
    )


def _compare_family(
    side: FitSide, what: str, table: pd.DataFrame, values: Array, adjust: str, means: int, level: float
) -> None:
    """One family's adjusted p-values. At the end of an interval, that p-value is 1 − level."""
    slopes, count = side.slopes(values), len(table)
    df, raw = side.inference.degrees(slopes @ side.to_fit), side.pvalues(slopes, values[0])
    ends = np.array([column(table, "lower"), column(table, "upper")])
    at_ends = np.array([side.pvalues(slopes, values[0] - end) for end in ends])
    theirs = column(table, "p")
    if np.isnan(raw).any():
        return
    ratio = "t" if "t" in table else "z"
    if "df" in table:
        side.record.compare("means", f"The df of {what}", table["df"], df, np.where(df < 5_000, df, np.inf))
    ours = values[0] / side.inference.errors(slopes @ side.to_fit)
    side.record.compare("means", f"A {ratio} in {what}", table[ratio], ours, 1 + np.abs(ours) / 10)
    bounded = ~np.isinf(ends).any(axis=0)
    side.record.compare_p("means", f"At an upper end of {what}, the raw p-value", *at_ends[::-1, bounded])
    if adjust == "tukey" and means > 2:  # scipy takes long over each, and has few digits far in the tail
        j = int(raw.argmax())
        ranges = np.sqrt(2) * stats.t.isf(np.array([raw[j], at_ends[0, j]]) / 2, df[j])
        adjusted, at_end = stats.studentized_range.sf(ranges, means, df[j])
        theirs = theirs[[j]][adjusted > 1e-7]
        ours = np.array([adjusted])[adjusted > 1e-7]
        at_ends = np.array([at_end])
        ends = ends[0, [j]]
    else:
        ours, at_ends = count * raw, count * at_ends
        if adjust == "holm":
            ours = np.array([max((count - np.sum(raw < own)) * own for own in raw[raw <= each]) for each in raw])
    side.record.compare_p("means", f"A p-value in {what}", theirs, np.minimum(ours, 1))
    finite = ~np.isinf(ends)
    side.record.compare(
        "means",
        f"At an end of an interval of {what}, the p-value",
        at_ends[finite],
        1 - level + 0 * at_ends[finite],
        2 * (1 - level),
    )
