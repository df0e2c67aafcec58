"""One run of nutpie's NUTS on a whitened target. Only this module uses its kinds of model and its raw trace."""

import contextlib
import dataclasses
import functools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pyarrow
from numba import types
from nutpie.compile_pymc import CompiledPyMCModel
from nutpie.compiled_pyfunc import from_pyfunc
from nutpie.sample import CompiledModel

from bayes_models.sampling.target import Target
from bayes_models.tape import Tape, Whitening, kernel
from mle_reference.arrays import Array
from mle_reference.compiled import c_function
from mle_reference.numerics.threads import thread_count

_DRAWN = len(kernel.FRAME)  # the place after a frame, where its chain's iterations are counted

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
    seeds = deque(np.random.default_rng(seed).integers(2**63, size=settings.chains).tolist())
    running: deque[Any] = deque()
    counters, traces = [], []
    try:
        # nutpie gives all of a sampler's chains the same memory, so each chain is a sampler of its own.
        while seeds or running:
            while seeds and len(running) < thread_count():
                model, counter = (_on_tape if isinstance(target.program, Tape) else _in_python)(target, whitening)
                counters.append(counter)
                running.append(_start(model, settings, seeds.popleft()))
            try:
                traces.append(running[0].wait(timeout=0.2).get_arrow_trace())
                running.popleft()
            except TimeoutError:
                pass
            report(int(sum(counter[0] for counter in counters)))
    except BaseException:
        for sampler in running:
            with contextlib.suppress(Exception):  # the one that failed has ended already
                sampler.cancel()
        raise
    points, statistics = ([trace[k][0] for trace in traces] for k in range(2))
    kept = np.vstack([_column(chain, "point").reshape(-1, size)[-settings.draws :] for chain in points])
    outputs = [
        v.reshape(settings.chains, settings.draws, *v.shape[1:]) for v in target.program.outputs(whitening(kept))
    ]
    table = {
        k: np.array([_column(chain, v)[-settings.draws :] for chain in statistics]) for k, v in _STATISTICS.items()
    }
    few = np.linspace(0, len(kept) - 1, 4).astype(int)
    return Run(outputs, table, kept[few], table["lp"].ravel()[few])


def _start(model: CompiledModel, settings: Settings, seed: int) -> Any:
    return nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.tune,
        chains=1,
        cores=1,
        seed=seed,
        target_accept=settings.target_accept,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
        return_raw_trace=True,
    )


def _first_point(size: int, seed: int) -> Array:
    """Wider than the posterior, so that R-hat has something to find. nutpie asks again if it has no density."""
    rng = np.random.default_rng(seed)
    return rng.uniform(-2, 2, size) * rng.choice([1.0, 1.0, 0.5, 0.05])


def _on_tape(target: Target, whitening: Whitening) -> tuple[CompiledModel, Array]:
    """A model that nutpie calls without Python, and its count of iterations. Its fields vary with nutpie's version."""
    assert isinstance(target.program, Tape)
    frame, size = target.program.frame(whitening), target.size
    record = np.append(frame.record, 0)
    unused = {f.name: None for f in dataclasses.fields(CompiledPyMCModel) if f.default is dataclasses.MISSING}
    used = {
        "compiled_logp_func": kernel.entry(),
        "compiled_expand_func": _keeper(),
        "initial_point_func": functools.partial(_first_point, size),
        "user_data": record,
        "logp_func": frame,  # nutpie holds the model, and so the frame's memory, for as long as its chain runs
        "n_expanded": size,
        "shape_info": (["point"], [slice(size)], [(size,)]),
        "_n_dim": size,
    }
    return CompiledPyMCModel(**unused | used), record[_DRAWN:]


def _keep(size: int, _: int, point: Any, out: Any, frame: Any) -> int:
    for i in range(size):
        out[i] = point[i]
    frame[_DRAWN] += 1
    return 0


@functools.cache
def _keeper() -> Any:
    numbers = types.CPointer(types.float64)
    return c_function(_keep, types.int64(types.int64, types.int64, numbers, numbers, types.CPointer(types.int64)))


def _in_python(target: Target, whitening: Whitening) -> tuple[CompiledModel, Array]:
    """As `_on_tape`, for a graph that PyTensor compiled."""
    size, counter = target.size, np.zeros(1, np.int64)

    def keep(point: Array) -> dict[str, Array]:
        counter[0] += 1
        return {"point": point.copy()}

    density, start = functools.partial(target.program.function, whitening), functools.partial(_first_point, size)
    model = from_pyfunc(
        size, density, lambda *_: keep, [np.dtype(float)], [(size,)], ["point"], make_initial_point_fn=start
    )
    return model, counter


def _column(batch: Any, name: str) -> Array:
    column = pyarrow.array(batch.column(name))
    return (column.flatten() if hasattr(column, "flatten") else column).to_numpy(zero_copy_only=False)
