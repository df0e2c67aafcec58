"""Before a study: its layout, the values that are assumed, and its power by simulation."""
