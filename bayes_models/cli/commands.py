"""What each command does. Each takes the parsed arguments and returns the exit status."""

import shlex
import sys
from collections.abc import Mapping
from importlib.resources import as_file, files
from typing import Any

import pandas as pd

import bayes_models as bm
import mle_reference as mle
from bayes_models.cli import options as o
from bayes_models.cli import tables
from bayes_models.cli.loading import Job
from bayes_models.cli.options import Given
from bayes_models.cli.output import deliver, fit_record, model_facts
from mle_reference.errors import InputError, choose
from mle_reference.progress import stage, watched
from mle_reference.results.fit import Fit
from mle_reference.results.influence import MAX_FITS, deletion_units
from mle_reference.results.noted import notes_of, with_notes
from mle_reference.results.summary import Section, Summary

_FITTING = "Fitting by the reference engine (a new kind of model first compiles its kernels)"


def demo(given: Given) -> int:
    choose("family", given["family"], list(o.FAMILIES))
    name, formula, options = o.FAMILIES[given["family"]].demo
    words = [word for key, value in options.items() for word in (f"--{key.replace('_', '-')}", "".join(value))]
    typed = shlex.join(["bayes-models", "check", given["family"], f"{name}.csv", formula, *words])
    print(f"{mle.datasets.credit(name)}\n$ {typed}\n", file=sys.stderr if given["json"] else sys.stdout, flush=True)
    seed = 1 if given["seed"] is None else given["seed"]
    with as_file(files("mle_reference.datasets") / f"{name}.csv") as path:
        return check({**given, **options, "file": str(path), "formula": formula, "seed": seed})


def fit(given: Given) -> int:
    if given.get("analysis") and given["json"]:
        raise InputError("--analysis is text for reading, so it does not go with --json.")
    _check_confidence(given)
    tables.check_asked(given)
    with stage(_FITTING, shown=True) if sys.stderr.isatty() else watched(_FITTING):
        job = Job(given)
        result = _saved_fit(given, job)
    limits, extra, shown = _intervals(given, result)
    further = tables.asked_tables(given, job.table, result)
    summaries = [result.summary(), *shown]
    if given.get("analysis") and result.estimate.at_supremum:
        if not hasattr(result, "analysis"):
            raise InputError("--analysis is for the closed-form line. This model's summary has all that it would show.")
        analysis = result.analysis()
        summaries.append(analysis.summary() if hasattr(analysis, "summary") else analysis)
    table = result.table()
    if limits is not None:
        table[["lower", "upper"]] = limits.reindex(table.index)
        table = with_notes(table, notes_of(limits))
    record = fit_record(result) | extra | tables.records(further, "fit")
    main = result if given.get("style") == "paper" and limits is None else table
    deliver(given, _last_table(main, further), record, *summaries, *tables.summaries(further))
    return int(not result.converged)


def check(given: Given) -> int:
    keywords = o.keywords(o.CHECK, given)
    if given.get("save_posterior") and keywords.get("draws") == 0:
        raise InputError("--draws 0 makes no posterior for --save-posterior to save.")
    _check_confidence(given)
    tables.check_asked(given)
    progress = keywords.get("progress", True)
    job = Job(given)
    with stage(_FITTING, progress):
        reference = _saved_fit(given, job)
        _, extra, shown = _intervals(given, reference)
        further = tables.asked_tables(given, job.table, reference)  # a wrong request shows before any sampling
    with stage("Loading PyMC", progress):
        crosscheck = bm.crosscheck
    result = crosscheck(job.model, reference, **keywords)
    if given.get("save_posterior"):
        if result.posterior is None:
            print("Warning: No posterior was drawn, so none is saved.", file=sys.stderr)
        else:
            result.posterior.save(given["save_posterior"], labels=bool(given.get("keep_labels")))
    if given["report"]:
        result.report(given["report"], labels=bool(given.get("keep_labels")))
    if result.posterior is not None:
        further |= tables.asked_tables({**given, "influence": None}, job.table, reference, result.posterior)
    notes = list(dict.fromkeys([*reference.notes, *result.notes]))
    record = {**fit_record(reference), **extra, **result.to_dict(), "notes": notes, **tables.records(further, "check")}
    after = tables.summaries(further, result.posterior is not None)
    deliver(given, _last_table(result, further), record, *shown, result.summary(), *after)
    return int(result.verdict != "agree")


