"""Files to tables, formulas to design arrays, and the example data."""
