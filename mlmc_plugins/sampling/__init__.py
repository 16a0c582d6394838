"""How a batch of paths, or of coupled pairs, runs through guards, jumps and resets."""
