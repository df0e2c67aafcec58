"""The family's options on the command line."""

from bayes_models.options.option import COV, REFERENCE, SEARCH, WEIGHTS, Family, Option

FAMILY = Family(
    "Poisson-inverse-Gaussian regression of one or more counts.",
    "hiv + aids ~ insured",
    (WEIGHTS, REFERENCE),
    (Option("method", "NAME", "newton (the default), em or bfgs."), COV, *SEARCH),
    several_formulas=True,
    demo=("hiv_aids", "hiv + aids ~ age_25_29 + low_education + condom_use + counselling + insured", {}),
)
