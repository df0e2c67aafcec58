"""The typed interface that a family fills and all other code reads."""
