"""From the DataFrame to the standard errors, in a warm process."""

import shutil
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.common import NIMH, PEERS, TVSFP, Job, Skipped, agreement, outside, ratio, run, simulated, spread, timed

COLUMNS = ["work", "peer", "peer's time", "our time", "ratio", "gap in the coefficients"]
SLOPES = "x1 + x2 + x3"


def jobs(options: Namespace) -> list[Job]:
    chosen = [tvsfp, nimh, *([] if options.quick else [large]), gee, counts, errors]
    return [*(partial(job, options.repeats) for job in chosen), partial(in_python, options)]


def tvsfp(repeats: int) -> Iterator[list[str]]:
    """Our fits are so short that they take turns with the peer's, or they would see one state of the machine."""
    data, ours, theirs = pd.read_csv(outside("tvsfp")), [], []
    for _ in range(10 * repeats):
        seconds, fit = _ours(lambda: mle.OrdinalMixed(TVSFP, data, link="probit").fit(nodes=10))
        peer, beta = _in_r("tvsfp", data, 1)
        ours, theirs = ours + seconds, theirs + peer
    yield _row("TVSFP, random intercept, 10 nodes", "`clmm2`", (theirs, beta), ours, fit)


def nimh(repeats: int) -> Iterator[list[str]]:
    data = pd.read_csv(outside("nimh_schizophrenia"))
    seconds, fit = _ours(lambda: mle.OrdinalMixed(NIMH, data, link="probit").fit())
    # The peer's answer is the Laplace approximation's, so it is held against ours of that.
    yield _row(
        "NIMH, random slopes, accurate default",
        "`clmm`, Laplace",
        _in_r("nimh", data, repeats),
        seconds,
        fit.model.fit(nodes=1),
    )


def large(repeats: int) -> Iterator[list[str]]:
    data = simulated(20_000)
    seconds, fit = _ours(lambda: mle.OrdinalMixed(f"y ~ {SLOPES} + (1 | id)", data).fit(nodes=10))
    yield _row("20,000 simulated rows in clusters of 10, 10 nodes", "`clmm`", _in_r("large", data, 1), seconds, fit)


def gee(repeats: int) -> Iterator[list[str]]:
    """The peers estimate the working association in other ways, so their answers are only close."""
    import statsmodels.api as sm

    data, title = simulated(20_000), "exchangeable GEE, the same rows"
    seconds, fit = _ours(
        lambda: mle.OrdinalGEE(f"y ~ {SLOPES}", data, groups="id", correlation="exchangeable").fit(cov="robust")
    )

    def peer(structure: Callable[[], Any]) -> Any:
        return sm.OrdinalGEE.from_formula(f"y ~ 0 + {SLOPES}", "id", data, cov_struct=structure()).fit().params[-3:]

    # The first is statsmodels' structure for ordinal data. The second gives all indicators one correlation.
    structures = {
        "GlobalOddsRatio": partial(sm.cov_struct.GlobalOddsRatio, "ordinal"),
        "Exchangeable": sm.cov_struct.Exchangeable,
    }
    for name, structure in structures.items():
        yield _row(
            title, f"statsmodels, `{name}`", timed(partial(peer, structure), repeats, warm=False), seconds, fit, 2
        )
    yield _row(title, "`ordgee`", _in_r("gee", data, repeats), seconds, fit, np.inf)


def counts(repeats: int) -> Iterator[list[str]]:
    """The negative binomial is another model with the same mean."""
    import statsmodels.formula.api as smf

    data, formula = simulated(100_000), f"count ~ {SLOPES}"
    seconds, fit = _ours(lambda: mle.PoissonInverseGaussian(formula, data).fit())
    peer = timed(lambda: _with_errors(smf.negativebinomial(formula, data).fit(disp=0))[1:4], 3 * repeats)
    yield _row("one count, 100,000 rows", "statsmodels' negative binomial", peer, seconds, fit, 2)


def errors(repeats: int) -> Iterator[list[str]]:
    import statsmodels.formula.api as smf

    data, formula = simulated(100_000), "score ~ w + x2 + x3"
    seconds, _ = _ours(lambda: mle.ErrorsInVariables(formula, data, error_var={"w": 0.25}).fit())
    peer = timed(lambda: _with_errors(smf.ols(formula, data).fit())[1:], 3 * repeats)
    # Least squares is the limit of no error.
    exact = mle.ErrorsInVariables(formula, data, error_var={"w": 1e-12}).fit()
    yield _row("errors in variables, 100,000 rows", "statsmodels' least squares", peer, seconds, exact)


def in_python(options: Namespace) -> Iterator[list[str]]:
    """Their answers are the Laplace approximation's, so they are held against ours of that. The first is only close."""
    if not options.peers:
        raise Skipped("give --peers to compare with interlace-lme and StatsPAI")
    data = pd.read_csv(outside("tvsfp"))
    seconds, fit = _ours(lambda: mle.OrdinalMixed(TVSFP, data).fit())
    for name, limit in (("interlace-lme", 2), ("StatsPAI", 0.02)):
        printed = run([options.peers, PEERS / "ordinal.py", name, outside("tvsfp"), options.repeats])
        peer = [list(map(float, line.split())) for line in printed.splitlines()[-2:]]
        yield _row("TVSFP, logit, accurate default", f"{name}, Laplace", peer, seconds, fit.model.fit(nodes=1), limit)


def _with_errors(result: Any) -> Any:
    assert np.isfinite(result.bse.to_numpy()).all()
    return result.params


def _ours(fit: Callable[[], Any]) -> tuple[list[float], Any]:
    def work() -> Any:
        _with_errors(result := fit())
        return result

    with warnings.catch_warnings():
        warnings.simplefilter("error", mle.FitWarning)
        return timed(work, 15)


def _in_r(peer: str, data: pd.DataFrame, repeats: int) -> tuple[list[float], list[float]]:
    if not shutil.which("Rscript"):
        raise Skipped("install R with its packages ordinal and geepack")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        seconds, beta = run(["Rscript", PEERS / "fits.R", peer, path, repeats]).splitlines()[-2:]
    return list(map(float, seconds.split())), list(map(float, beta.split()))


def _row(work: str, name: str, peer: Any, seconds: list[float], fit: Any, limit: float = 0.02) -> list[str]:
    slopes = [parameter.name for parameter in fit.spec.parameters if parameter.kind == "coefficient"]
    gap = float(np.max(np.abs(fit.params[slopes].to_numpy() - np.asarray(peer[1])) / fit.bse[slopes].to_numpy()))
    return [
        work,
        name,
        spread(peer[0], " s"),
        spread(seconds, " s"),
        ratio(peer[0], seconds),
        agreement(gap, limit, "se"),
    ]
