"""Formulas and a table to design matrices."""
