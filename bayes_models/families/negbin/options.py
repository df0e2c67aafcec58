"""The family's options on the command line."""

from bayes_models.options.option import COUNT_FIT, COUNT_MODEL, Family

FAMILY = Family(
    "Negative binomial regression of one or more counts.",
    "hiv ~ insured",
    COUNT_MODEL,
    COUNT_FIT,
    several_formulas=True,
    demo=("hiv_aids", "hiv ~ age_25_29 + low_education + condom_use + counselling + insured", {}),
)
