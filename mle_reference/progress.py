"""Show on standard error what a long job is doing: a bar in a terminal or a notebook, and a few lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

Report = Callable[[int], None]

_QUIET_SECONDS = 15


def stage(title: str, shown: bool, total: int | None = None, done: int = 0) -> AbstractContextManager[Report]:
    """A context for one stage of the work. It yields a function that takes how many of ``total`` are done."""
    if not shown:
        return nullcontext(lambda count: None)
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    return _bar(title, total, done) if live else _lines(title, total, done)


@contextmanager
def _bar(title: str, total: int | None, done: int) -> Iterator[Report]:
    from rich import progress
    from rich.console import Console

    columns = [progress.SpinnerColumn(), progress.TextColumn(title, markup=False), progress.BarColumn()]
    counts = (
        [progress.MofNCompleteColumn(), progress.TimeRemainingColumn()] if total else [progress.TimeElapsedColumn()]
    )
    with progress.Progress(
        *columns, *counts, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(title, total=total, completed=done)
        yield lambda count: bar.update(task, completed=count)


@contextmanager
def _lines(title: str, total: int | None, done: int) -> Iterator[Report]:
    print(f"{title}...", file=sys.stderr, flush=True)
    start = last = time.monotonic()

    def report(count: int) -> None:
        nonlocal last
        if total and done < count < total and time.monotonic() - last > _QUIET_SECONDS:
            last = time.monotonic()
            left = (last - start) * (total - count) / (count - done)
            print(f"{title}: {count:,} of {total:,}, about {left:,.0f} s left", file=sys.stderr, flush=True)

    yield report
