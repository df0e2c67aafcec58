"""The arrays that both engines read, built again from the user's table by the model's formula and keywords."""

import ast
import re
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayes_models.checking.columns import Columns, key, numeric, ordered_levels
from bayes_models.checking.part import Part, Record
from bayes_models.checking.views import Inputs, View
from bayes_models.graphs.base import IncomparableError, some
from mle_reference.arrays import Array
from mle_reference.contract.spec import Spec
from mle_reference.formulas.design import Design
from mle_reference.formulas.parse import parse_formula, parse_terms
from mle_reference.formulas.syntax import expression
from mle_reference.tables.columns import is_text

PART = "design"
_ROWS = 200  # whose columns are compared, beside one for each level of a factor
_MOST_GAP = 1e-6  # as a share of an array's range

Found = Iterator[tuple[str, Any]]  # arrays under the names that a `View` gives them


def compare_design(view: View, record: Record, rng: np.random.Generator) -> None:
    spec, inputs = view.spec, view.inputs()
    kept = _rows_used(spec, inputs)
    same = np.array_equal(kept, spec.selection.kept) and kept.sum() == len(spec.data)
    record.require(PART, same, f"The model uses {len(spec.data):,} rows, but the check selects another {kept.sum():,}.")
    if same:
        SecondRoute(spec, inputs, spec.source[kept].reset_index(drop=True), record, rng).compare()


def _rows_used(spec: Spec, inputs: Inputs) -> Array:
    """Those that have every column, some count or reading where there are several, and a weight above 0."""
    table, options = spec.source, spec.options
    present = table.notna()
    for name in (name for name in table if is_text(table[name])):
        present[name] &= ~table[name].isin([value for value in table[name].unique() if not str(value).strip()])
    either = [*options.get("replicates", {}).values(), *[list(spec.outcomes)] * ("seen" in inputs.others)]
    optional = [*(name for names in either for name in names), *options.get("validation", {}).values()]
    kept = present.drop(columns=optional).all(axis=1).to_numpy()
    for names in either:
        kept = kept & present[names].any(axis=1).to_numpy()
    for name in _named(options, "weights", "group_weights", "sampling_weights"):
        kept = kept & (numeric(table[name]) > 0)
    if "ceiling" in inputs.others:  # censoring before the first event says nothing
        codes, censored = _categories(spec, table[kept])[:2]
        kept = np.isin(np.arange(len(table)), np.flatnonzero(kept)[(codes > 0) | ~censored])
    return kept


def _named(options: Any, *keywords: str) -> list[str]:
    """The columns that some keywords name."""
    return [name for word in keywords for name in np.atleast_1d(options.get(word)).tolist() if name is not None]


def _categories(spec: Spec, rows: pd.DataFrame) -> tuple[Array, Array, list[Any]]:
    """Each rating's code, which for a censored row is the lowest that it may have; those rows; and the categories."""
    column, options = rows[spec.outcomes[0]], spec.options
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    declared = options["levels"] or (column.cat.categories if ordered else sorted(column.unique(), key=key))
    codes, seen = pd.factorize(column)
    places = pd.Index(map(key, declared), object).get_indexer(pd.Index(map(key, seen), object))[codes]
    censored = numeric(rows[options["censored"]]) == 1 if "censored" in options else np.zeros(len(rows), bool)
    used = np.arange(len(declared)) if "thresholds" in options else np.unique(places[~censored])
    return np.searchsorted(used, places + censored), censored, [declared[j] for j in used]


def _clusters(rows: pd.DataFrame, columns: Sequence[str]) -> Array:
    if not columns:
        return np.arange(len(rows))
    return rows.groupby(list(dict.fromkeys(columns)), observed=True, sort=False).ngroup().fillna(-1).to_numpy(int)


def _plain(name: str) -> str:
    """The level 3.0 may be named 3."""
    return re.sub(r"\.0\]", "]", name)


