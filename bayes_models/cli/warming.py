"""On the first run ever, compile kernels on another core while this process compiles the rest and loads PyMC."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mle_reference.progress import stage

_SWEEP = "from mle_reference.latent import warming; warming.compile_sweep()"
_TAPE = "from bayes_models.tape import kernel; kernel.entry()"


@contextmanager
def compiling_aside(command: str, given: Mapping[str, Any]) -> Iterator[Callable[[bool], None]]:
    """The other process only fills numba's cache. Should it fail, this one compiles a kernel when it needs it.

    Yields a function that waits for it, and takes whether to show that.
    """
    mixed = "|" in "".join(given.get("formula") or ()) or (command, given.get("family")) == ("demo", "ordinal")
    steps = _missing(mixed, command in ("check", "demo"))
    child = _start(steps) if steps else None

    def wait(progress: bool) -> None:
        if child and child.poll() is None:
            with stage("Compiling a kernel, on this first run only", progress):
                child.wait()

    try:
        yield wait
    finally:
        if child:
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
    from mle_reference.numerics.threads import thread_count

    if thread_count() < 2:
        return None
    environment, nowhere = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}, subprocess.DEVNULL
    try:
        command = [sys.executable, "-P", "-c", "; ".join(["import gc, os; gc.disable()", *steps, "os._exit(0)"])]
        return subprocess.Popen(command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere)
    except OSError:
        return None
