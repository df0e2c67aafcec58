"""The list of model families. It imports nothing heavy, so that the command line starts at once."""

from importlib import import_module
from typing import TYPE_CHECKING

from mle_reference.errors import choose

if TYPE_CHECKING:
    from mle_reference.contract.model import Model

# The key names the family's folder in each of the two packages.
FAMILIES = {
    "ordinal": "OrdinalMixed",
    "gee": "OrdinalGEE",
    "binomial": "Binomial",
    "pig": "PoissonInverseGaussian",
    "negbin": "NegativeBinomial",
    "eiv": "ErrorsInVariables",
}


def model_class(family: str) -> "type[Model]":
    """The model class of a family."""
    choose("family", family, list(FAMILIES))
    return getattr(import_module(f"mle_reference.families.{family}.model"), FAMILIES[family])
