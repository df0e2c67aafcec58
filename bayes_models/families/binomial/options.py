"""The family's options on the command line."""

from bayes_models.options import option as shared
from bayes_models.options import values
from bayes_models.options.option import MANY, Family, Option

FAMILY = Family(
    "Binomial regression of successes, or of a yes or a no.",
    "cbind(germinated, sown - germinated) ~ root + (1 | plate)",
    (
        shared.LINK,
        Option("trials", "COLUMN", "The trials behind a proportion, or their number.", str, values.number_or_word),
        Option("levels", "NO,YES", "The response's failure and success.", MANY, values.words),
        *shared.WEIGHTING,
        shared.REFERENCE,
        *shared.REGRESSION,
    ),
    shared.LATENT_SCALE_FIT,
    demo=("seeds", "cbind(germinated, sown - germinated) ~ seed * root + (1 | plate)", {}),
)
