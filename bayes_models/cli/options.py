"""Every option, by the keyword that it stands for. An option that is not given leaves the library's own default."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bayes_models.cli import values
from mle_reference.errors import InputError


@dataclass(frozen=True)
class Option:
    """``kind`` is what the parser gives: `MANY` may be repeated, and ``bool`` is a switch."""

    keyword: str
    metavar: str
    help: str
    kind: Any = str
    convert: Callable[[Any], Any] | None = None
    spelt: str = ""  # where the option is not called after its keyword

    @property
    def flag(self) -> str:
        return self.spelt or f"--{self.keyword.replace('_', '-')}"

    @property
    def name(self) -> str:
        """Its name among a command's parsed arguments."""
        return self.flag.partition("/")[0].removeprefix("--").replace("-", "_")


def keywords(options: Sequence[Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords for those of ``options`` that were given."""
    found = {}
    for option in options:
        if (value := given.get(option.name)) is not None and value != []:
            try:
                found[option.keyword] = option.convert(value) if option.convert else value
            except InputError as error:
                raise InputError(f"{option.flag}: {error}") from None
    return found


def _switch(keyword: str, help: str) -> Option:
    word = keyword.replace("_", "-")
    return Option(keyword, "", help, bool, spelt=f"--{word}/--no-{word}")


MANY = list[str]
_NUMBERS, _LISTS = values.by_name(values.number), values.by_name(values.listed)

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
    _switch("dayfirst", "Whether 01/02/2024 is in February."),
    _switch("merge_case", "Whether Yes and yes are one label. By default they are."),
    _switch("labels", "Whether to use value labels. By default they are used."),
    Option("labels", "A,B", "Use the value labels of these columns only.", MANY, values.words, "--labels-of"),
    Option("catalog", "FILE", "A SAS catalogue of value labels."),
)

_LINK = Option("link", "NAME", "logit (the default), probit, cloglog or loglog.")
_LEVELS = Option("levels", "A,B,C", "The response's levels, lowest first.", MANY, values.words)
_WEIGHTS = Option("weights", "COLUMN", "How often each row occurs.")
_GROUP_WEIGHTS = Option("group_weights", "COLUMN", "How often each cluster occurs.")
_REFERENCE = Option(
    "reference", "LEVEL", "Reference levels: first, last or FACTOR=LEVEL.", MANY, values.alone_or_by_name(str)
)
_COV = Option("cov", "NAME", "Standard errors: observed (the default), opg or robust.")
_SEARCH = (
    Option("start", "NAME=VALUE", "Starting values, or a file of them.", MANY, values.parameters),
    Option("tol", "NUMBER", "The search's tolerance.", float),
    Option("maxiter", "N", "The most iterations.", int),
)


@dataclass(frozen=True)
class Family:
    """A family on the command line: the keywords of its model and of its fit."""

    help: str
    example: str
    model: tuple[Option, ...]
    fit: tuple[Option, ...]
    several_formulas: bool = False


FAMILIES = {
    "ordinal": Family(
        "Ordinal regression with random effects.",
        "rating ~ warm + contact + (1 | judge)",
        (
            *(_LINK, _LEVELS, _WEIGHTS, _GROUP_WEIGHTS),
            Option("nominal", "TERMS", "Terms with their own effect at each threshold.", MANY, " + ".join),
            Option("scale", "TERMS", "Terms that act on the latent scale.", MANY, " + ".join),
            _REFERENCE,
        ),
        (
            Option("method", "NAME", "newton (the default) or scoring."),
            Option("nodes", "N", "Quadrature nodes: auto (the default) or a number.", str, values.number_or_word),
            _switch("adaptive", "Adaptive quadrature (the default), or plain."),
            *(_COV, *_SEARCH),
        ),
    ),
    "gee": Family(
        "Marginal ordinal regression for clustered rows, by GEE.",
        "status ~ treated + visit",
        (
            Option("groups", "A,B", "The columns that label a cluster, outermost first.", MANY, values.words),
            Option("time", "COLUMN", "A row's occasion within its cluster."),
            Option(
                "correlation",
                "NAME",
                "exchangeable (the default), independent, unstructured, ar1, a matrix as '1,0.3;0.3,1', or its file.",
                convert=values.correlation,
            ),
            *(_LINK, _LEVELS, _GROUP_WEIGHTS),
            Option("scale_weights", "COLUMN", "Weights that divide each row's variance."),
            _REFERENCE,
        ),
        (
            Option("cov", "NAME", "robust (the default), model, mancl-derouen or kauermann-carroll."),
            Option("dispersion", "VALUE", "A number (1 by default) or pearson.", str, values.number_or_word),
            Option("update_every", "N", "Steps between estimates of the working correlation; 0 for once.", int),
            *_SEARCH,
        ),
    ),
    "pig": Family(
        "Poisson-inverse-Gaussian regression of one or more counts.",
        "hiv + aids ~ insured",
        (_WEIGHTS, _REFERENCE),
        (Option("method", "NAME", "newton (the default), em or bfgs."), _COV, *_SEARCH),
        several_formulas=True,
    ),
    "eiv": Family(
        "Linear regression with errors in the covariates.",
        "corn_yield ~ nitrogen",
        (
            Option("error_var", "X=VALUE", "A known error variance.", MANY, _NUMBERS),
            Option("error_cov", "X:Z=VALUE", "Error covariances, x=4,z=9,x:z=1, or a file.", MANY, values.error_cov),
            Option("reliability", "X=VALUE", "A known reliability.", MANY, _NUMBERS),
            Option("error_sd", "X=COLUMN", "The column of each row's error sd.", MANY, values.pairs),
            Option("replicates", "X=A,B", "The columns of repeated readings.", MANY, _LISTS),
            Option(
                "variance_ratio",
                "VALUE",
                "Deming's ratio, the response's error variance over the covariate's; also X=VALUE.",
                MANY,
                values.alone_or_by_name(values.number),
            ),
            Option("instruments", "X=A,B", "The columns that are instruments.", MANY, _LISTS),
            _REFERENCE,
        ),
        (
            Option("ddof", "N", "1 for Fuller's moments (the default), 0 for maximum likelihood.", int),
            Option("cov", "NAME", "Standard errors: normal (the default) or robust."),
            *_SEARCH,
        ),
    ),
}

JSON = Option("json", "", "Print one JSON object in place of the summary.", bool)
EXPORT = Option("export", "FILE", "Write the table as .md, .tex or .csv.")
SAVE = Option("save", "FILE", "Save the fit as JSON, for mle.load.")
REPORT = Option("report", "FILE", "Write the whole check as one HTML page.")
SAVE_POSTERIOR = Option("save_posterior", "FILE", "Save the draws as netCDF, for bm.load.")
PLOT = Option("plot", "FILE", "Write the plot as .png, .pdf or .svg.")
ANALYSIS = Option("analysis", "", "Also print the family's documented analysis.", bool)

SEED = Option("seed", "N", "The seed that makes the run repeat.", int)
PROGRESS = _switch("progress", "Show progress on standard error. By default it is shown.")
DRAWS = Option("draws", "N", "Posterior draws in each chain.", int)
PRIOR = Option("priors", "NAME=PRIOR", "Replace a prior: 'warm=Normal(0, 1)'.", MANY, values.priors, "--prior")
LEVEL = Option("level", "P", "The intervals' level; 0.95 by default.", float, spelt="--confidence")
FIT_INTERVALS = (
    Option("method", "NAME", "Intervals: wald (the default), profile or, for eiv, fieller.", spelt="--interval"),
    LEVEL,
)

CHECK = (
    Option("draws", "N", "Posterior draws in each chain; 0 compares only the mode.", int),
    Option("chains", "N", "The number of chains; 4 by default.", int),
    Option("estimates", "NAME=VALUE", "Check these numbers, or a file of them.", MANY, values.parameters),
    Option(
        "decimals",
        "N",
        "The decimals to which those were rounded; also NAME=N.",
        MANY,
        values.alone_or_by_name(values.number_or_word),
    ),
    *(PRIOR, SEED, PROGRESS),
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
CALIBRATE = (
    Option("intervals", "A,B", "Any of wald, profile and posterior; by default all.", MANY, values.words),
    Option("params", "NAME=VALUE", "True values in place of the estimates, or a file.", MANY, values.parameters),
    Option("names", "A,B", "Study only these parameters.", MANY, values.words, "--only"),
    *(LEVEL, DRAWS, PRIOR),
)
