"""Nested ordinal GEE: Lipsitz, Kim and Zhao (1994), and Widyaningsih and others (2012) for nested areas."""
