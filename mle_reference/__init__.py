from mle_reference.errors import FitWarning, InputError

__all__ = ["FitWarning", "InputError"]
