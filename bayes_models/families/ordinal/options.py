"""The family's options on the command line."""

from bayes_models.options import option as shared
from bayes_models.options.option import MANY, Family, Option

FAMILY = Family(
    "Ordinal regression with random effects.",
    "rating ~ warm + contact + (1 | judge)",
    (
        shared.LINK,
        shared.LEVELS,
        *shared.WEIGHTING,
        Option("odds", "NAME", "cumulative (the default), sequential or adjacent."),
        Option("nominal", "TERMS", "Terms with their own effect at each threshold.", MANY, " + ".join),
        Option("scale", "TERMS", "Terms that act on the latent scale.", MANY, " + ".join),
        shared.REFERENCE,
        Option("thresholds", "NAME", "flexible (the default), equidistant or symmetric."),
        Option("censored", "COLUMN", "1 where a row is known only to lie above its category, else 0."),
        *shared.REGRESSION,
    ),
    shared.LATENT_SCALE_FIT,
    demo=("wine", "rating ~ warm + contact + (1 | judge)", {}),
)
