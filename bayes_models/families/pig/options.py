"""The family's options on the command line."""

from bayes_models.options.option import COUNT_FIT, COUNT_MODEL, Family

FAMILY = Family(
    "Poisson-inverse-Gaussian regression of one or more counts.",
    "hiv + aids ~ insured",
    COUNT_MODEL,
    COUNT_FIT,
    several_formulas=True,
    demo=("hiv_aids", "hiv + aids ~ age_25_29 + low_education + condom_use + counselling + insured", {}),
)
