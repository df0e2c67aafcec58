"""Many fits of one model: the runner of replicates, and the bootstrap."""
