"""How often the default 95% intervals hold the truth, and the default tests reject a true null."""
