"""The family's options on the command line."""

from bayes_models.options import values
from bayes_models.options.option import (
    DESIGN,
    GROUP_WEIGHTS,
    LEVELS,
    LINK,
    MANY,
    REFERENCE,
    SEARCH,
    WEIGHT_TYPE,
    Family,
    Option,
)

FAMILY = Family(
    "Marginal ordinal regression for clustered rows and surveys, by GEE.",
    "status ~ treated + visit",
    (
        *DESIGN,
        Option("time", "COLUMN", "A row's occasion within its cluster."),
        Option(
            "correlation",
            "NAME",
            "independent (the default), exchangeable, unstructured, ar1; by odds ratios uniform, "
            "category-exchangeable or time-exchangeable; a matrix as '1,0.3;0.3,1', or its file.",
            convert=values.correlation,
        ),
        *(LINK, LEVELS, GROUP_WEIGHTS, WEIGHT_TYPE),
        Option("scale_weights", "COLUMN", "Weights that divide each row's variance."),
        REFERENCE,
        Option("nominal", "TERMS", "Terms with their own effect at each threshold.", MANY, " + ".join),
    ),
    (
        Option("cov", "NAME", "kauermann-carroll (the default), robust, mancl-derouen or model."),
        Option("dispersion", "VALUE", "A number (1 by default) or pearson.", str, values.number_or_word),
        Option("update_every", "N", "Steps between estimates of the working correlation; 0 for once.", int),
        *SEARCH,
    ),
    demo=("respiratory", "status ~ treated + visit", {"groups": ["patient"], "time": "visit"}),
)
