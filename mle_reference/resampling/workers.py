"""Where replicates run: in this process, on local cores through joblib, or on a Dask cluster.

Replicate i always draws from the stream (seed, i), so neither the place nor the order changes its result.
"""

import functools
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

import joblib
import numpy as np

from mle_reference.arrays import quiet
from mle_reference.errors import InputError, muted
from mle_reference.progress import stage
from mle_reference.resampling.checkpoint import Record

Task = Callable[[np.random.Generator], Record]
Results = Generator[tuple[int, Record], None, None]

FAILURES = (InputError, ArithmeticError, np.linalg.LinAlgError)  # of data that cannot be fitted

_WORTH_WORKERS = 20.0  # seconds of work left; each worker spends a few on its imports
_CONNECT_SECONDS = 20
_POOL_ATTEMPTS = 3


@quiet
def replicate(task: Task, seed: int, number: int) -> tuple[int, Record]:
    """Run one replicate. Data that cannot be fitted are an outcome, not an error."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
    with muted(), stage("A replicate", shown=False):
        try:
            return number, task(rng)
        except FAILURES as error:
            return number, {"status": "failed", "reason": reason_of(error)}


def reason_of(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def locally(task: Task, seed: int, numbers: Sequence[int], workers: int | None) -> Results:
    """With no number of workers, start here, and bring in all cores once the work proves long enough."""
    left = list(numbers)[::-1]
    spent: list[float] = []
    cores = joblib.cpu_count() if workers is None or workers == -1 else workers
    while left and (cores == 1 or workers is None):
        # The quickest so far is the guide, since the first replicate may also compile.
        if cores > 1 and len(spent) > 1 and min(spent) * len(left) >= _WORTH_WORKERS:
            break
        start = time.monotonic()
        yield replicate(task, seed, left.pop())
        spent = [*spent[-4:], time.monotonic() - start]
    pending = dict.fromkeys(left[::-1])
    for _ in range(_POOL_ATTEMPTS):
        if not pending:
            return
        try:
            for number, record in _in_pool(task, seed, list(pending), cores):
                del pending[number]
                yield number, record
        except (BrokenProcessPool, joblib.externals.loky.BrokenProcessPool):
            continue
    if pending:
        raise InputError("Worker processes keep dying, perhaps for lack of memory. Try fewer, with ``workers=``.")


def _in_pool(task: Task, seed: int, numbers: list[int], cores: int) -> Results:
    pool = joblib.Parallel(cores, backend="loky", return_as="generator_unordered", max_nbytes=None)
    with _children_ignore_interrupts():
        results = pool(joblib.delayed(replicate)(task, seed, number) for number in numbers)
    try:
        while (result := next(results, None)) is not None:
            yield result
    finally:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="joblib")  # it remarks on the tasks that an interruption cancels
            results.close()


@contextmanager
def _children_ignore_interrupts() -> Iterator[None]:
    """Workers that start in this block ignore Ctrl-C, which reaches them too. This process stops them itself."""
    before = signal.getsignal(signal.SIGINT)
    if before is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def on_cluster(task: Task, seed: int, numbers: Sequence[int], scheduler: Any) -> Results:
    """Run on a Dask cluster, given its address or a client. Dask repeats what a lost worker had in hand."""
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise InputError("A Dask cluster needs the extra: pip install 'bayes-models[distributed]'.") from None
    with _connected(distributed, scheduler) as client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # The task is the result of a job, not scattered data, so the scheduler can make it again after a loss.
        shared = client.submit(bytes, cloudpickle.dumps(task), pure=False)
        futures = client.map(_remote, numbers, payload=shared, seed=seed, pure=False)
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
        except distributed.KilledWorker:
            raise InputError("The cluster's workers keep dying on one replicate, perhaps for lack of memory.") from None
        except (distributed.CancelledError, distributed.comm.CommClosedError):
            raise InputError("The connection to the Dask scheduler was lost.") from None
        except ImportError as error:
            raise InputError(f"The cluster's workers need the same bayes-models installed ({error}).") from None
        finally:
            if client.status == "running":
                client.cancel([shared, *futures])


def _remote(number: int, payload: bytes, seed: int) -> tuple[int, Record]:
    # Warning filters and BLAS limits belong to the process, so a worker's threads take turns.
    with _TURN:
        return replicate(_unpacked(payload), seed, number)


_TURN = threading.Lock()


@functools.lru_cache(maxsize=1)
def _unpacked(payload: bytes) -> Task:
    import cloudpickle

    return cloudpickle.loads(payload)


@contextmanager
def _connected(distributed: Any, scheduler: Any) -> Iterator[Any]:
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    address = getattr(scheduler, "scheduler_address", scheduler)
    if not isinstance(address, str) or not address:
        raise InputError(
            f"``scheduler=`` must be a Dask scheduler's address, a cluster or a client, not {scheduler!r}."
        )
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address!r}: {error}.") from None
    try:
        yield client
    finally:
        client.close()
