"""The family's options on the command line."""

from bayes_models.options import values
from bayes_models.options.option import (
    ERRORS_BY,
    MANY,
    MISMEASURED,
    REFERENCE,
    SEARCH,
    WEIGHT_TYPE,
    WEIGHTS,
    Family,
    Option,
    switch,
)

FAMILY = Family(
    "Poisson-inverse-Gaussian regression of one or more counts.",
    "hiv + aids ~ insured",
    (
        *(WEIGHTS, WEIGHT_TYPE, REFERENCE),
        switch("own_dispersion", "Give each count a factor of its own beside the shared one."),
        Option("dispersion", "TERMS", "Terms for log tau.", MANY, " + ".join),
        Option("inflation", "TERMS", "Terms for the logit of an extra zero; 1 for a constant.", MANY, " + ".join),
        Option("hurdle", "TERMS", "Terms for the logit of any zero; 1 for a constant.", MANY, " + ".join),
        Option("tau", "0", "Hold tau at 0, for Poisson regression.", str, values.number_or_word),
        Option("groups", "A,B", "The columns that label a cluster, outermost first.", MANY, values.words),
        ERRORS_BY,
        *MISMEASURED,
    ),
    (
        Option("method", "NAME", "newton (the default), em or bfgs."),
        Option("nodes", "N", "Quadrature nodes: auto (the default) or a number.", str, values.number_or_word),
        Option("cov", "NAME", "observed (the default), opg, robust or kauermann-carroll (the default with --groups)."),
        *SEARCH,
    ),
    several_formulas=True,
    demo=("hiv_aids", "hiv + aids ~ age_25_29 + low_education + condom_use + counselling + insured", {}),
)
