"""Every name that a formula may hold besides its columns."""

import math

from formulaic.transforms import contrasts

from mle_reference.formulas.elementwise import ELEMENTWISE

CONTRASTS = {
    "Treatment": contrasts.TreatmentContrasts,
    "contr.treatment": contrasts.TreatmentContrasts,
    "contr.SAS": contrasts.SASContrasts,
    "Sum": contrasts.SumContrasts,
    "contr.sum": contrasts.SumContrasts,
    "Helmert": contrasts.HelmertContrasts,
    "contr.helmert": contrasts.HelmertContrasts,
    "Poly": contrasts.PolyContrasts,
    "contr.poly": contrasts.PolyContrasts,
    "Diff": contrasts.DiffContrasts,
    "contr.diff": contrasts.DiffContrasts,
}
FACTOR_MAKERS = ("C", "factor", "as.factor", "ordered", "as.ordered", "relevel", "as.character")
CHOOSERS = ("where", "np.where", "ifelse")
SCALINGS = ("center", "scale", "standardize")
BASES = ("poly", "bs", "cr", "ns")
CONVERSIONS = ("as.numeric", "as.double", "as.integer")
FUNCTIONS = (
    *("I", "offset", "c", *FACTOR_MAKERS, *SCALINGS, *BASES, *CONVERSIONS, *CHOOSERS, *CONTRASTS),
    *(*ELEMENTWISE, *(f"np.{name}" for name in ELEMENTWISE)),
)
CONSTANTS = {"True": True, "False": False, "None": None, "np.pi": math.pi, "pi": math.pi, "Inf": math.inf}

# A column of the same name comes first.
SPELLINGS = {"TRUE": "True", "T": "True", "FALSE": "False", "F": "False", "NULL": "None"}
SPELLINGS |= {"and": "&", "or": "|", "not": "!", "in": "%in%"}

_SUMMARY = "Write center(x) or scale(x), or put the number itself in the formula."
ADVICE = {
    **dict.fromkeys(("mean", "median", "sd", "var", "quantile", "np.mean", "np.median", "np.std"), _SUMMARY),
    **dict.fromkeys(("min", "max"), "Within rows, write pmin(a, b) or pmax(a, b). For a column, type the number."),
    **dict.fromkeys(("cut", "pd.cut", "pd.qcut"), "Add the bands to the table as a column first, as with pandas.cut."),
    **dict.fromkeys(("s", "te", "rcs"), "For a smooth curve, write ns(x, df=4)."),
    **dict.fromkeys(("is.na", "np.isnan"), "Rows with a missing value are dropped. Add the indicator to the table."),
    "interaction": "Write a:b.",
    "cbind": "It is the response of a Binomial model, as in cbind(k, n - k) ~ x. Join several counts or terms with +.",
    "Surv": (
        "Put the period in which each row ended left of the tilde, as in OrdinalMixed('period ~ x', data, "
        "``link='cloglog'``), and give ``censored=`` a column that is 1 where there was no event, the reverse of "
        "Surv's."
    ),
    **dict.fromkeys(("frailty", "cluster"), "Write a random intercept, (1 | group)."),
    "strata": "For a baseline of its own in each stratum, give the column as ``nominal=``.",
    "Q": "Put an unusual column name in backticks.",
    "ln": "Write log(x).",
}
