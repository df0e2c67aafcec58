"""What a user says of how the rows were sampled, checked before any row is read. Every family takes it alike."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from mle_reference.errors import InputError, choose, listing
from mle_reference.tables.columns import column_name

Columns = str | Sequence[str] | None
StageWeights = str | Sequence[str | None] | None
ReplicateScale = float | str | Sequence[float] | None

LONELY = ("refuse", "adjust", "average")
RESCALINGS = ("size", "effective", "none")
_DESIGN = ("sampling_weights", "strata", "population", "replicate_weights")  # any of these makes a survey


@dataclass(frozen=True)
class Sampling:
    """The keywords of the same names. Without any, the rows or the random terms' clusters are independent."""

    groups: tuple[str, ...] = ()
    errors_by: str | None = None
    sampling_weights: tuple[str | None, ...] = ()  # the rows', and then each grouping's from the inside out
    strata: str | None = None
    population: str | None = None
    replicate_weights: tuple[str, ...] = ()
    replicate_scale: ReplicateScale = None
    lonely: str = LONELY[0]
    rescale: str = RESCALINGS[0]
    options: dict[str, Any] = field(default_factory=dict)  # those that were given, as plain JSON values

    @classmethod
    def of(cls, **keywords: Any) -> Self:
        given = {key: value for key, value in keywords.items() if not _is_default(key, value)}
        options = {key: _plain(value) for key, value in given.items()}
        checked = dict(options)
        options.pop("errors_by", None)  # the model records the column that it chose
        for key in ("groups", "sampling_weights", "replicate_weights"):
            if key in given:
                checked[key] = _columns(key, options[key])
        for key in ("errors_by", "strata", "population"):
            column_name(key, given.get(key))
        sampling = cls(**checked, options=options)
        choose("way to treat a stratum with one unit", sampling.lonely, LONELY)
        choose("way to rescale the inner weights", sampling.rescale, RESCALINGS)
        sampling._refuse_combinations()
        return sampling

    @property
    def design_keywords(self) -> str:
        """Those of a survey's design that were given, for a message."""
        return listing(f"``{key}=``" for key in _DESIGN if key in self.options)

    @property
    def is_survey(self) -> bool:
        return any(key in self.options for key in _DESIGN)

    @property
    def weight_columns(self) -> list[str]:
        return list(dict.fromkeys(filter(None, self.sampling_weights)))

    @property
    def cluster_columns(self) -> list[str]:
        """Those that label the clusters, outermost first. A survey's are labelled within its strata."""
        return list(dict.fromkeys([self.strata, *self.groups] if self.strata and self.groups else self.groups))

    @property
    def columns(self) -> list[str]:
        """Those that a row must have, besides its weights."""
        return [*filter(None, (self.strata, self.population)), *self.groups, *self.replicate_weights]

    def refuse_beside(self, **weights: str | None) -> None:
        """A survey has no other kind of weight."""
        given = [key for key, name in weights.items() if name is not None]
        if given and self.is_survey:
            raise InputError(
                f"``{given[0]}=`` cannot be used with a survey design ({self.design_keywords}). "
                "Give ``sampling_weights=`` alone."
            )

    def _refuse_combinations(self) -> None:
        needs = {
            "errors_by": "groups",
            "replicate_scale": "replicate_weights",
            "replicate_weights": "sampling_weights",
            "rescale": "sampling_weights",
        }
        for key, other in needs.items():
            if (key in self.options or (key == "errors_by" and self.errors_by)) and other not in self.options:
                raise InputError(f"``{key}=`` needs ``{other}=`` too.")
        if "lonely" in self.options and not self.is_survey:
            raise InputError("``lonely=`` is for a survey's strata, so it needs ``strata=`` too.")
        twice = [f"``{key}=``" for key in ("groups", "strata", "population", "lonely") if key in self.options]
        if self.replicate_weights and twice:
            raise InputError(
                f"``replicate_weights=`` hold the whole design already, so leave out {listing(twice)}. Or give the "
                "units and strata without the replicates."
            )
        if len(self.replicate_weights) == 1:
            raise InputError("``replicate_weights=`` must list all the replicates' columns, and has only one.")


def _is_default(key: str, value: object) -> bool:
    return value is None or (isinstance(value, str) and value == getattr(Sampling, key))


def _plain(value: Any) -> Any:
    """A tuple, an array or some of a table's ``columns`` as a list."""
    if isinstance(value, tuple):
        return list(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _columns(key: str, given: Any) -> tuple[Any, ...]:
    """One column or several. Among the stages of sampling, None stands for equal weights."""
    names = given if isinstance(given, list) else [given]
    named = [name for name in names if name is not None or key != "sampling_weights"]
    if not named or not all(isinstance(name, str) for name in named):
        shown = repr(given) if np.size(names) < 10 else "its values"
        raise InputError(f"``{key}=`` must be the name of a column, or a list of such names, not {shown}.")
    return tuple(names if key == "sampling_weights" else dict.fromkeys(names))
