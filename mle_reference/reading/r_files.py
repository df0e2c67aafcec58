"""R's .rds and .RData files. Of the parsed tree, only vectors and their attributes are used."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import CharFlags, RObject

from mle_reference.arrays import Array
from mle_reference.errors import InputError, listing
from mle_reference.reading.dates import times_from_counts
from mle_reference.reading.labelled import MissingRanges, ValueLabels, with_labels
from mle_reference.reading.r_parsing import parse
from mle_reference.reading.request import ENCODING, ReadRequest

_MARKED = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "cp1252"}  # a string may state an encoding of its own
_ALONE = "In R, save the table alone: saveRDS(as.data.frame(table), 'table.rds')"


def read_r(raw: bytes, request: ReadRequest) -> pd.DataFrame:
    """A data frame, tibble, data.table or matrix. Factors keep their levels, and ordered ones their order."""
    try:
        encoding, found = parse(raw)
    except (NotImplementedError, RecursionError):
        raise InputError(f"it holds a kind of R object that cannot be read. {_ALONE}") from None
    except (LookupError, ValueError, AssertionError, TypeError):
        raise InputError("it is damaged or cut short, or is no R file") from None
    converter = _Converter(request.encoding or encoding, request)
    objects = {(converter.text(name) or "") if name else "": node for name, node in found}
    tables = converter.tables(objects)
    if not tables:
        held = f", only {listing(objects, quote=True)}" if any(objects) else ""
        raise InputError(f"it holds no data frame{held}. {_ALONE}")
    if request.sheet is None and len(tables) > 1:
        raise InputError(f"it holds several data frames, {listing(tables, 12, quote=True)}. Choose one with ``sheet=``")
    name = next(iter(tables)) if request.sheet is None else request.chosen_sheet(list(tables), "data frame")
    if name and request.sheet is None:
        request.note("sheet", f"Read the data frame {name!r}.")
    return converter.table(tables[name])


@dataclass
class _Converter:
    """The tree's objects as Python's, in the encoding that the file was written in."""

    encoding: str
    request: ReadRequest

    def text(self, string: RObject) -> str | None:
        if string.value is None:
            return None
        encoding = next((name for flag, name in _MARKED.items() if string.info.gp & flag), self.encoding)
        try:
            return string.value.decode(encoding)
        except (UnicodeDecodeError, LookupError):
            raise InputError(f"its text is not valid {encoding}. {ENCODING}") from None

    def attributes(self, node: RObject) -> dict[str | None, RObject]:
        """By name, from their linked list."""
        found, pair = {}, node.attributes
        while pair is not None and pair.info.type.name == "LIST" and pair.tag is not None:
            name = self.text((pair.tag.referenced_object or pair.tag).value)
            found[name], pair = pair.value
        return found

    def attribute(self, node: RObject, name: str) -> list[Any]:
        """An attribute's elements. Those of a list stay objects of the tree."""
        return [] if (found := self.attributes(node).get(name)) is None else self.elements(found)

    def elements(self, node: RObject) -> list[Any]:
        if node.info.type.name == "STR":
            return [self.text(string) for string in node.value]
        return node.value.tolist() if isinstance(node.value, np.ndarray) else list(node.value or ())

    def tables(self, objects: dict[str, RObject]) -> dict[str, RObject]:
        """Data frames, also those in a plain list. A matrix with named columns counts if there is none."""
        frames, matrices = {}, {}
        for name, node in objects.items():
            classes = self.attribute(node, "class")
            if "data.frame" in classes:
                frames[name] = node
            elif node.info.type.name == "VEC" and not classes:
                keys = self.attribute(node, "names") or range(1, len(node.value) + 1)
                inner = {f"{name}${key}".lstrip("$"): item for key, item in zip(keys, node.value, strict=True)}
                frames |= {key: item for key, item in inner.items() if "data.frame" in self.attribute(item, "class")}
            elif not classes and len(names := self.attribute(node, "dimnames")) == 2 and self.elements(names[1]):
                matrices[name] = node
        return frames or matrices

    def table(self, node: RObject) -> pd.DataFrame:
        if node.info.type.name == "VEC":
            members = enumerate(zip(self.attribute(node, "names"), node.value, strict=False), 1)
            columns = [part for j, (name, member) in members for part in self.columns(name or f"column_{j}", member)]
            row_names = self.attribute(node, "row.names")
        else:
            columns = self.columns("", node)
            row_names = self.elements(self.attribute(node, "dimnames")[0])
        names = self.request.distinct_names([name for name, _, _ in columns], range(len(columns)))
        places = {name: (member, part) for name, (_, member, part) in zip(names, columns, strict=True)}
        # Row names that are numbers are only positions, perhaps in a table that this one was cut from.
        named_rows = any(isinstance(name, str) and not name.isdecimal() for name in row_names)
        extra = {"row_names": pd.Series(row_names, dtype="str")} if named_rows and "row_names" not in places else {}
        data, labels, ranges = {}, ValueLabels(), MissingRanges()
        for name in self.request.select([*extra, *places]):
            if name in extra:
                data[name] = extra[name]
                continue
            member, part = places[name]
            data[name] = self.vector(name, member).iloc[part].reset_index(drop=True)
            labels[name], ranges[name] = self.value_labels(member), self.missing_ranges(member)
            self.request.variable_labels[name] = next(iter(self.attribute(member, "label")), None)
        compact = row_names and row_names[0] is None  # R writes 1:n as NA and ±n
        length = abs(row_names[1]) if compact else len(row_names)
        if uneven := [name for name, column in data.items() if len(column) != length and row_names]:
            raise InputError(f"it is damaged: {listing(uneven)} should have {length:,} values, as the table has rows")
        return with_labels(pd.DataFrame(data, None if data else pd.RangeIndex(length)), labels, ranges, self.request)

    def columns(self, name: str, node: RObject) -> list[tuple[str, RObject, slice]]:
        """A vector is one column, and a matrix, such as scale() makes, is one for each of its own."""
        if node.info.type.name not in ("LGL", "INT", "REAL", "STR"):
            self.request.note("left_out", f"Left out {name}, which holds other objects than plain values.", column=name)
            return []
        shape = self.attribute(node, "dim")
        if len(shape) < 2 or (np.prod(shape[1:]) == 1 and name):
            return [(name, node, slice(None))]
        dimnames = self.attribute(node, "dimnames")
        keys = (len(dimnames) == 2 and self.elements(dimnames[1])) or range(1, int(np.prod(shape[1:])) + 1)
        names = [f"{name}.{key}" if name else str(key) for key in keys]
        rows = shape[0]
        return [(each, node, slice(k * rows, (k + 1) * rows)) for k, each in enumerate(names)]

    def vector(self, name: str, node: RObject) -> pd.Series:
        if node.info.type.name == "STR":
            return pd.Series(self.elements(node), dtype="str")
        classes = self.attribute(node, "class")
        absent = np.ma.getmaskarray(node.value)
        values: Array = np.ma.getdata(node.value)
        if "factor" in classes:
            levels = pd.Series(self.attribute(node, "levels"), dtype="str")
            if levels.isna().any():  # addNA() made it a level, which R's models estimate
                word = "<NA>" if (levels == "NA").any() else "NA"
                levels = levels.fillna(word)
                note = f"In {name}, NA is a level, as it is in R, so its rows are kept."
                self.request.note("na_level", note, f"``missing={word!r}`` makes them missing.", column=name)
            codes, found = pd.factorize(levels)
            codes = np.append(codes, -1)[np.where(absent, 0, values).astype(int) - 1]
            return pd.Series(pd.Categorical.from_codes(codes, found, ordered="ordered" in classes))
        if node.info.type.name == "LGL":
            return pd.Series(pd.arrays.BooleanArray(values, absent) if absent.any() else values)
        if "integer64" in classes:  # the bits of an integer, kept in a double
            values = values.astype(np.float64).view(np.int64)
            absent = values == np.iinfo(np.int64).min
            if np.abs(values[~absent]).max(initial=0) >= 2**53:
                return pd.Series(values).astype("str").mask(absent)
        if values.dtype.kind == "i" and not absent.any():
            numbers = pd.Series(values.astype(np.int64))
        else:
            # R's NA is a NaN that signals, which NumPy would warn of in every sum.
            numbers = pd.Series(np.where(absent | np.isnan(values), np.nan, values))
        if "Date" in classes:
            return times_from_counts(numbers.rename(name), "1970-01-01", 86_400, self.request)
        if "POSIXct" in classes:
            return self.local(times_from_counts(numbers.rename(name), "1970-01-01", 1, self.request), node)
        return numbers

    def local(self, times: pd.Series, node: RObject) -> pd.Series:
        """Times as the clocks of their zone showed them."""
        zone = next(filter(None, self.attribute(node, "tzone")), "UTC")
        try:
            return times.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
        except (KeyError, ValueError):
            note = f"The time zone {zone!r} of {times.name} is unknown, so it is in UTC."
            self.request.note("time_zone", note, column=times.name, doubt=True)
            return times

    def value_labels(self, node: RObject) -> dict[Any, str]:
        """The labels that haven keeps from SPSS, Stata and SAS."""
        found = self.attributes(node).get("labels")
        if found is None or not {"haven_labelled", "labelled"} & set(self.attribute(node, "class")):
            return {}
        pairs = zip(self.elements(found), self.attribute(found, "names"), strict=False)
        return {code: text for code, text in pairs if pd.notna(code)}

    def missing_ranges(self, node: RObject) -> list[dict[str, Any]]:
        spans = [*([code, code] for code in self.attribute(node, "na_values")), self.attribute(node, "na_range")]
        return [{"lo": span[0], "hi": span[1]} for span in spans if len(span) == 2]
