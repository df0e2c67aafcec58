"""From a path to the bytes of one table: files, compression and archives."""

import bz2
import difflib
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

from mle_reference.errors import InputError, listing
from mle_reference.files import PathLike
from mle_reference.reading.request import ReadRequest, override

_PACKED = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_MOST_BYTES = 2_000_000_000
# The endings of an archive's files that may hold a table, the likelier kinds first.
_TABLES = (
    r"csv|tsv|xls[xmb]?|ods|z?sav|por|dta|sas7bdat|xpt|parquet|feather|rds|rda|rdata",
    r"txt|dat|data|tab|gz|bz2|xz|",
)
_ABOUT = re.compile(r"read.?me|licen[cs]e", re.IGNORECASE)
ZIP = b"PK\x03\x04"


def contents(path: PathLike) -> bytes:
    """A file's bytes."""
    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            return _read_all(stream, file.stat().st_size)
    except FileNotFoundError:
        if "://" in os.fspath(path):
            raise InputError("it is an address, not a file. Download it first") from None
        near = difflib.get_close_matches(file.name, [other.name for other in file.parent.glob("*.*")], 1)
        hint = f" (did you mean {near[0]!r}?)" if near else ""
        raise InputError(f"there is no such file{hint}") from None
    except OSError as error:
        raise InputError(str(error.strerror or error).lower()) from None


def _read_all(stream: Any, size: int = 0) -> bytes:
    """All of a stream, unless that is too much to hold."""
    raw = io.BytesIO()
    while max(size, raw.tell()) <= _MOST_BYTES:
        if not raw.write(stream.read(1 << 24)):
            return raw.getvalue()
    raise InputError("it holds over 2 GB. Read the columns that you need with pandas or polars, and pass that table")


def unpacked(raw: bytes, name: str, request: ReadRequest) -> tuple[bytes, str]:
    """The contents and the name of what a compressed file or an archive holds. A workbook stays as it is."""
    try:
        for _ in range(3):  # an .rds file in an archive is packed twice
            opener = next((opener for signature, opener in _PACKED.items() if re.match(signature, raw)), None)
            if opener is not None:
                with opener(io.BytesIO(raw)) as stream:  # type: ignore[operator]
                    raw, name = _read_all(stream), re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
            elif raw.startswith(ZIP):
                with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                    if _is_workbook(archive):
                        break
                    member = _member(archive, request)
                    if member.flag_bits & 1:
                        raise InputError("the archive has a password. Unpack it first")
                    with archive.open(member) as stream:
                        raw, name = _read_all(stream, member.file_size), member.filename
    except NotImplementedError:
        raise InputError("the archive is compressed by a method that cannot be read. Unpack it first") from None
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"it is damaged or cut short ({error})") from None
    return raw, name


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    names = {name.replace("\\", "/").lower() for name in archive.namelist()}
    if "word/document.xml" in names or "ppt/presentation.xml" in names:
        raise InputError("it is a Word or PowerPoint file. Copy its table into a spreadsheet")
    return bool(names & {"[content_types].xml", "xl/workbook.xml", "meta-inf/manifest.xml", "content.xml"})


def _member(archive: zipfile.ZipFile, request: ReadRequest) -> zipfile.ZipInfo:
    """The archive's table. ``sheet=`` chooses among several, and is then used up."""
    files = {
        member.filename: member
        for member in archive.infolist()
        if not member.is_dir() and not re.search(r"^__MACOSX|(^|/)\.[^./]", member.filename)
    }
    if len(files) == 1:
        return next(iter(files.values()))
    endings = {name: PurePosixPath(name).suffix[1:] for name in files if not _ABOUT.search(PurePosixPath(name).name)}
    likely, possible = ([name for name in endings if re.fullmatch(kind, endings[name].lower())] for kind in _TABLES)
    tables = likely or possible
    asked = [name for name in files if request.sheet in (name, PurePosixPath(name).name)]
    if len(asked) == 1 or (request.sheet is not None and len(tables) > 1):
        name = asked[0] if len(asked) == 1 else request.chosen_sheet(tables, "table")
        request.sheet = None
        return files[name]
    if not tables:
        others = f", only {listing(files, quote=True)}" if files else ""
        raise InputError(f"the archive holds no table{others}")
    if len(tables) > 1:
        raise InputError(f"the archive holds several tables, {listing(tables, quote=True)}. Choose one with ``sheet=``")
    aside = f", beside {listing((name for name in files if name != tables[0]), quote=True)}"
    request.note("archive_member", f"Read {tables[0]!r} from the archive{aside}.", override("sheet"), aside=aside)
    return files[tables[0]]
