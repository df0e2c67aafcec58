"""A table's columns: checked numbers, factors, groups and the one row mask."""
