"""The ``bayes-models`` command. Nothing heavy is imported until a command runs, so that help comes at once."""

import gc
import os
import signal
import sys
import threading
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mle_reference.caches import prepare_for_pymc
from mle_reference.errors import FitWarning, InputError

__all__ = ["main"]

_UNUSABLE, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0 if all is well, 1 for a doubtful result, 2 for unusable input."""
    if argv is not None:
        return _main(argv)
    # As a program of its own. Imports make a million objects that live to the end, and sweeping them again and again,
    # and once more on leaving, would take a quarter of a short command's time.
    repeats = any(command in sys.argv[1:2] for command in ("bootstrap", "calibrate", "sbc"))  # which do make garbage
    gc.set_threshold(300_000 if repeats else 2_000_000)
    status = _main(sys.argv[1:])
    gc.freeze()
    return status


def _main(argv: Sequence[str]) -> int:
    arguments = [_as_typed(argument) for argument in argv]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure") and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    interrupted = threading.Event()
    try:
        with _noting_interrupts(interrupted):
            status = _run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except BaseException:
        # A library that is interrupted halfway may raise anything in place of KeyboardInterrupt.
        if not interrupted.is_set():
            raise
    if interrupted.is_set():
        print("Interrupted.", file=sys.stderr)
        return _INTERRUPTED
    return status


def _run(arguments: list[str]) -> int:
    from bayes_models.cli.advice import in_options
    from bayes_models.cli.app import application

    command = arguments[0] if arguments else ""
    said: set[str] = set()

    def say(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"Warning: {in_options(message, command)}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = say
            if command in ("demo", "check", "calibrate", "sbc"):
                prepare_for_pymc()
            application(arguments)(args=arguments, prog_name="bayes-models", windows_expand_args=False)
    except SystemExit as stop:
        return int(stop.code or 0)
    except InputError as error:
        print(f"Error: {in_options(error, command)}", file=sys.stderr)
    except MemoryError:
        print("Error: There is not enough memory. Use fewer rows, terms or draws.", file=sys.stderr)
    return _UNUSABLE


def _as_typed(argument: str) -> str:
    """Under an ASCII locale, an accent in an argument arrives as undecoded bytes."""
    if os.path.exists(argument):
        return argument
    try:
        return unicodedata.normalize("NFC", argument.encode("utf-8", "surrogateescape").decode())
    except UnicodeError:
        return argument


@contextmanager
def _noting_interrupts(interrupted: threading.Event) -> Iterator[None]:
    """Remember a Ctrl-C, whatever becomes of its exception."""
    handler, hook = signal.getsignal(signal.SIGINT), sys.unraisablehook
    if handler is not signal.default_int_handler or threading.current_thread() is not threading.main_thread():
        yield
        return

    def interrupt(*_: Any) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    def swallowed(event: Any) -> None:
        # Raised inside a callback from compiled code, as while numba compiles, it cannot travel up. Send another.
        if not isinstance(event.exc_value, KeyboardInterrupt):
            return hook(event)
        again = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
        again.daemon = True
        return again.start()

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = swallowed
    try:
        yield
    finally:
        # After one Ctrl-C the program is ending, and a second should end it without a traceback.
        signal.signal(signal.SIGINT, signal.SIG_DFL if interrupted.is_set() else handler)
        sys.unraisablehook = hook
