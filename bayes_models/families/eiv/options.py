"""The family's options on the command line."""

from bayes_models.options import values
from bayes_models.options.option import (
    MANY,
    MISMEASURED,
    NODES,
    REFERENCE,
    SAMPLING,
    SEARCH,
    VALIDATION,
    Family,
    Option,
    switch,
)

FAMILY = Family(
    "Linear regression with errors in the covariates.",
    "corn_yield ~ nitrogen",
    (
        *MISMEASURED,
        Option("error_cov", "X:Z=VALUE", "Error covariances, x=4,z=9,x:z=1, or a file.", MANY, values.error_cov),
        Option("error_cor", "COLUMN", "The column of correlations between each row's two errors."),
        Option(
            "variance_ratio",
            "VALUE",
            "Deming's ratio, the response's error variance over the covariate's; also X=VALUE.",
            MANY,
            values.alone_or_by_name(values.number),
        ),
        Option("instruments", "X=A,B", "The columns that are instruments.", MANY, values.by_name(values.listed)),
        Option("proportional", "", "Errors are proportional to the level: weighted Deming regression.", bool),
        switch("scatter", "Scatter beyond the stated errors (the default), or none: York's line."),
        REFERENCE,
        VALIDATION,
        Option("censored", "COLUMN", "-1 where the response lies below its value, 1 above, and otherwise 0."),
        *SAMPLING,
    ),
    (
        Option("ddof", "N", "1 for Fuller's moments (the default), 0 for maximum likelihood.", int),
        Option("cov", "NAME", "Standard errors: normal, robust, jackknife (Deming's default) or kauermann-carroll."),
        NODES,
        *SEARCH,
    ),
    demo=("corn", "corn_yield ~ nitrogen", {"error_var": ["nitrogen=57"]}),
)
