"""The family's options on the command line."""

from bayes_models.options.option import (
    COV,
    GROUP_WEIGHTS,
    LEVELS,
    LINK,
    MANY,
    MISMEASURED,
    NODES,
    REFERENCE,
    SAMPLING,
    SEARCH,
    WEIGHT_TYPE,
    WEIGHTS,
    Family,
    Option,
    switch,
)

FAMILY = Family(
    "Ordinal regression with random effects.",
    "rating ~ warm + contact + (1 | judge)",
    (
        *(LINK, LEVELS, WEIGHTS, GROUP_WEIGHTS, WEIGHT_TYPE),
        Option("nominal", "TERMS", "Terms with their own effect at each threshold.", MANY, " + ".join),
        Option("scale", "TERMS", "Terms that act on the latent scale.", MANY, " + ".join),
        REFERENCE,
        Option("thresholds", "NAME", "flexible (the default), equidistant or symmetric."),
        Option("censored", "COLUMN", "1 where a row is known only to lie above its category, else 0."),
        *SAMPLING,
        *MISMEASURED,
    ),
    (
        Option("method", "NAME", "newton (the default) or scoring."),
        NODES,
        switch("adaptive", "Adaptive quadrature (the default), or plain."),
        *(COV, *SEARCH),
    ),
    demo=("wine", "rating ~ warm + contact + (1 | judge)", {}),
)
