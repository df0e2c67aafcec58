"""One run of nutpie's NUTS on a whitened target. Only this module uses its kinds of model and its raw trace."""

import contextlib
import dataclasses
import functools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import nutpie
import pyarrow
from numba import types
from nutpie.compile_pymc import CompiledPyMCModel
from nutpie.compiled_pyfunc import from_pyfunc
from nutpie.sample import CompiledModel

from bayes_models.posterior.draws import spaced
from bayes_models.sampling.target import Target
from bayes_models.tape import Tape, kernel
from mle_reference.arrays import Array
from mle_reference.compiled import c_function
from mle_reference.contract.rowwise import pieces
from mle_reference.numerics.threads import thread_count

_DRAWN = len(kernel.FRAME)  # the place after a frame, where its chain's iterations are counted
_NEXT = _DRAWN + 1  # and where the place of the next of its `_Store.rows` is noted
_AT_ONCE = 4_000_000  # coordinates, whose outputs are worked out in one call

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
class NutsSettings:
    draws: int
    tune: int
    chains: int
    target_accept: float


@dataclass(frozen=True)
class Run:
    """Each of the target's outputs as (chains, draws, ...), and the sampler's statistics as (chains, draws).

    An output that is no scalar has only the draws that were kept whole.
    """

    outputs: list[Array]
    statistics: dict[str, Array]
    points: Array  # a few of the draws, in the sampler's whitened coordinates
    densities: Array  # the log-density that the sampler had at each


class _Store:
    """What a chain's callbacks see: a frame, the count of iterations, and room for the coordinates after the ``head``.

    nutpie keeps the head of every draw. Each of the ``rows`` has an iteration's number, and then the rest of its point.
    """

    def __init__(self, frame: Array, head: int, size: int, iterations: Array) -> None:
        self.head = head
        self.record = np.zeros(_NEXT + 2 + len(iterations) * (1 + size - head), np.int64)
        self.rows = self.record[_NEXT + 1 : -1].reshape(len(iterations), -1)
        self.record[: len(frame)] = frame
        self.record[_NEXT] = _NEXT + 1
        self.rows[:, 0] = iterations
        self.record[-1] = -1


def run_nuts(
    target: Target, settings: NutsSettings, seed: int, report: Callable[[int], None], whole: int | None = None
) -> Run:
    """``report`` is told how many iterations are done. Ctrl-C cancels the chains and is raised.

    Only so many `spaced` draws of each chain are kept ``whole``, with the standardised variables; by default all.
    """
    size = target.size
    at = spaced(settings.draws, whole or settings.draws)
    head = target.whitened if len(at) < settings.draws else size
    new_store = functools.partial(_Store, head=head, size=size, iterations=settings.tune + at)
    new_model = _on_tape if isinstance(target.program, Tape) else _in_python
    seeds = deque(np.random.default_rng(seed).integers(2**63, size=settings.chains).tolist())
    running: deque[tuple[Any, Path | None]] = deque()
    stores, traces = [], []
    with contextlib.ExitStack() as folders:
        try:
            # nutpie gives all of a sampler's chains the same memory, so each chain is a sampler of its own.
            while seeds or running:
                while seeds and len(running) < thread_count():
                    model, store = new_model(target, new_store)
                    folder = Path(folders.enter_context(TemporaryDirectory())) if head < size else None
                    stores.append(store)
                    running.append((_start(model, settings, seeds.popleft(), folder), folder))
                with contextlib.suppress(TimeoutError):
                    oldest, folder = running[0]
                    traces.append(_columns(oldest.wait(timeout=0.2), folder))
                    running.popleft()
                for _, folder in running:
                    _discard_vectors(folder)
                report(int(sum(store.record[_DRAWN] for store in stores)))
        except BaseException:
            for sampler, _ in running:
                with contextlib.suppress(Exception):  # the one that failed has ended already
                    sampler.cancel()
            raise
    return _collected(target, settings, at, stores, traces)


def _collected(
    target: Target, settings: NutsSettings, at: Array, stores: list[_Store], traces: list[dict[str, Array]]
) -> Run:
    """From the finished chains, whose draws ``at`` were kept whole."""
    size, head = target.size, stores[0].head
    heads = np.array([trace["point"].reshape(-1, head)[-settings.draws :] for trace in traces])
    assert head == size or all(store.record[_DRAWN] == settings.tune + settings.draws for store in stores)
    rests = [store.rows[:, 1:].view(float) for store in stores]
    table = {ours: np.array([trace[name][-settings.draws :] for trace in traces]) for ours, name in _STATISTICS.items()}
    outputs = _outputs(target, heads[:, at], rests)
    if len(at) < settings.draws:  # the scalars do not depend on the standardised variables
        zeros = np.broadcast_to(0.0, (settings.chains, settings.draws, size - head))
        scalars = iter(_outputs(target, heads, zeros, scalars=True))
        outputs = [next(scalars) if each.ndim == 2 else each for each in outputs]
    chains, draws = np.divmod(np.linspace(0, settings.chains * len(at) - 1, 4).astype(int), len(at))
    few = np.hstack([heads[chains, at[draws]], [rests[c][d] for c, d in zip(chains, draws, strict=True)]])
    return Run(outputs, table, few, table["lp"][chains, at[draws]])


