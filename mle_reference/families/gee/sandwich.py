"""The four covariances of a GEE estimate, and what the user must know about them."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, counted
from mle_reference.families.gee.arrays import Strata
from mle_reference.families.gee.equations import Equations

COVARIANCES = {
    "robust": "robust sandwich",
    "model": "model-based",
    "mancl-derouen": "Mancl-DeRouen sandwich",
    "kauermann-carroll": "Kauermann-Carroll sandwich",
}
CORRECTIONS = {"mancl-derouen": 1.0, "kauermann-carroll": 0.5}  # the power of (I − leverage)⁻¹
FEW_CLUSTERS = 40
_BATCH_CELLS = 2_000_000


class Sandwich:
    """Covariances in search coordinates, for the directions in the columns of ``span``."""

    def __init__(self, equations: Equations, span: Array, strata: Strata | None = None) -> None:
        self._equations, self._weights, self._strata = equations, equations.panel.weights, strata
        information = equations.information if np.isfinite(equations.information).all() else np.zeros((len(span),) * 2)
        values, vectors = np.linalg.eigh(span.T @ information @ span)
        kept = values > 1e-14 * values.max(initial=0)
        self.determined = bool(kept.all())
        self._root = span @ vectors[:, kept] / np.sqrt(values[kept])  # H⁻¹ = root root'
        self._scores = equations.scores @ self._root
        self.decisive = 0  # clusters that alone determine some parameter, once a correction has looked

    @property
    def clusters(self) -> float:
        return float(self._weights.sum())

    @property
    def size(self) -> int:
        return self._root.shape[1]

    @property
    def rank(self) -> int:
        """Of the robust covariance. The scores add up to zero at the root, which costs one."""
        centred = self._scores - self._weights @ self._scores / self.clusters
        meat = (centred.T * self._weights) @ centred if self._strata is None else self._by_design(self._strata)
        values = np.linalg.eigvalsh(meat)
        return int(np.sum(values > 1e-10 * max(values.max(initial=0), float(self._equations.panel.scale.mean()))))

    def covariance(self, kind: str) -> Array:
        if kind == "model":
            return self._root @ self._root.T
        if self._strata is not None:
            return self._root @ self._by_design(self._strata) @ self._root.T
        scores = self._corrected(CORRECTIONS[kind]) if kind in CORRECTIONS else self._scores
        return self._root @ ((scores.T * self._weights) @ scores) @ self._root.T

    def _by_design(self, strata: Strata) -> Array:
        """Binder's (1983) B: the units' squares about their stratum's mean. A unit with no rows has a score of 0."""
        stratum, sampled = strata.of_cluster[self._equations.panel.kept_clusters], strata.sampled
        means = np.zeros((len(sampled), self.size))
        np.add.at(means, stratum, self._scores / sampled[stratum, None])
        factors = (1 - strata.fraction) * sampled / np.maximum(sampled - 1, 1)
        centred, absent = self._scores - means[stratum], sampled - np.bincount(stratum, minlength=len(sampled))
        return (centred.T * factors[stratum]) @ centred + (means.T * (factors * absent)) @ means

    def notes(self, kind: str) -> list[str]:
        if self._strata is not None:
            note = (
                f"The design-based covariance is singular, with rank {self.rank} for {self.size} parameters: there are "
                "too few sampling units. Joint tests may not hold, and standard errors may be too small."
            )
            return [Doubt(note)] if self.rank < self.size else []
        clusters, notes = counted(self.clusters, "cluster"), list[str]()
        if self.rank < self.size:
            cause = (
                f"{clusters} cannot support {counted(len(self._root), 'parameter')}"
                if self.clusters <= self.size
                else "some parameters rest on too few distinct clusters"
            )
            text = (
                f"The robust covariance is singular, with rank {self.rank}: {cause}. "
                "Its standard errors are too small, and a low ratio of robust to model-based standard errors is a "
                "symptom of this, not a sign of a good fit. "
            )
            if kind == "model":
                notes.append(text + "The model-based ones shown here hold only if the working correlation is right.")
            else:
                remedy = "Use cov='mancl-derouen' for" if kind == "robust" else "The correction helps with"
                notes.append(
                    Doubt(f"{text}{remedy} single coefficients; for joint tests use fewer parameters or OrdinalMixed.")
                )
        elif kind == "robust" and self.clusters < FEW_CLUSTERS:
            notes.append(
                f"With only {clusters} the robust standard errors tend to be too small. "
                "We recommend cov='mancl-derouen', which corrects them and uses t intervals."
            )
        if self.decisive:
            notes.append(
                Doubt(
                    f"In {counted(self.decisive, 'cluster')}, the cluster alone determines some parameter. No "
                    "correction can see how it varies between clusters, so its standard error is too small."
                )
            )
        return notes

    def _corrected(self, power: float) -> Array:
        """(I − Q_i)^−power u_i, where Q_i is the cluster's share of the information, in coordinates with H = I."""
        result, batch = np.empty_like(self._scores), max(1, _BATCH_CELLS // len(self._root) ** 2)
        self.decisive = 0
        for start in range(0, len(result), batch):
            stop = min(start + batch, len(result))
            shares, axes = np.linalg.eigh(self._root.T @ self._equations.cluster_information(start, stop) @ self._root)
            alone = shares > 1 - 1e-8
            self.decisive += int(alone.any(axis=1).sum())
            along = (
                np.einsum("ijk,ij->ik", axes, self._scores[start:stop]) * np.where(alone, np.inf, 1 - shares) ** -power
            )
            result[start:stop] = np.einsum("ijk,ik->ij", axes, along)
        return result
