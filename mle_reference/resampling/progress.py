"""A run's progress on standard error: a bar in a terminal, and an occasional line in a log or a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

_QUIET_SECONDS = 15


@contextmanager
def reporting(title: str, done: int, total: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the number of finished replicates."""
    if show and sys.stderr.isatty():
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(title, total=total, completed=done)
            yield lambda count: bar.update(task, completed=count)
        return
    start = last = time.monotonic()

    def line(count: int) -> None:
        nonlocal last
        if show and done < count < total and time.monotonic() - last > _QUIET_SECONDS:
            last = time.monotonic()
            left = (last - start) * (total - count) / (count - done)
            print(f"{title}: {count:,} of {total:,}, about {left:,.0f} s left", file=sys.stderr, flush=True)

    yield line
