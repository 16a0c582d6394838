"""The program that one path follows, and running it for a batch of paths."""