def bootstrap(given: Given) -> int:
    from mle_reference.resampling.result import INTERVALS  # with joblib, which the other commands need not load

    keywords = o.keywords((o.RESAMPLE, *o.RUNS), given)
    shown = o.keywords((o.INTERVAL, o.LEVEL), given)
    choose("bootstrap interval", shown.get("method", INTERVALS[0]), INTERVALS)
    _check_confidence(given)
    if given["null"] and shown:
        raise InputError("--null gives a test and no intervals, so it does not go with --interval or --confidence.")
    job = Job(given)
    reference = job.fit()
    if null := given["null"]:
        # The smaller model gets the larger one's rows, which may be fewer than it could use.
        rows = job.table.loc[job.model.data.index]
        keywords["null"] = null[0] if "~" not in null[0] else job.fit(job.build(null, rows))
    result = mle.bootstrap(reference, **keywords)
    return _simulated(given, result, reference, shown)


def power(given: Given) -> int:
    keywords, planned = o.keywords((*o.POWER, *o.RUNS), given), o.keywords(o.PLAN, given)
    if not (test := keywords.pop("test", None)):
        raise InputError("power needs --test, the term or equation whose test is simulated.")
    if given["target"] is not None and not 0 < given["target"] < 1:
        raise InputError("--target must lie between 0 and 1, such as 0.8.")
    if planned:
        planned |= {name: keywords.pop(name) for name in ("params", "icc") if name in keywords}
    job = Job(given, planned)
    result = mle.power(job.plan or job.fit(), test[0] if len(test) == 1 else test, **keywords)
    record = model_facts(job.model) | result.to_dict()
    shown = [result.summary()]
    if given["target"] is not None:
        try:
            needed = result.needed(given["target"])
        except InputError as error:  # the table is still worth having
            print(f"Warning: {error}", file=sys.stderr)
        else:
            record["needed"] = needed if isinstance(needed, int) else needed.reset_index().to_dict("records")
            size = f"{needed:,}" if isinstance(needed, int) else "\n" + needed.to_frame().to_string()
            shown.append(f"The size for a power of {given['target']:g}: {size}")
    deliver(given, result, record, *shown)
    return int(any(note.code == "replicates_failed" and note.severity != "info" for note in result.notes))


def calibrate(given: Given) -> int:
    keywords = o.keywords((*o.CALIBRATE, *o.RUNS), given)
    reference = Job(given).fit()
    return _simulated(given, bm.calibrate(reference, **keywords), reference, {})


def sbc(given: Given) -> int:
    keywords = o.keywords((o.DRAWS, o.PRIOR, *o.RUNS), given)
    model = Job(given).model
    result = bm.sbc(model, **keywords)
    deliver(given, result, model_facts(model) | result.to_dict(), result.summary())
    return int(result.verdict != "calibrated")


def _last_table(main: Any, further: Mapping[str, pd.DataFrame]) -> Any:
    """What --export writes."""
    return list(further.values())[-1] if further else main


def _saved_fit(given: Given, job: Job) -> Fit:
    """The fit, saved before anything else is asked of it, so that a later refusal does not lose it."""
    if given.get("influence") and (count := len(deletion_units(job.model.spec, None)[1])) > MAX_FITS:
        raise InputError(f"--influence would take {count:,} fits, and the limit is {MAX_FITS:,}. Leave it out.")
    result = job.fit()
    if given.get("save"):
        result.save(given["save"], labels=bool(given.get("keep_labels")))
    return result


def _check_confidence(given: Given) -> None:
    if given.get("confidence") is not None and not 0 < given["confidence"] < 1:
        raise InputError("--confidence must lie between 0 and 1, such as 0.95.")


def _intervals(given: Given, fit: Fit) -> tuple[pd.DataFrame | None, dict[str, Any], list[Summary]]:
    """What --interval and --confidence ask for, if anything: as a table, for the JSON, and to print."""
    if not (asked := o.keywords(o.FIT_INTERVALS, given)):
        return None, {}, []
    limits = fit.conf_int(**asked)
    method, level = asked.get("method", "default"), asked.get("level", 0.95)
    table = limits.assign(estimate=fit.params)[["estimate", "lower", "upper"]]
    section = Section(table=table, sentences=notes_of(limits))
    record = {"conf_int": limits.to_dict("index"), "interval": method, "confidence": level}
    return limits, record, [Summary(f"{method.title()} intervals, {100 * level:g}%", [section])]


def _simulated(given: Given, result: Any, reference: Fit, shown: Mapping[str, Any]) -> int:
    notes = [*reference.notes, *result.notes]
    record = {**fit_record(reference), **result.to_dict(**shown), "notes": notes}
    deliver(given, result.table(**shown) if shown else result, record, result.summary(**shown))
    return int(not reference.converged or any(note.severity != "info" for note in result.notes))
