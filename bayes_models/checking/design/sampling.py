"""The weights, the groupings and a survey's design."""

import numpy as np
import pandas as pd

from bayes_models.checking.design.columns import key, numeric, ordered_levels
from bayes_models.checking.design.table import PART, Found, UserTable, clusters_of, named, plain_name
from mle_reference.arrays import Array


def weights(table: UserTable) -> Found:
    """Sampling weights are compared whatever their scale, but for those within a cluster of a survey."""
    spec, rows, options, theirs = table.spec, table.rows, table.options, table.inputs.others
    if "weight" not in theirs:
        return
    ones, kind = np.ones(len(rows)), options.get("weight_type", "auto")

    def read(*keywords: str) -> tuple[Array, bool]:
        """The product of their columns, and whether those are sampling weights."""
        each = [numeric(rows[name]) for name in named(options, *keywords)]
        fractions = kind == "auto" and any((own % 1).any() for own in each)
        return np.prod([ones, *each], axis=0), bool(each) and (kind == "sampling" or fractions)

    def scaled(name: str, values: Array, free: bool) -> tuple[str, Array]:
        return name, values * np.sum(theirs[name]) / values.sum() if free else values

    by_row, rows_sampled = read("weights")
    by_cluster, sampled = read("group_weights")
    repeats = (ones if rows_sampled else by_row) * (ones if sampled else by_cluster)
    table.same("number of rows", spec.nobs, repeats.sum())
    whole = by_row * by_cluster * read("sampling_weights")[0]
    table.same("weight in an average", spec.row_weights / spec.row_weights.mean(), whole / whole.mean())
    survey = bool(named(options, "sampling_weights", "strata", "population"))
    if survey and spec.levels:
        yield from _stage_weights(table)
    elif "cluster's weight" in theirs:
        yield scaled("weight", by_row * read("scale_weights", "sampling_weights")[0], survey or rows_sampled)
        yield scaled("cluster's weight", by_cluster, sampled)
    else:
        sampled |= rows_sampled
        yield scaled("weight", whole, survey or sampled)
    yield "sampled", survey or sampled


def _stage_weights(table: UserTable) -> Found:
    """The rows' and then each grouping's, from the inside out. A lone weight may be the outermost clusters'."""
    rows = table.rows
    names = np.atleast_1d(table.spec.options.get("sampling_weights")).tolist()
    clusters = [np.arange(len(rows)), *(clusters_of(rows, each.written) for each in reversed(table.spec.groupings))]
    stages = [np.ones(len(rows)) if name is None else numeric(rows[name]) for name in names]
    stages += [np.ones(len(rows))] * (len(clusters) - len(stages))
    if len(names) == 1 and (pd.Series(stages[0]).groupby(clusters[-1]).nunique() == 1).all():
        stages.reverse()
    labels = ("weight", "inner cluster's weight")
    for name, weights, own, around in zip(labels, stages, clusters, clusters[1:], strict=False):
        once = 1 / np.bincount(own)[own]
        size, total, squares = (np.bincount(around, once * weights**power)[around] for power in range(3))
        factor = {"size": size / total, "effective": total / squares, "none": 1}[table.options.get("rescale", "size")]
        if name in table.inputs.others or np.ptp(weights * factor) > 1e-9:
            yield name, weights * factor
    yield "cluster's weight", stages[-1] * np.mean(table.inputs.others["cluster's weight"]) / stages[-1].mean()


def groupings(table: UserTable) -> Found:
    rows, options = table.rows, table.options
    terms = [term for each in table.formulas for term in each.random]
    for term in terms:
        places = [k for k, each in enumerate(table.spec.groupings) if set(each.written) == set(term.groups)]
        table.record.require(PART, places, "The model has lost a random term of its formula.")
        for level in (table.spec.levels[k] for k in places):
            yield f"clusters of {level.name}", clusters_of(rows, term.groups)
            labels = level.labels.get_level_values(term.groups[-1])[level.codes[table.at]]
            labelled = list(map(key, labels)) == list(map(key, rows[term.groups[-1]].iloc[table.at]))
            table.record.require(PART, labelled, f"The labels of {level.name} are not those of the table.")
            names = {plain_name(name): name for name in level.names}
            for name, column in table.matrix(term.terms.code).items():
                if name in names or not any(name in map(plain_name, design.aliased) for design in table.spec.designs):
                    yield f"{names.get(name, name)}|{level.name}", column
    if "working clusters" in table.inputs.others:
        yield "working clusters", clusters_of(rows, table.units if table.spec.survey else named(options, "groups"))
    if options.get("groups") or "working clusters" in table.inputs.others:
        yield "clusters of groups=", clusters_of(rows, table.units)
    if options.get("time"):
        yield "time", pd.Index(ordered_levels(rows[options["time"]])).get_indexer(rows[options["time"]])


def survey(table: UserTable) -> Found:
    """The design is that of the whole table, with the rows that are not used."""
    options, kept = table.options, table.spec.selection.kept
    if not named(options, "sampling_weights", "strata", "population"):
        return
    source = table.spec.source.replace(r"^\s*$", np.nan, regex=True)
    strata = named(options, "strata")
    stratum = clusters_of(source, strata) if strata else np.zeros(len(source), int)
    units = pd.Series(clusters_of(source, table.units)).replace(-1, np.nan)
    sampled = units.groupby(stratum).transform("nunique").to_numpy()[kept]
    yield "clusters of strata=", stratum[kept]
    yield "units in the stratum", sampled
    yield "sampling fraction", sampled / numeric(table.rows[options["population"]]) if "population" in options else 0


def replicate_weights(table: UserTable) -> Found:
    """As factors on each unit's weight, which is the overall one or the outermost, whichever they follow."""
    rows, options = table.rows, table.options
    if not (names := named(options, "replicate_weights")):
        return
    given = pd.DataFrame({name: numeric(rows[name]) for name in names})
    units = clusters_of(rows, table.units)
    stages = [np.ones(len(rows)), *(numeric(rows[name]) for name in named(options, "sampling_weights"))]
    base = min(np.prod(stages, axis=0), stages[-1], key=lambda own: np.std(np.log(given.mean(axis=1) / own)))
    factors = given.groupby(units).sum().to_numpy() / np.bincount(units, base)[:, None]
    yield "replicate weight", factors[units]
    count = len(names)
    # Fay's factors are 1 ± a step. Where later adjustments have blurred that, it is a multiple of 0.05.
    step = np.median(np.abs(factors - 1)[np.ptp(factors, axis=1) > 1e-6])
    step = step if np.ptp(np.quantile(np.abs(factors - 1), [0.25, 0.75])) < 1e-6 else round(20 * step) / 20
    scales = {"brr": 1 / count, "fay": 1 / (count * step**2 or np.nan), "bootstrap": 1 / (count - 1)}
    scales |= {"jackknife": (count - 1) / count, "paired-jackknife": 1, "successive-difference": 4 / count}
    stated = options["replicate_scale"]
    yield "scale of a replicate", np.ones(count) * (scales[stated] if isinstance(stated, str) else stated)
