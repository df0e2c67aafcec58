"""Where compiled code is kept: our kernels' files, and folders for the libraries that insist on having one.

numba, PyTensor, ArviZ and matplotlib read their folders from the environment when they are imported.
"""

import atexit
import functools
import hashlib
import os
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

_ROOT = Path(__file__).parent.parent
_IMPORT = re.compile(r"^ *(?:from|import) ((?:mle_reference|bayes_models)[\w.]*)(?: import (\([^)]*\)|.*))?", re.M)


class KernelFiles:
    """A kernel's machine code, in one file for each set of argument types.

    The name has a digest of all the source that the kernel can reach, so that nothing older is ever loaded. The
    content begins with its own checksum, so that a damaged or half-written file counts as absent.
    """

    def __init__(self, folder: Path, source: Path, function: str, compiler: str) -> None:
        self._folder = folder
        self._kernel = f"{source.stem}.{function}.{sys.implementation.cache_tag}"
        self._version = _digest(compiler + "".join(sorted(_module(path)[0] for path in _reached(source))))

    def read(self, key: str) -> bytes | None:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None

    def write(self, key: str, content: bytes) -> None:
        """Keep this, and remove what was compiled from other source."""
        for path in self._folder.glob(f"{self._kernel}-*.nbc"):
            if self._version not in path.name:
                path.unlink(missing_ok=True)
        self._path(key).write_bytes(hashlib.sha256(content).digest() + content)

    def _path(self, key: str) -> Path:
        return self._folder / f"{self._kernel}-{self._version}-{_digest(key)}.nbc"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@functools.cache
def _reached(source: Path) -> frozenset[Path]:
    """A module, and all those of our two packages that it imports, directly or not."""
    found: set[Path] = set()
    new = {source}
    while new:
        found |= new
        new = {other for path in new for other in _module(path)[1]} - found
    return frozenset(found)


@functools.cache
def _module(source: Path) -> tuple[str, list[Path]]:
    """A module's digest, and the modules that it imports."""
    text, places = source.read_text(encoding="utf-8"), []
    for module, names in _IMPORT.findall(text):
        place = _ROOT.joinpath(*module.split("."))
        places += [place, *(place / name for name in re.findall(r"\w+", names) if place.is_dir())]
    files = (path for place in places for path in (place.with_suffix(".py"), place / "__init__.py"))
    return _digest(text), [path for path in files if path.is_file()]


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
