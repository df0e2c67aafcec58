"""On the first run ever, compile kernels on another core while this process compiles the rest and loads PyMC."""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mle_reference.numerics.threads import thread_count
from mle_reference.progress import stage

_SWEEP = "from mle_reference.latent import warming; warming.compile_sweep()"
_TAPE = "from bayes_models.tape import kernel; kernel.entry()"


@contextmanager
def compiling_aside(formulas: Sequence[str], *, tape: bool = False, progress: bool = False) -> Iterator[None]:
    """The other process only fills numba's cache. Should it fail, this one compiles a kernel when it needs it.

    With ``tape`` the block ends only when that kernel is there.
    """
    steps = _missing("|" in "".join(formulas), tape) if thread_count() > 1 else []
    child = _start(steps) if steps else None
    if child is None:
        yield
        return
    try:
        yield
        if _TAPE in steps and child.poll() is None:
            with stage("Compiling a kernel, on this first run only", progress):
                child.wait()
    finally:
        child.kill()
        child.wait()


def _missing(sweep: bool, tape: bool) -> list[str]:
    """In the order in which they are needed. The imports bring numba, which not every command needs."""
    steps = []
    if sweep:
        from mle_reference.latent import warming

        steps += [] if warming.is_compiled() else [_SWEEP]
    if tape:
        from bayes_models.tape import kernel

        steps += [] if kernel.is_compiled() else [_TAPE]
    return steps


def _start(steps: list[str]) -> subprocess.Popen[bytes] | None:
    environment, nowhere = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}, subprocess.DEVNULL
    try:
        command = [sys.executable, "-P", "-c", "; ".join(["import gc; gc.disable()", *steps])]
        return subprocess.Popen(command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere)
    except OSError:
        return None
