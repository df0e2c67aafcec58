"""On the first run ever, compile the tape's kernel on another core while this process fits and loads PyMC."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from bayes_models.tape import kernel
from mle_reference.numerics.threads import thread_count
from mle_reference.progress import stage

_PROGRAM = "import gc; gc.disable(); from bayes_models.tape import kernel; kernel.entry()"


@contextmanager
def compiling_aside(progress: bool) -> Iterator[None]:
    """The other process only fills numba's cache. Should it fail, this one compiles the kernel when it needs it."""
    child = None if thread_count() < 2 or kernel.is_compiled() else _start()
    if child is None:
        yield
        return
    try:
        yield
        if child.poll() is None:
            with stage("Compiling a kernel, on this first run only", progress):
                child.wait()
    finally:
        child.kill()
        child.wait()


def _start() -> subprocess.Popen[bytes] | None:
    environment, nowhere = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}, subprocess.DEVNULL
    try:
        command = [sys.executable, "-P", "-c", _PROGRAM]
        return subprocess.Popen(command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere)
    except OSError:
        return None
