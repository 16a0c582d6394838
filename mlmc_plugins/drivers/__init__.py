"""Which samples to ask for, and what they say. Drivers see statistics, never models."""