class SecondRoute:
    """``rows`` are those in use."""

    def __init__(
        self, spec: Spec, inputs: Inputs, rows: pd.DataFrame, record: Record, rng: np.random.Generator
    ) -> None:
        self.spec: Any = spec  # of any family, with that family's own arrays
        self.options, self.inputs, self.rows, self.record = spec.options, inputs, rows, record
        firsts = [np.flatnonzero(~rows[name].duplicated())[:_ROWS] for name in spec.factors]
        self.at = np.unique(np.concatenate([some(len(rows), _ROWS, rng), *firsts]))
        self.expected = dict(self._replicates())  # which also gives the rows their mean readings
        self.columns, self.built = Columns(rows, self.options.get("reference")), dict[str, Array]()
        texts = [spec.formula] if isinstance(spec.formula, str) else spec.formula
        self.formulas = [parse_formula(text, rows.columns, random=True, pair=True) for text in texts]

    def compare(self) -> None:
        self._predictors()
        for find in (
            self._response,
            self._weights,
            self._groupings,
            self._survey,
            self._replicate_weights,
            self._errors,
            self._true_values,
        ):
            with self.record.attempt(f"the design's {find.__name__[1:].replace('_', ' ')}"):
                self.expected |= dict(find())
        for name, values in self.inputs.others.items():
            if name not in self.expected:
                self.record.left_out.append(f"the design's {name} (it has no second route)")
            elif "clusters" in name:
                pairs = pd.DataFrame({"theirs": values, "ours": self.expected[name]}).drop_duplicates()
                alike = pairs["theirs"].is_unique and pairs["ours"].is_unique
                self.record.require(PART, alike, f"The {name} are not those of the table.")
            else:
                self._same(name, values, self.expected[name])
        for name in self.expected.keys() - self.inputs.others.keys():
            self.record.require(PART, False, f"The model has lost the {name}.")

    def _same(self, name: str, theirs: Any, ours: Any) -> None:
        """The message holds no value, as it may be sent on."""
        theirs, ours = np.asarray(theirs, float), np.asarray(ours, float)
        theirs = theirs[self.at] if ours.ndim and len(theirs) > len(ours) else theirs
        ours = ours.reshape(theirs.shape) if ours.size == theirs.size else ours
        unit = np.ptp(ours) + 1e-6 * np.abs(ours).max() if np.isfinite(ours).all() else 1.0
        gap = np.max(np.where(theirs == ours, 0, np.abs(theirs - ours) / unit))
        worst = f"The {name} is not what the table gives: it is off by up to {gap:.2g} of its range."
        self.record.made[PART].append(Part(np.nan_to_num(gap, nan=np.inf), _MOST_GAP, worst))

    def _matrix(self, code: str, design: Design | None = None) -> dict[str, Array]:
        def splines(name: str) -> Array:
            if design is None:
                raise IncomparableError("it has no second route")
            return design.factor_values(self.rows)[name]

        return {_plain(name): column for name, column in self.columns.matrix(code, self.at, splines).items()}

    def _predictors(self) -> None:
        """Each coefficient has its own column, and a column without one is aliased. No offset is lost."""
        spec, record, ratings = self.spec, self.record, self.spec.ratings() is not None
        offsets, built = [], dict[str, dict[str, Array]]()
        for predictor in spec.linear_predictors():
            with record.attempt(f"the columns of {predictor.blocks[0].design.names[-1:]}"):
                every, used = dict[str, Array](), [np.ones(len(self.at))] * ratings
                for block in predictor.blocks:
                    design, code = block.design, block.design.source.code + " + 1" * ratings
                    offsets.append(sum(self.columns.number(expression(own).tree) for own in design.source.offsets))
                    every |= built.get(code) or built.setdefault(code, self._matrix(code, design))
                    for j, at in zip(
                        range(len(design.names)) if block.columns is None else block.columns, block.at, strict=True
                    ):
                        name, column = spec.param_names[at], design.names[j]
                        record.require(PART, column in name and _plain(column) in every, f"The formula has no {name}.")
                        used.append(every.get(_plain(column), np.zeros(len(self.at))))
                        self._same(f"column of {name}", self.inputs.columns[name], used[-1])
                self.built |= every
                rows = slice(None) if predictor.rows is None else predictor.rows[self.at]
                span = np.column_stack([np.zeros(len(self.at)), *used])[rows]
                span, ours = (
                    each / (np.abs(each).max(axis=0, initial=0) + 1e-300)
                    for each in (span, np.array([*every.values()]).reshape(-1, len(self.at)).T[rows])
                )
                lost = np.abs(ours - span @ np.linalg.lstsq(span, ours)[0]).max(axis=0, initial=0) > 1e-4
                record.require(PART, not lost.any(), f"The model has lost the column {np.array([*every])[lost][:1]}.")
        stated = {block.design.source for predictor in spec.linear_predictors() for block in predictor.blocks}
        written = re.search(r"\boffset\s*\(", re.sub(r"`.*?`|\".*?\"|'.*?'", "", spec.formula_text))
        whole = all(each.terms in stated for each in self.formulas) and (not written or any(t.offsets for t in stated))
        record.require(PART, whole, "The model has lost a term or an offset of its formula.")
        ours, theirs = (
            [*{np.asarray(own).tobytes(): own for own in side if np.any(own)}.values()]
            for side in (offsets, self.inputs.offsets)
        )
        record.require(PART, len(ours) == len(theirs), "The model's offsets are not those of its formula.")
        for one, other in zip(theirs, ours, strict=False):
            self._same("offset", one, other)

    def _response(self) -> Found:
        spec, rows = self.spec, self.rows
        if (ratings := spec.ratings()) is not None:
            codes, censored, categories = _categories(spec, rows)
            labelled = list(map(key, ratings.response.levels[: len(categories)])) == list(map(key, categories))
            self.record.require(PART, labelled, "The categories of the response are not those of the table, in order.")
            yield "response", codes
            if "censored" in self.options:
                yield "ceiling", np.where(censored, codes, max(codes.max(), len(categories) - 1))
            return
        plain = Columns(
            pd.DataFrame({name: numeric(rows[name]) for each in self.formulas for name in each.response_columns})
        )
        trees = [expression(code).tree for each in self.formulas for code in each.responses]
        if "trials" in self.inputs.others:
            yield from zip(("response", "trials"), self._successes(trees[0], plain), strict=True)
            return
        values = np.column_stack([plain.number(tree) for tree in trees])
        yield "response", np.nan_to_num(values)
        if "censored" in self.options:  # a mark is about the column, which a transform may turn over
            column = numeric(rows[spec.outcomes[0]])
            above = Columns(rows.assign(**{spec.outcomes[0]: column + 1e-7 * np.abs(column) + 1e-300}))
            turned = above.number(trees[0]) < values[:, 0]
            yield "side", numeric(rows[self.options["censored"]]) * np.where(turned, -1, 1)
        if values.shape[1] > 1:
            yield "seen", ~np.isnan(values)

    def _successes(self, tree: ast.expr, plain: Columns) -> tuple[Array, Array | float]:
        """With the trials, from cbind(k, n - k), k / n, a proportion, or a yes or a no."""
        match tree:
            case ast.Call(args=[yes, no]):
                return plain.number(yes), plain.number(yes) + plain.number(no)
            case ast.BinOp(left=yes, right=trials):
                return plain.number(yes), plain.number(trials)
        if (stated := self.options["trials"]) is not None:
            total = numeric(self.rows[stated]) if isinstance(stated, str) else stated
            return np.rint(plain.number(tree) * total), total
        codes, seen = pd.factorize(self.rows[self.spec.outcomes[0]])
        words = [key(value) if isinstance(key(value), float) else str(value).strip().lower() for value in seen]
        yes_words = [word for word in words if word in ("yes", "y", "true", "success", "present")]
        highest = (self.options["levels"] or ordered_levels(self.rows[self.spec.outcomes[0]]))[-1]
        success = (
            words.index(yes_words[0])
            if yes_words and not self.options["levels"]
            else list(map(key, seen)).index(key(highest))
        )
        return codes == success, 1.0

    def _weights(self) -> Found:
        """Sampling weights are compared whatever their scale, but for those within a cluster of a survey."""
        spec, rows, options, theirs = self.spec, self.rows, self.options, self.inputs.others
        if "weight" not in theirs:
            return
        ones, kind = np.ones(len(rows)), options.get("weight_type", "auto")

        def read(*keywords: str) -> tuple[Array, bool]:
            each = [numeric(rows[name]) for name in _named(options, *keywords)]
            fractions = kind == "auto" and any((own % 1).any() for own in each)
            return np.prod([ones, *each], axis=0), bool(each) and (kind == "sampling" or fractions)

        def scaled(name: str, values: Array, free: bool) -> tuple[str, Array]:
            return name, values * np.sum(theirs[name]) / values.sum() if free else values

        (by_row, rows_sampled), (by_cluster, sampled) = read("weights"), read("group_weights")
        repeats = (ones if rows_sampled else by_row) * (ones if sampled else by_cluster)
        self._same("number of rows", spec.nobs, repeats.sum())
        whole = by_row * by_cluster * read("sampling_weights")[0]
        self._same("weight in an average", spec.row_weights / spec.row_weights.mean(), whole / whole.mean())
        survey = bool(_named(options, "sampling_weights", "strata", "population"))
        if survey and spec.levels:
            yield from self._stage_weights()
        elif "cluster's weight" in theirs:
            yield scaled("weight", by_row * read("scale_weights", "sampling_weights")[0], survey or rows_sampled)
            yield scaled("cluster's weight", by_cluster, sampled)
        else:
            sampled |= rows_sampled
            yield scaled("weight", whole, survey or sampled)
        yield "sampled", survey or sampled

    def _stage_weights(self) -> Found:
        """The rows' and then each grouping's, from the inside out. A lone weight may be the outermost clusters'."""
        rows, names = self.rows, np.atleast_1d(self.spec.options.get("sampling_weights")).tolist()
        clusters = [np.arange(len(rows)), *(_clusters(rows, each.written) for each in reversed(self.spec.groupings))]
        stages = [np.ones(len(rows)) if name is None else numeric(rows[name]) for name in names]
        stages += [np.ones(len(rows))] * (len(clusters) - len(stages))
        if len(names) == 1 and (pd.Series(stages[0]).groupby(clusters[-1]).nunique() == 1).all():
            stages.reverse()
        for name, weights, own, around in zip(
            ("weight", "inner cluster's weight"), stages, clusters, clusters[1:], strict=False
        ):
            once = 1 / np.bincount(own)[own]
            size, total, squares = (np.bincount(around, once * weights**power)[around] for power in range(3))
            factor = {"size": size / total, "effective": total / squares, "none": 1}[
                self.options.get("rescale", "size")
            ]
            if name in self.inputs.others or np.ptp(weights * factor) > 1e-9:
                yield name, weights * factor
        yield "cluster's weight", stages[-1] * np.mean(self.inputs.others["cluster's weight"]) / stages[-1].mean()

    def _groupings(self) -> Found:
        rows, options, terms = self.rows, self.options, [term for each in self.formulas for term in each.random]
        for term in terms:
            places = [k for k, each in enumerate(self.spec.groupings) if set(each.written) == set(term.groups)]
            self.record.require(PART, places, "The model has lost a random term of its formula.")
            for level in (self.spec.levels[k] for k in places):
                yield f"clusters of {level.name}", _clusters(rows, term.groups)
                labels = level.labels.get_level_values(term.groups[-1])[level.codes[self.at]]
                labelled = list(map(key, labels)) == list(map(key, rows[term.groups[-1]].iloc[self.at]))
                self.record.require(PART, labelled, f"The labels of {level.name} are not those of the table.")
                names = {_plain(name): name for name in level.names}
                for name, column in self._matrix(term.terms.code).items():
                    if name in names or not any(name in map(_plain, design.aliased) for design in self.spec.designs):
                        yield f"{names.get(name, name)}|{level.name}", column
        if "working clusters" in self.inputs.others:
            yield "working clusters", _clusters(rows, self._units if self.spec.survey else _named(options, "groups"))
        if options.get("groups") or "working clusters" in self.inputs.others:
            yield "clusters of groups=", _clusters(rows, self._units)
        if options.get("time"):
            yield "time", pd.Index(ordered_levels(rows[options["time"]])).get_indexer(rows[options["time"]])

    @property
    def _units(self) -> list[str]:
        """The columns that label the independent units, or none where those are the rows."""
        groups = _named(self.options, "groups")
        if groups:
            return [
                *_named(self.options, "strata"),
                *groups[: groups.index(self.options.get("errors_by", groups[-1])) + 1],
            ]
        return list(self.spec.groupings[0].written) if self.spec.levels else []

    def _survey(self) -> Found:
        """The design is that of the whole table, with the rows that are not used."""
        options, kept = self.options, self.spec.selection.kept
        if not _named(options, "sampling_weights", "strata", "population"):
            return
        table, strata = self.spec.source.replace(r"^\s*$", np.nan, regex=True), _named(options, "strata")
        stratum = _clusters(table, strata) if strata else np.zeros(len(table), int)
        units = pd.Series(_clusters(table, self._units)).replace(-1, np.nan)
        sampled = units.groupby(stratum).transform("nunique").to_numpy()[kept]
        yield from {"clusters of strata=": stratum[kept], "units in the stratum": sampled}.items()
        yield "sampling fraction", sampled / numeric(self.rows[options["population"]]) if "population" in options else 0

    def _replicate_weights(self) -> Found:
        """As factors on each unit's weight, which is the overall one or the outermost, whichever they follow."""
        rows, options = self.rows, self.options
        if not (names := _named(options, "replicate_weights")):
            return
        given, units = pd.DataFrame({name: numeric(rows[name]) for name in names}), _clusters(rows, self._units)
        stages = [np.ones(len(rows)), *(numeric(rows[name]) for name in _named(options, "sampling_weights"))]
        base = min(np.prod(stages, axis=0), stages[-1], key=lambda own: np.std(np.log(given.mean(axis=1) / own)))
        factors = given.groupby(units).sum().to_numpy() / np.bincount(units, base)[:, None]
        yield "replicate weight", factors[units]
        count, step = len(names), np.median(np.abs(factors - 1)[np.ptp(factors, axis=1) > 1e-6])
        step = step if np.ptp(np.quantile(np.abs(factors - 1), [0.25, 0.75])) < 1e-6 else round(20 * step) / 20
        scales = {"brr": 1 / count, "fay": 1 / (count * step**2 or np.nan), "bootstrap": 1 / (count - 1)}
        scales |= {"jackknife": (count - 1) / count, "paired-jackknife": 1, "successive-difference": 4 / count}
        stated = options["replicate_scale"]
        yield "scale of a replicate", np.ones(count) * (scales[stated] if isinstance(stated, str) else stated)

    def _replicates(self) -> Found:
        """With shifts, each later reading loses its effect in the analysis of variance by row and reading."""
        for name, columns in self.options.get("replicates", {}).items():
            readings = pd.DataFrame({column: numeric(self.rows[column]) for column in columns})
            if self.options.get("replicate_shift"):
                once = ~pd.Series(self.inputs.others.get("clusters of the true values", readings.index)).duplicated()
                present = readings.notna().to_numpy()
                row, reading = np.nonzero(present & once.to_numpy()[:, None])
                within = np.eye(len(columns))[reading] - (present / present.sum(axis=1, keepdims=True))[row]
                root = np.sqrt(self._weights_of_readings(shared=not once.all())[row])
                effects = np.linalg.lstsq(root[:, None] * within[:, 1:], root * readings.to_numpy()[row, reading])[0]
                readings -= np.append(0, effects)
            self.rows[name] = readings.mean(axis=1)
            yield f"readings of {name}", readings.count(axis=1)
            yield f"squares of {name}", readings.var(axis=1, ddof=0) * readings.count(axis=1)

    def _weights_of_readings(self, *, shared: bool) -> Array:
        """A cluster's readings count as the cluster does, whatever the weights of its rows."""
        if not shared:
            return self.spec.row_weights
        each = [numeric(self.rows[name]) for name in _named(self.options, "group_weights")]
        return np.prod([np.ones(len(self.rows)), *each], axis=0)

    def _errors(self) -> Found:
        """Each way of stating an error, for the response and the mismeasured covariates."""
        options, rows, theirs, response = self.options, self.rows, self.inputs.others, self.spec.responses[0]
        ways = ("error_var", "error_sd", "error_cov", "reliability", "variance_ratio", "replicates", "instruments")
        names = list(
            dict.fromkeys([response, *(name for way in (*ways, "validation") for name in options.get(way, ()))])
        )
        sd = {
            name: numeric(rows[options["error_sd"][name]]) if name in options.get("error_sd", ()) else 0.0
            for name in names
        }
        correlation = numeric(rows[options["error_cor"]]) if "error_cor" in options else 0.0
        found = {f"stated variance of {name}": sd[name] ** 2 for name in names}
        found["stated covariance"] = correlation * sd[response] * sum(sd[name] for name in names[1:])
        for (way, unstated), name in product(
            {"error_var": 0.0, "reliability": 1.0, "variance_ratio": np.inf}.items(), names
        ):
            found[f"{way} of {name}"] = options.get(way, {}).get(name, unstated)
        for a, b in product(names, names):
            known = options.get("error_cov", {}).get(a, {}).get(b, found[f"error_var of {a}"] * (a == b))
            found[f"error_cov of {a} and {b}"] = known
            found[f"error of {a} and {b}"] = known + sd[a] * sd[b] * (1.0 if a == b else correlation)
        yield from ((name, value) for name, value in found.items() if name in theirs)
        read = any(name.startswith(("stated variance of", "error of")) for name in theirs)
        self.record.require(PART, read or "error_sd" not in options, "The model has lost the errors of error_sd=.")
        if instruments := [name for own in options.get("instruments", {}).values() for name in own]:
            self.built |= self._matrix(parse_terms(instruments, instruments).code)
        weights = None
        if self.spec.variant == "mismeasured":
            further = self.spec.coding.population.instruments
            self.built |= self._matrix(further.source.code, further) if further else {}
            weights = self.spec.arrays.sharing.weights
        for name in (name for name in theirs if name.startswith("centred column of ")):
            if (column := self.built.get(_plain(name.removeprefix("centred column of ")))) is not None:
                # Only some rows are built, so the centre is taken from the model, whose column must have a mean of 0.
                yield name, column + np.mean(theirs[name][self.at] - column) - np.average(theirs[name], weights=weights)

    def _true_values(self) -> Found:
        """Which rows share theirs, those that are known, and how the design moves with them."""
        spec, rows = self.spec, self.rows
        if spec.variant != "mismeasured":
            return
        names, design, owner = list(spec.arrays.columns), spec.location.design, np.arange(len(rows))
        repeats = numeric(rows[spec.weight_columns[0]]) if spec.weight_columns[0] else np.ones(len(rows))
        stated = [_clusters(rows, self._units)] if _named(self.options, "groups") else []
        widening = sorted((_clusters(rows, each.columns) for each in spec.groupings), key=np.max, reverse=True)
        for codes in [*(codes for codes in stated if codes.max() + 1 < len(rows)), *widening]:
            if np.bincount(codes, repeats).max() >= 2 and (rows[names].groupby(codes).nunique() == 1).all(axis=None):
                owner = codes
        yield "clusters of the true values", owner
        for name, column in self.options.get("validation", {}).items():
            yield f"true value of {name}", pd.Series(numeric(rows[column])).groupby(owner).transform("first").fillna(0)
        code, location = design.source.code + " + 1" * (spec.ratings() is not None), spec.location
        columns = np.array(design.names)[slice(None) if location.columns is None else location.columns]
        here = self._matrix(code, design)
        for name in names:  # each row takes its neighbour's reading, which changes no centre or scale
            moved = Columns(rows.assign(**{name: np.roll(numeric(rows[name]), 1)}), self.options.get("reference"))
            there = moved.matrix(code, self.at, lambda each: design.factor_values(rows)[each])
            there = {_plain(column): values for column, values in there.items()}
            for column, at in zip(map(_plain, columns), location.at, strict=True):
                label = f"step by {name} in the column of {spec.param_names[at]}"
                if (step := there[column] - here[column]).any() or label in self.inputs.others:
                    yield label, step
