"""Tables for the GEE tests, and the published formulas written out with explicit matrices."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg, special, stats
from support import table

import bayes_models as bm
import mle_reference as mle

STRUCTURES = ["independent", "exchangeable", "unstructured", "ar1"]
LOCAL_ODDS = ["uniform", "category-exchangeable", "time-exchangeable"]
LINKS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l, "loglog": stats.gumbel_r}
TRUTH = {"threshold[0|1]": -1.0, "threshold[1|2]": 0.0, "threshold[2|3]": 1.2, "x": 1.5, "z": 0.5}


def respiratory(data=None, formula="status ~ treated + visit", **options):
    data = table("respiratory") if data is None else data
    return mle.OrdinalGEE(
        formula, data, **{"groups": "patient", "time": "visit", "correlation": "exchangeable", **options}
    )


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
    keywords = {
        "groups": "g",
        "time": "t",
        "group_weights": "w",
        "scale_weights": "s",
        "correlation": "exchangeable",
        **options,
    }
    return mle.OrdinalGEE("y ~ x + z + offset(o)", awkward() if data is None else data, **keywords)


def same(one, other, atol=1e-6):
    np.testing.assert_allclose(one.params, other.params, atol=atol, rtol=0)
    np.testing.assert_allclose(one.bse, other.bse, atol=atol, rtol=0)


def assert_engines_agree(model, **options):
    """In every part that GEE has without sampling, and well within the limits."""
    check = bm.crosscheck(model, model.fit(**options), draws=0)
    parts = check.parts.loc[["estimates", "standard errors", "predictions", "built graph"]]
    assert check.verdict == "agree" and (parts["gap"] < parts["limit"] / 10).all(), check.parts
    return check


def textbook(fit):
    """The scoring step that remains at a fit, its four covariances and the number of repaired clusters."""
    a, theta, law = fit.spec.arrays, fit.params.to_numpy(), LINKS[fit.model.options["link"]]
    m, p = a.categories - 1, len(theta)

    def mean(theta):
        slopes, nominal = np.split(theta[m:], [a.design.shape[1]])
        bounds = theta[:m] - a.nominal @ nominal.reshape(-1, m) - (a.design @ slopes + a.offset)[:, None]
        return np.diff(law.cdf(bounds), prepend=0)

    pi = mean(theta)
    d = np.stack([(mean(theta + h) - mean(theta - h)) / 2e-6 for h in 1e-6 * np.eye(p)], axis=-1)
    e = (a.response[:, None] == np.arange(m)) - pi
    sd = np.sqrt(pi * (1 - pi) / a.scale_weights[:, None])
    own = [(np.diag(q) - np.outer(q, q)) / np.sqrt(np.outer(q * (1 - q), q * (1 - q))) for q in pi]
    members = [sorted(np.flatnonzero(a.cluster == i), key=a.time.__getitem__) for i in range(len(a.cluster_weights))]
    if a.structure in LOCAL_ODDS:
        between = _raked(fit, pi)
    else:
        block = _blocks(a, members, e / sd, np.average(own, 0, a.cluster_weights[a.cluster]), p)

        def between(j, i):
            return block(a.time[j], a.time[i])

    parts, repaired = [], 0
    for rows, w in zip(members, a.cluster_weights, strict=True):
        r = np.block([[own[j] if j == i else between(j, i) for i in rows] for j in rows])
        if fit.details["repair"] or (a.structure in LOCAL_ODDS and np.linalg.eigvalsh(r)[0] < 0):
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


def _raked(fit, pi):
    """Two rows' correlations, from the odds ratios that the fit shows and plain iterative proportional fitting."""
    a, ratios, m = fit.spec.arrays, np.log(fit.local_odds_ratios().to_numpy()), pi.shape[1]
    cells, sd = np.column_stack([pi, 1 - pi.sum(axis=1)]), np.sqrt(pi * (1 - pi))

    def between(j, i):
        s, t = (a.time[j], a.time[i]) if a.timed else (0, 1)
        joint = np.exp(np.pad(ratios[s * m : s * m + m, t * m : t * m + m].cumsum(0).cumsum(1), (1, 0)))
        while np.abs(joint.sum(axis=1) / cells[j] - 1).max() > 1e-11:
            joint *= (cells[j] / joint.sum(axis=1))[:, None]
            joint *= cells[i] / joint.sum(axis=0)
        return (joint[:m, :m] - np.outer(pi[j], pi[i])) / np.outer(sd[j], sd[i])

    return between


def assert_solves_the_textbook_equations(model):
    """The fit is a root of the equations with explicit matrices, and has their four covariances."""
    for kind in ("robust", "model", "mancl-derouen", "kauermann-carroll"):
        fit = model.fit(cov=kind, tol=1e-9)
        if kind == "robust":
            step, covariances, repaired = textbook(fit)
            assert fit.converged and np.abs(step).max() < 1e-6 and repaired == fit.details["repaired_clusters"]
        np.testing.assert_allclose(fit.cov_params(), covariances[kind], atol=1e-6)
    return fit


def survey(seed=5, units=(2, 3, 5, 8, 12)):
    """A simulated stratified sample of clusters, with unequal weights, a domain and some missing answers."""
    rng = np.random.default_rng(seed)
    stratum = np.repeat(np.arange(len(units)), units)
    data = clustered(seed, rng.integers(3, 15, len(stratum)), slope=0.8)
    g = data["g"]
    return data.assign(
        stratum=stratum[g],
        unit=np.concatenate([np.arange(n) for n in units])[g],
        w=np.round(rng.lognormal(3 + 0.3 * stratum[g] + 0.2 * data["y"], 0.4), 2),
        units=(np.array(units) * (2 + np.arange(len(units)) % 3) - 1)[stratum[g]],
        people=np.bincount(stratum[g])[stratum[g]] * (2 + stratum[g]),
        domain=(rng.random(len(g)) < 0.7) & (g % 4 > 0),
        holed=data["x"].mask((rng.random(len(g)) < 0.1) | (g % 7 == 3)),
    )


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
