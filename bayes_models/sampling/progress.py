"""Show on standard error what a long job is doing."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn


@contextmanager
def stage(title: str, shown: bool, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the count done. A terminal or notebook gets a bar, and a log gets one line."""
    console = Console(stderr=True)
    live = shown and (console.is_terminal or console.is_jupyter)
    if not live:
        if shown:
            print(f"{title}...", file=sys.stderr, flush=True)
        yield lambda done: None
        return
    columns = SpinnerColumn(), TextColumn(title), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total)
        yield lambda done: bar.update(task, completed=done)
