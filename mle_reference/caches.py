"""Folders for the libraries that insist on a cache, where the home folder cannot be written.

numba, PyTensor, ArviZ and matplotlib read their folders from the environment when they are imported.
"""

import atexit
import functools
import os
import shutil
import tempfile
import warnings
from pathlib import Path


@functools.cache
def provide_folders() -> str | None:
    """Redirect each cache that cannot be written. Returns the temporary folder, if one was needed."""
    home = Path(os.path.expanduser("~"))
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    general = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")
    configured = "compiledir" in flags or "PYTENSORRC" in os.environ or os.path.exists(home / ".pytensorrc")
    pytensor_is_homeless = not configured and not _writable(home / ".pytensor")
    scratch = None
    if not _writable(general):
        chosen = os.environ.get("NUMBA_CACHE_DIR")
        if not chosen or not _writable(Path(chosen)):
            try:
                chosen = scratch = tempfile.mkdtemp(prefix="bayes-models-")
            except OSError:  # the classical estimators run without any folder
                return None
            atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        general = Path(chosen).absolute()
        os.environ["XDG_CACHE_HOME"] = str(general)
    if pytensor_is_homeless:
        os.environ["PYTENSOR_FLAGS"] = f'{flags},base_compiledir="{(general / "pytensor").as_posix()}"'.lstrip(",")
        if not _writable(Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")):
            os.environ.setdefault("MPLCONFIGDIR", str(general / "matplotlib"))
    return scratch


def prepare_for_pymc() -> None:
    """Call this before PyMC is imported."""
    if provide_folders():
        say_uncached()


@functools.cache
def say_uncached() -> None:
    """Once in a process."""
    warnings.warn(
        "No cache folder can be written, so code is compiled again in every run. "
        "To keep it, set NUMBA_CACHE_DIR to a folder that you can write to.",
        stacklevel=1,
    )


def _writable(folder: Path) -> bool:
    """Whether the folder can be written, or made."""
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.exists(path))
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)
