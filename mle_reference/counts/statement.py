"""What the user asks for: the formulas and the options, checked against each other before any row is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from mle_reference.errors import InputError, choose, flag, listing
from mle_reference.formulas.design import MAX_CELLS
from mle_reference.formulas.parse import RandomTerm, Terms, parse_formula, parse_terms
from mle_reference.tables.columns import column_name, label
from mle_reference.tables.factors import Reference
from mle_reference.tables.sampling import Sampling

TermsText = str | Sequence[str] | None

MAX_RESPONSES = 200


@dataclass(frozen=True)
class Statement:
    means: dict[str, Terms]  # by response
    sides: dict[str, Terms]  # those that the model has of "log_tau" and "zero"
    random: tuple[RandomTerm, ...]
    sampling: Sampling
    options: dict[str, Any]  # as plain JSON values. A variant's is there only if it is used

    @classmethod
    def of(cls, formula: Any, table: pd.DataFrame, weights: str | None, reference: Reference, **given: Any) -> Self:
        """``given`` holds the model's other keywords."""
        means, random = _right_sides(formula, table)
        options: dict[str, Any] = {"weights": column_name("weights", weights), "reference": _plain(reference)}
        if given["group_weights"] is not None:
            options["group_weights"] = column_name("group_weights", given["group_weights"])
        if flag("own_dispersion", given["own_dispersion"]):
            options["own_dispersion"] = True
        if (tau := given["tau"]) is not None:
            if isinstance(tau, bool) or not pd.api.types.is_number(tau) or tau != 0:
                raise InputError(f"tau must be 0, which holds it there, or be left out to be estimated, not {tau!r}.")
            options["tau"] = 0
        choose("variance", given["variance"], ["quadratic", "linear"])
        if given["variance"] == "linear":
            options["variance"] = "linear"
        sides = {}
        for key, prefix in (("dispersion", "log_tau"), ("inflation", "zero"), ("hurdle", "zero")):
            if (text := given[key]) is None:
                continue
            if not isinstance(text, str | list | tuple) or not len(text):
                raise InputError(f"{key} must be terms such as 'x + z', or '1' for a constant, not {text!r}.")
            options[key] = text if isinstance(text, str) else list(text)
            sides[prefix] = parse_terms(text, table.columns, offsets=True)
        statement = cls(means, sides, random, given["sampling"], options)
        statement._refuse_combinations()
        return statement

    @property
    def terms(self) -> list[Terms]:
        return [*self.means.values(), *self.sides.values(), *(term.terms for term in self.random)]

    @property
    def columns(self) -> list[str]:
        """Those that a row must have, besides a count."""
        grouped = [name for term in self.random for name in term.groups]
        return [*(name for terms in self.terms for name in terms.columns), *grouped, *self.sampling.columns]

    def _refuse_combinations(self) -> None:
        used, names = set(self.options), list(self.means)
        if both := [name for name in self.columns if name in self.means]:
            raise InputError(f"The column {both[0]!r} is a response, so it cannot also explain or group the responses.")
        zeros = next((f"``{key}=``" for key in ("inflation", "hurdle") if key in used), None)
        if {"inflation", "hurdle"} <= used:
            raise InputError("Give ``inflation=`` or ``hurdle=``, not both: they are two models of the same zeros.")
        if {"tau", "dispersion"} <= used:
            raise InputError(
                "``tau=0`` holds τ at 0 in every row, so ``dispersion=`` has nothing to model. Give one of them."
            )
        if "own_dispersion" in used and len(names) == 1:
            raise InputError(
                f"``own_dispersion=True`` needs two or more counts. With {names[0]} alone, tau is its own."
            )
        if len(names) > 1 and zeros:
            raise InputError(f"{zeros} is for one count, not {listing(names)}. Fit each alone.")
        if len(names) > 1 and "variance" in used:
            raise InputError(
                f"``variance='linear'`` is for one count: the factor that {listing(names)} share cannot have a "
                "variance of τ/μ for each of their means. Fit each alone."
            )


def _right_sides(formula: Any, table: pd.DataFrame) -> tuple[dict[str, Terms], tuple[RandomTerm, ...]]:
    """Each response's terms, and the random terms."""
    sides: dict[str, Terms] = {}
    random: list[tuple[RandomTerm, ...]] = []
    for text in formula if isinstance(formula, list) else [formula]:
        parsed = parse_formula(text, table.columns, random=True)
        random.append(parsed.random)
        if set(random[0]) != set(random[-1]):
            raise InputError(
                "Several counts share their random effects, so each of their formulas needs the same random terms. "
                "For effects of a count's own, fit it alone."
            )
        for name in parsed.plain_responses():
            if name in sides:
                raise InputError(f"The response {name!r} has two formulas. Give each response one.")
            sides[name] = parsed.terms
    if not sides:
        raise InputError("The list of formulas is empty. Give one for each response, such as ['a ~ x', 'b ~ z'].")
    if len(sides) > MAX_RESPONSES or len(sides) * len(table) > MAX_CELLS // 4:
        raise InputError(
            f"There are {len(sides):,} responses in {len(table):,} rows; the limits are {MAX_RESPONSES} responses and "
            f"{MAX_CELLS // 4:,} counts. Add related counts together, or count equal rows in a column of weights."
        )
    return sides, random[0]


def _plain(reference: Reference) -> Reference:
    """``reference=`` as plain JSON values."""
    if isinstance(reference, Mapping):
        return {str(name): label(level) for name, level in reference.items()}
    choose("reference", reference, [None, "first", "last"])
    return reference
