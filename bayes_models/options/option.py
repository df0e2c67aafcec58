"""An option, a family's set of them, and those that several families take."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from bayes_models.options import values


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


def switch(keyword: str, help: str) -> Option:
    """``--word`` and ``--no-word``."""
    word = keyword.replace("_", "-")
    return Option(keyword, "", help, bool, spelt=f"--{word}/--no-{word}")


MANY = list[str]
LINK = Option("link", "NAME", "logit (the default), probit, cloglog, loglog or cauchit.")
LEVELS = Option("levels", "A,B,C", "The response's levels, lowest first.", MANY, values.words)
WEIGHTS = Option("weights", "COLUMN", "How often each row occurs, or its sampling weight.")
GROUP_WEIGHTS = Option("group_weights", "COLUMN", "How often each cluster occurs, or its sampling weight.")
WEIGHT_TYPE = Option("weight_type", "NAME", "frequency or sampling; by default only fractions are sampling weights.")
WEIGHTING = (WEIGHTS, GROUP_WEIGHTS, WEIGHT_TYPE)
DESIGN = (
    Option("groups", "A,B", "The columns of a cluster or sampling unit, outermost first.", MANY, values.words),
    Option("errors_by", "COLUMN", "The group that standard errors go by; by default the outermost."),
    Option(
        "sampling_weights",
        "A,B",
        "A survey's weights, of each stage from the rows outwards; 0 puts a row outside the subpopulation.",
        MANY,
        values.stages,
    ),
    Option("strata", "COLUMN", "A survey's strata."),
    Option("population", "COLUMN", "Each stratum's number of sampling units in the population."),
    Option("lonely", "NAME", "For a stratum with one unit: refuse (the default), adjust or average."),
    Option("replicate_weights", "A,B", "A survey's replicate weights.", MANY, values.words),
    Option("replicate_scale", "VALUE", "Their scale: a number, or a method such as fay.", str, values.number_or_word),
)
SAMPLING = (*DESIGN, Option("rescale", "NAME", "What inner weights add up to: size (the default), effective or none."))
REFERENCE = Option(
    "reference", "LEVEL", "Reference levels: first, last or FACTOR=LEVEL.", MANY, values.alone_or_by_name(str)
)
_NUMBERS = values.by_name(values.number)
MISMEASURED = (
    Option("error_var", "X=VALUE", "A covariate's known error variance.", MANY, _NUMBERS),
    Option("reliability", "X=VALUE", "A covariate's known reliability.", MANY, _NUMBERS),
    Option("error_sd", "X=COLUMN", "The column of each row's error sd.", MANY, values.pairs),
    Option("replicates", "X=A,B", "The columns of repeated readings.", MANY, values.by_name(values.listed)),
    Option("replicate_shift", "", "Give each later reading its own mean.", bool),
)
VALIDATION = Option("validation", "X=COLUMN", "The column of true values, known in some rows.", MANY, values.pairs)
REGRESSION = (*SAMPLING, *MISMEASURED, VALIDATION)  # the last options of every regression of the shared core
SEARCH = (
    Option("inference", "NAME", "Intervals and tests: small-sample (the default) or asymptotic."),
    Option("start", "NAME=VALUE", "Starting values, or a file of them.", MANY, values.parameters),
    Option("tol", "NUMBER", "The search's tolerance.", float),
    Option("maxiter", "N", "The most iterations.", int),
)
NODES = Option("nodes", "N", "Quadrature nodes: auto (the default) or a number.", str, values.number_or_word)
LATENT_SCALE_FIT = (
    Option("method", "NAME", "newton (the default) or scoring."),
    NODES,
    switch("adaptive", "Adaptive quadrature (the default), or plain."),
    Option("cov", "NAME", "Standard errors: observed (the default), opg, robust or kauermann-carroll."),
    *SEARCH,
)
COUNT_MODEL = (
    *WEIGHTING,
    REFERENCE,
    Option("variance", "NAME", "quadratic (the default) for mu + tau mu^2, or linear for mu + tau mu."),
    switch("own_dispersion", "Give each of several counts a factor of its own beside the shared one."),
    Option("dispersion", "TERMS", "Terms for log tau.", MANY, " + ".join),
    Option("inflation", "TERMS", "Terms for the logit of an extra zero; 1 for a constant.", MANY, " + ".join),
    Option("hurdle", "TERMS", "Terms for the logit of any zero; 1 for a constant.", MANY, " + ".join),
    Option("tau", "0", "Hold tau at 0, for Poisson regression.", str, values.number_or_word),
    *REGRESSION,
)
COUNT_FIT = (
    Option("method", "NAME", "newton (the default) or, for the plain inverse Gaussian model, em or bfgs."),
    NODES,
    Option("cov", "NAME", "observed (the default), opg, robust or kauermann-carroll (the default with --groups)."),
    *SEARCH,
)


@dataclass(frozen=True)
class Family:
    """A family on the command line: the keywords of its model and of its fit."""

    help: str
    example: str
    model: tuple[Option, ...]
    fit: tuple[Option, ...]
    demo: tuple[str, str, Mapping[str, Any]]  # a bundled table, a formula, and options as the parser gives them
    several_formulas: bool = False
