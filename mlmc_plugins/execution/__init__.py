"""Which worker runs which batch, and checkpoints."""
