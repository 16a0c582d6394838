"""The plugin host finds components, checks them and selects them by name.

Start at ``registry.py``. It gets the built-in and installed plugins' offers from ``plugin.py`` and
``discovery.py``, and returns a ``Selected``, which is all that the rest of the code sees of a
component. ``hookspecs.py`` has the four hooks, and ``../protocols.py`` what each must return.

``tracing.py`` runs a component's NumPy code on symbols, so that it can be compiled. ``purity.py``
decides whether that is safe for one that does not say.
"""
