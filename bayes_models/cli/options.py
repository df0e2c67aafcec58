"""Every option, by the keyword that it stands for. An option that is not given leaves the library's own default."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

from bayes_models.options import values
from bayes_models.options.option import MANY, Family, Option, switch
from mle_reference.errors import InputError, marked_text
from mle_reference.families import FAMILIES as KEYS

Given = Mapping[str, Any]  # a command's parsed arguments


def keywords(options: Sequence[Option], given: Given) -> dict[str, Any]:
    """The keywords for those of ``options`` that were given."""
    found = {}
    for option in options:
        if (value := given.get(option.name)) is not None and value != []:
            try:
                found[option.keyword] = option.convert(value) if option.convert else value
            except InputError as error:
                raise InputError(f"{option.flag}: {marked_text(error)}") from None
    return found


READING = (
    Option("missing", "CODES", "Codes for no answer: -9,99 or age=999.", MANY, values.missing),
    Option("sheet", "SHEET", "A sheet, an .RData object or a file in a zip, by name or by number from 1."),
    Option("format", "NAME", "csv, excel, sav, por, dta, sas7bdat, xpt, rds, rdata, parquet or feather."),
    Option("encoding", "NAME", "The text's encoding, such as cp1250."),
    Option("sep", "CHAR", "The separator: a character, tab or space."),
    Option("decimal", "CHAR", "The decimal mark, a point or a comma."),
    Option("header", "ROW", "The row that names the columns, from 1.", int),
    Option("names", "A,B", "The columns' names, for a file without them.", MANY, values.words),
    Option("first_row", "ROW", "The first row of data.", int),
    Option("last_row", "ROW", "The last row of data.", int),
    Option("text", "A,B", "Columns to keep as text.", MANY, values.words),
    switch("dayfirst", "Whether 01/02/2024 is in February."),
    switch("merge_case", "Whether case is ignored in labels. By default Yes is yes, and Aa is not aa."),
    switch("labels", "Whether to use value labels. By default they are used."),
    Option("labels", "A,B", "Use the value labels of these columns only.", MANY, values.words, "--labels-of"),
    Option("catalog", "FILE", "A SAS catalogue of value labels."),
)

FAMILIES: dict[str, Family] = {key: import_module(f"bayes_models.families.{key}.options").FAMILY for key in KEYS}

JSON = Option("json", "", "Print one JSON object in place of the summary.", bool)
EXPORT = Option("export", "FILE", "Write the last table as .docx, .xlsx, .md, .tex or .csv.")
PAPER = (
    Option("style", "NAME", "plain (the default) or paper, for --export."),
    Option(
        "labels", "NAME=TEXT", "A paper's words for a column. Repeat it for more.", MANY, values.named_texts, "--label"
    ),
    Option("thresholds", "", "Show the thresholds in a paper's table.", bool, spelt="--show-thresholds"),
)
SAVE = Option("save", "FILE", "Save the fit as JSON, for mle.load.")
REPORT = Option("report", "FILE", "Write the whole check as one HTML page.")
SAVE_POSTERIOR = Option("save_posterior", "FILE", "Save the draws as netCDF, for bm.load.")
KEEP_LABELS = Option("keep_labels", "", "Keep row numbers, unused levels and clusters' names in those files.", bool)
PLOT = Option("plot", "FILE", "Write the plot as .png, .pdf or .svg.")
ANALYSIS = Option("analysis", "", "Also print the family's documented analysis.", bool)

SEED = Option("seed", "N", "The seed that makes the run repeat.", int)
PROGRESS = switch("progress", "Show progress on standard error. By default it is shown.")
DRAWS = Option("draws", "N", "Posterior draws in each chain.", int)
PRIOR = Option("priors", "NAME=PRIOR", "Replace a prior: 'warm=Normal(0, 1)'.", MANY, values.priors, "--prior")
LEVEL = Option("level", "P", "The intervals' level; 0.95 by default.", float, spelt="--confidence")
FIT_INTERVALS = (
    Option("method", "NAME", "Other intervals: wald, profile or, for eiv, fieller.", spelt="--interval"),
    LEVEL,
)

TABLES = (
    Option("terms", "", "Type III tests of the terms.", bool),
    Option("test", "EQUATION", "A Wald test with its estimate, such as 'a = 2 * b'.", MANY),
    Option("shares", "COLUMN", "Ratings' observed and expected shares by this column."),
    Option("influence", "", "Fit again without each cluster.", bool),
    Option("items", "", "Each item's discrimination and thresholds, for a questionnaire.", bool),
    Option("agreement", "", "The limits of agreement between two methods, for eiv.", bool),
    Option("bias", "A,B", "The difference between two methods at these levels, for eiv.", MANY, values.numbers),
    Option("effects", "A,B", "Average marginal effects of these covariates, or of all.", MANY, values.words),
    Option("means", "A,B", "Marginal means of these factors.", MANY, values.words),
    Option("pairwise", "A,B", "Compare the means of this factor's levels.", MANY, values.words),
)
TABLE_SETTINGS = (
    Option("by", "A,B", "Give effects, means or comparisons within each level of these.", MANY, values.words),
    Option("at", "NAME=VALUES", "Set a column: age=40 or age=30,50.", MANY, values.by_name(values.listed)),
    Option(
        "scale",
        "NAME",
        "latent, score, mean, median, probability, above, response, link, odds_ratio, hazard_ratio or rate_ratio.",
        spelt="--on",
    ),
    Option("weights", "NAME", "Average the other factors: equal (the default) or proportional.", spelt="--average"),
    Option("kind", "NAME", "Means of the population (the default) or of a typical cluster."),
    Option("adjust", "NAME", "tukey (the default), holm, bonferroni or none."),
    Option("against", "LEVEL", "Compare each level with this control only."),
)

CHECK = (
    Option("draws", "N", "Posterior draws in each chain; 0 compares only the mode.", int),
    Option("chains", "N", "The number of chains; 4 by default.", int),
    Option("estimates", "NAME=VALUE", "Check these numbers, or a file of them.", MANY, values.parameters),
    Option("standard_errors", "NAME=VALUE", "Check these standard errors, or a file.", MANY, values.standard_errors),
    Option(
        "decimals",
        "N",
        "The decimals to which those were rounded; also NAME=N.",
        MANY,
        values.alone_or_by_name(values.number_or_word),
    ),
    PRIOR,
    SEED,
    PROGRESS,
)
# --replicates and --method are keywords of a model and of a fit already.
RUNS = (
    Option("replicates", "N", "The number of replicates.", int, spelt="--runs"),
    SEED,
    Option("workers", "N", "Local processes. By default a long run uses all cores.", int),
    Option("scheduler", "ADDRESS", "Run on the Dask cluster at this address."),
    Option("checkpoint", "FILE", "Keep each replicate here, and resume from it."),
    PROGRESS,
)
RESAMPLE = Option("method", "NAME", "parametric, rows or clusters.", spelt="--resample")
NULL = Option("null", "FORMULA", "Test against this smaller model, or against tau = 0 with 'tau'.", MANY)
INTERVAL = Option(
    "method", "NAME", "percentile (the default), bias-corrected, studentized, basic or normal.", spelt="--interval"
)
POWER = (
    Option("test", "TERM", "The term, coefficient or equation to test.", MANY),
    Option("params", "NAME=VALUE", "True values, in place of a pilot's estimates.", MANY, values.parameters),
    Option("icc", "R", "The intraclass correlation; also GROUP=R.", MANY, values.alone_or_by_name(values.number)),
    Option("size", "NAME=SIZES", "Clusters or rows to try: clinic=10,20,40.", MANY, values.by_name(values.counts)),
    Option("alpha", "P", "The two-sided level; 0.05 by default.", float),
)
PLAN = (
    Option(
        "shares", "A,B,C", "With no response yet: the control arm's shares.", MANY, values.numbers, "--control-shares"
    ),
    Option("mean", "NUMBER", "Or its mean.", float, spelt="--control-mean"),
    Option("effect", "NAME=VALUE", "With either: the treatment's coefficients.", MANY, values.by_name(values.number)),
)
TARGET = Option("target", "P", "Also give the size that this power needs.", float)
CALIBRATE = (
    Option("intervals", "A,B", "Any of default, wald, profile and posterior; by default all.", MANY, values.words),
    Option("params", "NAME=VALUE", "True values in place of the estimates, or a file.", MANY, values.parameters),
    Option("names", "A,B", "Study only these parameters.", MANY, values.words, "--only"),
    LEVEL,
    DRAWS,
    PRIOR,
)
