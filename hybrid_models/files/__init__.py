"""Model files, and the same tables given in Python: from text to a checked ``Model``."""
