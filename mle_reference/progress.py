"""Show on standard error what a long job is doing: a bar in a terminal or a notebook, and a few lines in a log.

A job that is known to be long has a `stage`. Any other call is `watched`, and shows itself once it proves long.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from importlib.util import find_spec
from typing import TypeVar

Report = Callable[[int], None]
_T = TypeVar("_T")

SWITCH = "BAYES_MODELS_PROGRESS"  # an environment variable, whose value 0 keeps watched calls silent
_PATIENCE = 2.0  # seconds
_QUIET_SECONDS = 15


class _Watch:
    """The display of one call, which the `_Clock` opens."""

    def __init__(self, title: str) -> None:
        self.title, self.total, self.done = title, 0, 0
        self._lock = threading.Lock()
        self._shown = ExitStack()
        self._stopped = False
        self._report: Report | None = None

    def show(self) -> None:
        with self._lock:
            self._shown.close()
            if not self._stopped:
                self._report = self._shown.enter_context(_display(self.title, self.total, self.done))

    def count(self, done: int, total: int) -> None:
        is_new = total not in (0, self.total)
        self.done, self.total = done, total
        if self._report and is_new:
            self.show()
        elif self._report and total and not self._stopped:
            self._report(done)

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            self._shown.close()


class _Clock:
    """Shows each waiting watch when it is due. Its thread outlasts a call, as starting one would slow a small fit."""

    def __init__(self) -> None:
        self.waiting: dict[_Watch, float] = {}
        self._lock, self._thread = threading.Lock(), threading.Thread()

    def add(self, watch: _Watch) -> None:
        with self._lock:
            self.waiting[watch] = time.monotonic() + _PATIENCE
            if not self._thread.is_alive():
                self._thread = threading.Thread(target=self._run, daemon=True)
                self._thread.start()

    def _run(self) -> None:
        while True:
            time.sleep(_PATIENCE / 10)
            with self._lock:
                if not (waiting := self.waiting.copy()):
                    self._thread = threading.Thread()
                    return
            for watch, due in waiting.items():
                if time.monotonic() > due and self.waiting.pop(watch, 0.0):
                    watch.show()


_CLOCK = _Clock()
_WATCH: ContextVar[_Watch | None] = ContextVar("watch", default=None)


@contextmanager
def _in_charge(watch: _Watch) -> Iterator[None]:
    token = _WATCH.set(watch)
    try:
        yield
    finally:
        _WATCH.reset(token)
        _CLOCK.waiting.pop(watch, None)
        watch.stop()


@contextmanager
def stage(title: str, shown: bool, total: int | None = None, done: int = 0) -> Iterator[Report]:
    """One stage of the work, in which no call is watched. It yields what takes how many of ``total`` are done."""
    if shown and (outer := _WATCH.get()):
        outer.stop()
    with _in_charge(_Watch(title)), _display(title, total, done) if shown else nullcontext(lambda _: None) as report:
        yield report


@contextmanager
def watched(title: str, shown: bool = True) -> Iterator[None]:
    """Show the title from two seconds on, unless this is part of other work. No call within it shows itself."""
    if _WATCH.get() or os.environ.get(SWITCH) == "0":
        yield
        return
    with _in_charge(watch := _Watch(title)):
        if shown:
            _CLOCK.add(watch)
        yield


def counting(items: Collection[_T]) -> Iterator[_T]:
    """The items, whose count is the progress of the watched call, unless it has an outer count."""
    watch = _WATCH.get()
    if watch is None or watch.total or len(items) < 2:
        yield from items
        return
    try:
        for done, item in enumerate(items):
            watch.count(done, len(items))
            yield item
    finally:
        watch.count(0, 0)


def _display(title: str, total: int | None, done: int) -> AbstractContextManager[Report]:
    live = sys.stderr.isatty() or ("ipykernel" in sys.modules and find_spec("ipywidgets"))  # rich's bar needs it there
    return _bar(title, total or None, done) if live else _lines(title, total, done)


@contextmanager
def _bar(title: str, total: int | None, done: int) -> Iterator[Report]:
    from rich import progress
    from rich.console import Console

    columns = [progress.SpinnerColumn(), progress.TextColumn(title, markup=False), progress.BarColumn()]
    if total:
        columns += [progress.MofNCompleteColumn(), progress.TimeRemainingColumn()]
    else:
        columns.append(progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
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
