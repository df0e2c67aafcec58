"""The cross-check of the two engines, and its report."""
