"""One run of nutpie's NUTS on a whitened target. Only this module uses its ``from_pyfunc`` and its raw trace."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pyarrow
from nutpie.compiled_pyfunc import from_pyfunc

from bayes_models.sampling.target import Target
from mle_reference.arrays import Array
from mle_reference.numerics.threads import thread_count

# nutpie's name for each statistic that is kept, by ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
}


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    chains: int
    target_accept: float


@dataclass(frozen=True)
class Run:
    """Each of the target's outputs as (chains, draws, ...), and the sampler's statistics as (chains, draws)."""

    outputs: list[Array]
    statistics: dict[str, Array]
    points: Array  # a few of the draws, in the sampler's whitened coordinates
    densities: Array  # the log-density that the sampler had at each


def run_nuts(target: Target, settings: Settings, seed: int, report: Callable[[int], None]) -> Run:
    """``report`` is told how many iterations are done. Ctrl-C cancels the chains and is raised."""
    whitening, size = target.whitening, target.size
    done: list[int] = [0]
    lock = threading.Lock()

    def make_expand(*_: int) -> Callable[[Array], dict[str, Array]]:
        def expand(point: Array) -> dict[str, Array]:
            with lock:
                done[0] += 1
            return {"point": point.copy()}

        return expand

    def first_point(chain_seed: int) -> Array:
        # Wider than the posterior, so that R-hat has something to find. nutpie asks again if it has no density.
        rng = np.random.default_rng(chain_seed)
        return rng.uniform(-2, 2, size) * rng.choice([1.0, 1.0, 0.5, 0.05])

    model = from_pyfunc(
        size,
        lambda: target.program.function(whitening),
        make_expand,
        [np.dtype(float)],
        [(size,)],
        ["point"],
        make_initial_point_fn=first_point,
    )
    sampler = nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=min(settings.chains, thread_count()),
        seed=seed,
        target_accept=settings.target_accept,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
        return_raw_trace=True,
    )
    try:
        while True:
            try:
                trace = sampler.wait(timeout=0.2)
                break
            except TimeoutError:
                report(done[0])
    except BaseException:
        sampler.cancel()
        raise
    points, statistics = trace.get_arrow_trace()
    kept = np.vstack([_column(chain, "point").reshape(-1, size)[-settings.draws :] for chain in points])
    outputs = [
        v.reshape(settings.chains, settings.draws, *v.shape[1:]) for v in target.program.outputs(whitening(kept))
    ]
    table = {
        k: np.array([_column(chain, v)[-settings.draws :] for chain in statistics]) for k, v in _STATISTICS.items()
    }
    few = np.linspace(0, len(kept) - 1, 4).astype(int)
    return Run(outputs, table, kept[few], table["lp"].ravel()[few])


def _column(batch: Any, name: str) -> Array:
    column = pyarrow.array(batch.column(name))
    return (column.flatten() if hasattr(column, "flatten") else column).to_numpy(zero_copy_only=False)
