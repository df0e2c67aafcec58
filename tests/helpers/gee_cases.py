"""Tables for the GEE tests, and the published formulas written out with explicit matrices."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg, special, stats
from support import table

import mle_reference as mle

STRUCTURES = ["independent", "exchangeable", "unstructured", "ar1"]
LINKS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l, "loglog": stats.gumbel_r}
TRUTH = {"threshold[0|1]": -1.0, "threshold[1|2]": 0.0, "threshold[2|3]": 1.2, "x": 1.5, "z": 0.5}


def respiratory(data=None, formula="status ~ treated + visit", **options):
    data = table("respiratory") if data is None else data
    return mle.OrdinalGEE(formula, data, **{"groups": "patient", "time": "visit", **options})


def poverty(**options):
    formula = "poverty ~ province / (farms + schools + medics + malnutrition)"
    nesting = {"groups": ["province", "district"], "time": "subdistrict", "reference": "last"}
    return mle.OrdinalGEE(formula, table("poverty_simulated"), **nesting, **options)


def clustered(seed, sizes, rho=0.3, slope=1.5):
    """A marginal logit model with the values in TRUTH: x varies by row and z by cluster."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(len(sizes)), sizes)
    x, z = rng.normal(size=len(g)), g % 2
    score = np.sqrt(rho) * rng.normal(size=len(sizes))[g] + np.sqrt(1 - rho) * rng.normal(size=len(g))
    y = np.searchsorted([-1, 0, 1.2], slope * x + 0.5 * z + special.logit(special.ndtr(score)))
    return pd.DataFrame({"g": g, "t": np.concatenate([np.arange(n) for n in sizes]), "x": x, "z": z, "y": y})


def awkward(seed=3, clusters=60, slope=0.8):
    """Missing visits, shuffled rows, an offset and both kinds of weight."""
    data = clustered(seed, [4] * clusters, slope=slope).sample(frac=0.85, random_state=seed)
    rng = np.random.default_rng(seed)
    return data.assign(o=rng.normal(0, 0.3, len(data)), s=rng.uniform(0.6, 1.2, len(data)), w=1 + data["g"] % 3)


def awkward_model(data=None, **options):
    keywords = {"groups": "g", "time": "t", "group_weights": "w", "scale_weights": "s", **options}
    return mle.OrdinalGEE("y ~ x + z + offset(o)", awkward() if data is None else data, **keywords)


def same(one, other, atol=1e-6):
    np.testing.assert_allclose(one.params, other.params, atol=atol, rtol=0)
    np.testing.assert_allclose(one.bse, other.bse, atol=atol, rtol=0)


def textbook(fit):
    """The scoring step that remains at a fit, its four covariances and the number of repaired clusters."""
    a, theta, law = fit.spec.arrays, fit.params.to_numpy(), LINKS[fit.model.options["link"]]
    m, p = a.categories - 1, len(theta)

    def mean(theta):
        return np.diff(law.cdf(theta[:m] - (a.design @ theta[m:] + a.offset)[:, None]), prepend=0)

    pi = mean(theta)
    d = np.stack([(mean(theta + h) - mean(theta - h)) / 2e-6 for h in 1e-6 * np.eye(p)], axis=-1)
    e = (a.response[:, None] == np.arange(m)) - pi
    sd = np.sqrt(pi * (1 - pi) / a.scale_weights[:, None])
    own = [(np.diag(q) - np.outer(q, q)) / np.sqrt(np.outer(q * (1 - q), q * (1 - q))) for q in pi]
    members = [sorted(np.flatnonzero(a.cluster == i), key=a.time.__getitem__) for i in range(len(a.cluster_weights))]
    block = _blocks(a, members, e / sd, np.average(own, 0, a.cluster_weights[a.cluster]), p)
    parts, repaired = [], 0
    for rows, w in zip(members, a.cluster_weights, strict=True):
        r = np.block([[own[j] if j == i else block(a.time[j], a.time[i]) for i in rows] for j in rows])
        if fit.details["repair"]:
            c = max(0, (0.3 - np.linalg.eigvalsh(r)[0]) / 0.7)
            r, repaired = (r + c * np.eye(len(r))) / (1 + c), repaired + w * (c > 0)
        rows_d = (d / sd[..., None])[rows].reshape(-1, p)
        parts.append((w, rows_d, np.linalg.solve(r, rows_d).T, (e / sd)[rows].ravel()))
    bread = np.linalg.inv(sum(w * gain @ rows_d for w, rows_d, gain, _ in parts))
    covariances = {"model": bread}
    for kind, power in (("robust", 0), ("mancl-derouen", -1), ("kauermann-carroll", -0.5)):
        meat = 0
        for w, rows_d, gain, error in parts:
            u = gain @ linalg.fractional_matrix_power(np.eye(len(error)) - rows_d @ bread @ gain, power).real @ error
            meat = meat + w * np.outer(u, u)
        covariances[kind] = bread @ meat @ bread
    return bread @ sum(w * gain @ error for w, _, gain, error in parts), covariances, repaired


def _blocks(a, members, r, mean_block, p):
    pairs = [
        (a.time[j], a.time[i], w, np.outer(r[j], r[i]))
        for rows, w in zip(members, a.cluster_weights, strict=True)
        for j, i in combinations(rows, 2)
    ]

    def moment(wanted):
        chosen = [(w, product) for s, t, w, product in pairs if wanted(s, t)]
        count = sum(w for w, _ in chosen)
        return sum(w * product for w, product in chosen) / (count - p if count >= 2 * p else count)

    m = len(mean_block)
    if a.structure == "independent":
        return lambda s, t: np.zeros((m, m))
    if a.structure == "fixed":
        return lambda s, t: a.fixed[s * m : s * m + m, t * m : t * m + m]
    if a.structure == "unstructured":
        known = {key: moment(lambda *times, key=key: times == key) for key in {pair[:2] for pair in pairs}}
        return lambda s, t: known[s, t] if s < t else known[t, s].T
    b = moment(lambda s, t: a.structure == "exchangeable" or t - s == 1)
    b = (b + b.T) / 2
    if a.structure == "exchangeable":
        return lambda s, t: b
    return lambda s, t: b @ np.linalg.matrix_power(np.linalg.solve(mean_block, b), abs(s - t) - 1)
