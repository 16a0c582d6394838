"""Questions about parameters: ``sweep``, ``sensitivity`` and ``solve``."""
