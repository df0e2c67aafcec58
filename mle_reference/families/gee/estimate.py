"""From a model to its fit: the root, its covariance, the criteria and the notes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.spec import Params
from mle_reference.errors import Doubt, InputError, counted
from mle_reference.families.gee.correlation import Estimator
from mle_reference.families.gee.equations import Panel, independence
from mle_reference.families.gee.sandwich import CORRECTIONS, Sandwich
from mle_reference.families.gee.scoring import Alternation, Root, independent_fit, neutral, separation_of
from mle_reference.families.gee.whitening import TARGET
from mle_reference.numerics.covariance import Covariance
from mle_reference.numerics.optimise import Search, judge
from mle_reference.numerics.separation import separation_note
from mle_reference.tables.columns import groups_of, label

if TYPE_CHECKING:
    from mle_reference.families.gee.spec import GeeSpec

_START_STEPS = 200  # for the independent fit where it is only the start


@quiet
def estimate(spec: "GeeSpec", start: Params | None, options: dict[str, Any]) -> Estimate:
    """See `OrdinalGEE.fit`. It leaves the warnings to its caller."""
    arrays, whole = spec.arrays, Panel.of(spec.arrays)
    first = None if start is None else whole.coordinates(spec.vector(start, whole.report(neutral(whole))))
    steps = options["maxiter"] if arrays.structure == "independent" else _START_STEPS
    search, notes = independent_fit(whole, first, min(options["tol"], 1e-6), steps)
    separation, touched, perfect = separation_of(whole, search)
    panel, span, status = whole, np.eye(whole.width), {}
    if separation is not None:
        unbounded = [name for name, hit in zip(spec.param_names, separation.touches(whole.change), strict=True) if hit]
        span, status = separation.finite, dict.fromkeys(unbounded, "unbounded")
        notes.append(separation_note(unbounded, int(touched.sum()), _cells(spec, unbounded, whole.order[perfect])))
        if perfect.any() and not perfect.all():
            panel = whole.without(perfect)
            if arrays.structure != "independent":
                notes.append(
                    "Rows that are predicted perfectly have no variance, so the working correlation omits them."
                )
    estimator = Estimator(panel, arrays.structure if span.size else "independent", arrays.fixed)
    notes += estimator.notes()
    root, repair = _root(estimator, span, search, options, notes)
    at_independence = root.equations if estimator.empty and root.equations else independence(panel, root.x)
    sandwich = Sandwich(root.equations or at_independence, span)
    dispersion = _pearson(panel, root.x) if options["dispersion"] == "pearson" else float(options["dispersion"])
    inner = {kind: sandwich.covariance(kind) for kind in dict.fromkeys(["model", "robust", options["cov"]])}
    inner["model"] = inner["model"] * dispersion
    usable = root.equations is not None and sandwich.determined
    outer = {kind: whole.change @ matrix @ whole.change.T * (1 if usable else np.nan) for kind, matrix in inner.items()}
    if usable:
        notes += sandwich.notes(options["cov"])
    elif root.failure is None:
        notes.append(Doubt("The information is singular, so there are no standard errors. Simplify the model."))
    details = {
        "iterations": root.iterations,
        "score_criterion": root.distance,
        "solved": root.failure is None,
        "supremum": separation is not None and root.failure is None,
        "repair": repair,
        "repaired_clusters": round(float(panel.weights @ (root.ridge > 0))),
        "largest_ridge": float(root.ridge.max()),
        "between": root.blocks.between.tolist(),
        "within": root.blocks.within.tolist(),
        "dispersion": dispersion,
        "quasi_likelihood": at_independence.value,
        "cic": float(np.sum(at_independence.information * inner["robust"])) if usable else np.nan,
        "robust_rank": sandwich.rank if usable else 0,
        "rank": span.shape[1],
        **{f"{kind}_se": np.sqrt(np.abs(np.diag(outer[kind]))).tolist() for kind in ("model", "robust")},
    }
    covariance = Covariance.carried(inner[options["cov"]] * (1 if usable else np.nan), whole.change)
    if separation is not None:
        covariance = covariance.leaving_open(whole.change @ separation.directions)
    return Estimate(
        spec.param_names,
        whole.report(root.x),
        covariance,
        llf=np.nan,
        converged=root.failure is None and separation is None,
        notes=(*spec.notes, *notes),
        options=options,
        status=status,
        details=details,
        df_inference=max(sandwich.clusters - 1, 1.0) if options["cov"] in CORRECTIONS else None,
    )


def _root(
    estimator: Estimator, span: Array, search: Search, options: dict[str, Any], notes: list[str]
) -> tuple[Root, str | None]:
    """The root and the reason for its repair, with what must be said of them added to ``notes``."""
    panel = estimator.panel
    if estimator.empty or not search.at.usable:
        rows, at = panel.standardised(search.x), independence(panel, search.x)
        judged = judge(search, within=max(options["tol"], 1e-3))
        notes += judged.notes
        blocks, failure = estimator(rows[0], rows[1]), None if judged.converged else search.message
        ridge = np.zeros(len(panel.weights))
        return Root(
            search.x, at if at.usable else None, blocks, ridge, search.iterations, judged.distance, failure
        ), None
    root, repair = Alternation(estimator, span, options["tol"], options["maxiter"], options["update_every"]).solve(
        search.x
    )
    if root.ridge.any():
        notes.append(
            f"The working correlation was repaired in {panel.weights @ (root.ridge > 0):,.0f} of "
            f"{counted(panel.weights.sum(), 'cluster')}, because without that {repair}. Each such matrix R became "
            f"(R + cI)/(1 + c), with the c (at most {root.ridge.max():.3g}) that lifts its smallest eigenvalue to "
            f"{TARGET}. Estimates and sandwich standard errors stay valid; model-based ones are approximate."
        )
    if root.failure is not None:
        notes.append(
            Doubt(
                f"The fit did not converge: after {counted(root.iterations, 'iteration')} {root.failure}. "
                "Do not report it. Raise maxiter, or use correlation='independent', which needs no correlation."
            )
        )
    return root, repair


def _pearson(panel: Panel, x: Array) -> float:
    """Pearson's chi-square over its degrees of freedom. A row's Σ (y − π)²/π is (1 − π)/π of its own category."""
    df = panel.row_weights.sum() * panel.cuts - panel.width
    if df <= 0:
        raise InputError("There are too few rows to estimate the dispersion. Use dispersion=1.")
    bounds = np.concatenate([[-1e300], x[: panel.cuts], [1e300]])[panel.codes[:, None] + [0, 1]]
    own = panel.link.cells(np.maximum(np.minimum(bounds - panel.predictor(x)[:, None], 700), -700))[:, 1]
    return float((panel.row_weights * panel.scale) @ (1 / own - 1) / df)


def _cells(spec: "GeeSpec", unbounded: list[str], perfect: Array) -> list[str]:
    """The levels, or cells of several factors, whose rows are all predicted perfectly."""
    design, found = spec.design, []
    uses = dict.fromkeys(use for name, use in zip(design.names, design.uses, strict=True) if name in unbounded)
    for use in uses:
        if all(name in design.factor_columns or spec.data[name].nunique() == 2 for name in use):
            cells = groups_of(spec.data, use)
            for key in cells.labels[np.bincount(cells.codes[perfect], minlength=cells.count) == cells.sizes]:
                values = key if len(use) > 1 else [key]
                found.append(" with ".join(f"{name} = {label(v)}" for name, v in zip(use, values, strict=True)))
    return found