def _outputs(target: Target, heads: Array, rests: Any, scalars: bool = False) -> list[Array]:
    """All, or the ``scalars`` alone, for the two parts of (chains, draws) points, which are read a few at a time."""
    whitening, found = target.whitening, list[Array]()
    for chain, at in product(range(len(heads)), pieces(heads.shape[1], target.size, _AT_ONCE)):
        outputs = target.program.outputs(whitening(np.hstack([heads[chain, at], rests[chain][at]])))
        outputs = [each for each in outputs if each.ndim == 1 or not scalars]
        found = found or [np.empty((*heads.shape[:2], *each.shape[1:])) for each in outputs]
        for whole, part in zip(found, outputs, strict=True):
            whole[chain, at] = part
    return found


def _start(model: CompiledModel, settings: NutsSettings, seed: int, folder: Path | None) -> Any:
    """The trace goes to the ``folder``, if there is one."""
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
        zarr_store=folder and nutpie.zarr_store.LocalStore(folder),
    )


def _discard_vectors(folder: Path | None) -> None:
    """The last nutpie for Python 3.11 records each draw's whole point and gradient, unasked. On disk they can go."""
    for chunk in folder.glob("*sample_stats/*/c/*/*/0") if folder else ():
        chunk.unlink()


def _columns(trace: Any, folder: Path | None) -> dict[str, Array]:
    """A finished chain's points and statistics, by nutpie's names."""
    if folder is None:
        (points,), (statistics,) = trace.get_arrow_trace()
        return {"point": _column(points, "point")} | {name: _column(statistics, name) for name in _STATISTICS.values()}
    import zarr

    paths = {"point": "posterior/point"} | {name: f"sample_stats/{name}" for name in _STATISTICS.values()}
    return {name: np.asarray(zarr.open_array(folder / path, mode="r")[0]) for name, path in paths.items()}


def _first_point(size: int, seed: int) -> Array:
    """Wider than the posterior, so that R-hat has something to find. nutpie asks again if it has no density."""
    rng = np.random.default_rng(seed)
    return rng.uniform(-2, 2, size) * rng.choice([1.0, 1.0, 0.5, 0.05])


def _on_tape(target: Target, new_store: Callable[[Array], _Store]) -> tuple[CompiledModel, _Store]:
    """A model that nutpie calls without Python. Its fields vary with nutpie's version."""
    assert isinstance(target.program, Tape)
    frame, size = target.program.frame(target.whitening), target.size
    store = new_store(frame.record)
    unused = {f.name: None for f in dataclasses.fields(CompiledPyMCModel) if f.default is dataclasses.MISSING}
    used = {
        "compiled_logp_func": kernel.entry(),
        "compiled_expand_func": _keeper(),
        "initial_point_func": functools.partial(_first_point, size),
        "user_data": store.record,
        "logp_func": frame,  # nutpie holds the model, and so the frame's memory, for as long as its chain runs
        "n_expanded": store.head,
        "shape_info": (["point"], [slice(store.head)], [(store.head,)]),
        "_n_dim": size,
    }
    return CompiledPyMCModel(**unused | used), store


def _keep(size: int, head: int, point: Any, out: Any, record: Any) -> int:
    """It copies the coordinates' bits, as whole numbers."""
    for i in range(head):
        out[i] = point[i]
    row = record[_NEXT]
    if record[row] == record[_DRAWN]:
        for i in range(head, size):
            record[row + 1 + i - head] = point[i]
        record[_NEXT] += 1 + size - head
    record[_DRAWN] += 1
    return 0


@functools.cache
def _keeper() -> Any:
    bits = types.CPointer(types.int64)
    return c_function(_keep, types.int64(types.int64, types.int64, bits, bits, bits))


def _in_python(target: Target, new_store: Callable[[Array], _Store]) -> tuple[CompiledModel, _Store]:
    """As `_on_tape`, for a graph that PyTensor compiled."""
    size, store = target.size, new_store(np.zeros(0))

    def keep(point: Array) -> dict[str, Array]:
        store.rows[store.rows[:, 0] == store.record[_DRAWN], 1:] = point[store.head :].view(np.int64)
        store.record[_DRAWN] += 1
        return {"point": point[: store.head].copy()}

    density = functools.partial(target.program.function, target.whitening)
    start = functools.partial(_first_point, size)
    model = from_pyfunc(
        size, density, lambda *_: keep, [np.dtype(float)], [(store.head,)], ["point"], make_initial_point_fn=start
    )
    return model, store


def _column(batch: Any, name: str) -> Array:
    column = pyarrow.array(batch.column(name))
    return (column.flatten() if hasattr(column, "flatten") else column).to_numpy(zero_copy_only=False)
