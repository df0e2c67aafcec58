"""Files to tables. `read_table` is the only way in; each other module takes one step of the way."""

from mle_reference.reading.table import read_table

__all__ = ["read_table"]
