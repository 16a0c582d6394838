"""Properties: what they are, and reading them from text."""
