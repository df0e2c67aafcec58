"""The family's options on the command line."""

from bayes_models.options.option import COUNT_FIT, COUNT_MODEL, Family, Option, switch

FAMILY = Family(
    "Poisson-inverse-Gaussian regression of one or more counts.",
    "hiv + aids ~ insured",
    (*COUNT_MODEL, switch("own_dispersion", "Give each count a factor of its own beside the shared one.")),
    (Option("method", "NAME", "newton (the default), em or bfgs."), *COUNT_FIT),
    several_formulas=True,
    demo=("hiv_aids", "hiv + aids ~ age_25_29 + low_education + condom_use + counselling + insured", {}),
)
