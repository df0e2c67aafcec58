"""The family's options on the command line."""

from bayes_models.options import values
from bayes_models.options.option import (
    MANY,
    REFERENCE,
    SEARCH,
    Family,
    Option,
)

_NUMBERS, _LISTS = values.by_name(values.number), values.by_name(values.listed)

FAMILY = Family(
    "Linear regression with errors in the covariates.",
    "corn_yield ~ nitrogen",
    (
        Option("error_var", "X=VALUE", "A known error variance.", MANY, _NUMBERS),
        Option("error_cov", "X:Z=VALUE", "Error covariances, x=4,z=9,x:z=1, or a file.", MANY, values.error_cov),
        Option("reliability", "X=VALUE", "A known reliability.", MANY, _NUMBERS),
        Option("error_sd", "X=COLUMN", "The column of each row's error sd.", MANY, values.pairs),
        Option("replicates", "X=A,B", "The columns of repeated readings.", MANY, _LISTS),
        Option(
            "variance_ratio",
            "VALUE",
            "Deming's ratio, the response's error variance over the covariate's; also X=VALUE.",
            MANY,
            values.alone_or_by_name(values.number),
        ),
        Option("instruments", "X=A,B", "The columns that are instruments.", MANY, _LISTS),
        REFERENCE,
    ),
    (
        Option("ddof", "N", "1 for Fuller's moments (the default), 0 for maximum likelihood.", int),
        Option("cov", "NAME", "Standard errors: normal (the default) or robust."),
        *SEARCH,
    ),
    demo=("corn", "corn_yield ~ nitrogen", {"error_var": ["nitrogen=57"]}),
)
