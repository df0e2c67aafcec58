"""Saved fits: versioned JSON that holds the model's description, its columns of data and the estimates."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.contract.estimate import Estimate
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, Note, marked_text, repeated
from mle_reference.files import PathLike, write_text
from mle_reference.numerics.bordered import Minor
from mle_reference.numerics.covariance import Covariance
from mle_reference.numerics.inference import ASYMPTOTIC
from mle_reference.numerics.leverages import Leverages
from mle_reference.results.sharing import unlabelled_notes, unlabelled_table
from mle_reference.tables.records import column_from, column_record, index_from, index_record

FORMAT, VERSION = "bayes-models fit", 3
_FIELDS = ("llf", "converged", "notes", "options", "status", "details", "df_inference")


def save(spec: Spec, found: Estimate, path: PathLike, labels: bool) -> None:
    """See `Fit.save`."""
    body = {"model": model_record(spec, labels), **estimate_record(spec, found, labels)}
    write_text(path, seal(FORMAT, VERSION, body))


def estimate_record(spec: Spec, found: Estimate, labels: bool) -> dict[str, Any]:
    """A fit without its model."""
    found = found if labels else replace(found, notes=unlabelled_notes(spec, found.notes))
    covariance = found.covariance
    arrays: dict[str, Any] = {"params": found.values, "root": covariance.root, "open": covariance.open}
    if (minor := covariance.minor) is None:
        arrays["covariance"] = covariance.matrix
    else:
        factor = minor.factor if len(minor.factor) == 2 else [row[: k + 1] for k, row in enumerate(minor.factor)]
        lost = np.flatnonzero(np.isnan(covariance.variances))
        arrays["minor"] = {"at": minor.at, "factor": factor, "steps": minor.steps, "lost": lost}
    if covariance.leverages is not None:
        arrays["leverages"] = asdict(covariance.leverages)
    return {**arrays, **{name: getattr(found, name) for name in (*_FIELDS, "inference")}}


def estimate_from(names: Sequence[str], record: Mapping[str, Any]) -> Estimate:
    """The inverse of `estimate_record`. Version 1 has only the covariance's matrix, and 2 no ``inference``."""
    values = np.array(record["params"], float).reshape(len(names))
    covariance = _covariance_from(record, len(names))
    if "leverages" in record:
        parts: dict[str, Any] = {
            key: np.array(part, float) if isinstance(part, list) else part for key, part in record["leverages"].items()
        }
        covariance = replace(covariance, leverages=Leverages(**parts))
    fields: dict[str, Any] = {name: record[name] for name in _FIELDS} | {"notes": repeated(record["notes"])}
    return Estimate(tuple(names), values, covariance, **fields, inference=record.get("inference", ASYMPTOTIC))


def _covariance_from(record: Mapping[str, Any], count: int) -> Covariance:
    matrix = None if "minor" in record else np.array(record["covariance"], float).reshape(count, count)
    if matrix is not None and "root" not in record:
        return Covariance.of(matrix)
    root, directions = (np.array(record[key], float).reshape(count, -1) for key in ("root", "open"))
    if matrix is not None:
        return Covariance(matrix, root, directions)
    at, rows, steps, lost = (record["minor"][key] for key in ("at", "factor", "steps", "lost"))
    factor = np.asfortranarray([np.pad(np.array(row, float), (0, len(at) - len(row))) for row in rows])
    minor = Minor(np.array(at), factor, None if steps is None else np.array(steps, float))
    return Covariance(None, root, directions, lost=np.isin(np.arange(count), lost), minor=minor)


@contextmanager
def opening(path: PathLike) -> Iterator[None]:
    """Turn whatever a bad file causes into an error that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot open {str(path)!r}: {marked_text(error).rstrip('.')}.") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot open {str(path)!r}: {error.strerror or 'there is no such file'}.") from None
    except (OSError, ValueError, TypeError, LookupError, AttributeError, RuntimeError) as error:
        raise InputError(f"Cannot open {str(path)!r}: it is damaged, or bayes-models did not save it.") from error


def seal(kind: str, version: int, body: Mapping[str, Any]) -> str:
    """Strict JSON with its kind, its version and a checksum."""
    plain = _encode(body)
    return json.dumps({"format": kind, "version": version, "sha256": _checksum(plain), **plain}, allow_nan=False)


def unseal(text: str, kind: str, version: int) -> dict[str, Any]:
    """The body that `seal` was given."""
    record = json.loads(text)
    if record.pop("format") != kind:
        raise InputError(f"it is no {kind}")
    found = record.pop("version")
    if found > version:
        raise InputError(f"it has format version {found}, newer than this release's {version}. Upgrade bayes-models")
    if record.pop("sha256") != _checksum(record):
        raise InputError("it is damaged: its contents changed after it was saved")
    return _decode(record)


def model_record(spec: Spec, labels: bool) -> dict[str, Any]:
    """All that it takes to build a model again."""
    table = spec.source if labels else unlabelled_table(spec)
    index = table.index
    return {
        "family": spec.family,
        "formula": spec.formula,
        "options": spec.options,
        "names": spec.param_names,
        "columns": {name: column_record(table[name]) for name in table.columns},
        "index": None if index.equals(pd.RangeIndex(len(table))) and index.name is None else index_record(index),
        "notes": table.attrs["notes"],
        **({"labels": spec.variable_labels} if spec.variable_labels else {}),
    }


def table_from(record: Mapping[str, Any]) -> pd.DataFrame:
    """The table in a `model_record`."""
    table = pd.DataFrame({name: column_from(column) for name, column in record["columns"].items()})
    if record["index"] is not None:
        table.index = index_from(record["index"])
    table.attrs["notes"] = repeated(record["notes"])
    if "labels" in record:
        table.attrs["labels"] = dict(record["labels"])
    return table


def _checksum(plain: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def _encode(value: Any) -> Any:
    """Plain JSON values. JSON has no NaN or infinity, so those become ``{"$float": "nan"}``."""
    if isinstance(value, Note):
        return {"$note": _encode(value.arguments())}
    if isinstance(value, np.ndarray) and value.dtype.kind in "fi" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else {"$float": str(value)}
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): _encode(item) for key, item in value.items()}
    return [_encode(item) for item in value] if isinstance(value, list | tuple) else str(value)


def _decode(value: Any) -> Any:
    if isinstance(value, dict) and list(value) == ["$note"] and isinstance(value["$note"].get("finding"), str):
        return Note(**value["$note"])
    if isinstance(value, dict):
        return float(value["$float"]) if list(value) == ["$float"] else {k: _decode(v) for k, v in value.items()}
    if isinstance(value, list) and {dict, list} & set(map(type, value)):
        return [_decode(item) for item in value]
    return value
