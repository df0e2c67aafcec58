"""The family's options on the command line."""

from bayes_models.options import values
from bayes_models.options.option import (
    GROUP_WEIGHTS,
    LATENT_SCALE_FIT,
    LINK,
    MANY,
    MISMEASURED,
    REFERENCE,
    SAMPLING,
    VALIDATION,
    WEIGHT_TYPE,
    WEIGHTS,
    Family,
    Option,
)

FAMILY = Family(
    "Binomial regression of successes, or of a yes or a no.",
    "cbind(germinated, sown - germinated) ~ root + (1 | plate)",
    (
        LINK,
        Option("trials", "COLUMN", "The trials behind a proportion, or their number.", str, values.number_or_word),
        Option("levels", "NO,YES", "The response's failure and success.", MANY, values.words),
        *(WEIGHTS, GROUP_WEIGHTS, WEIGHT_TYPE, REFERENCE),
        *SAMPLING,
        *MISMEASURED,
        VALIDATION,
    ),
    LATENT_SCALE_FIT,
    demo=("seeds", "cbind(germinated, sown - germinated) ~ seed * root + (1 | plate)", {}),
)
