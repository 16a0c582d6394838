"""Questions about a model's parameters: ``sweep``, ``sensitivity`` and ``solve``.

Each has a module of its name, and asks ordinary questions at many parameter values through
``study.py``, which shares one budget and checkpoint among them. ``sensitivity`` differentiates the
model with ``tangent.py``, or gets the width of a difference quotient from ``widths.py``. ``solve``
searches with ``inversion.py``, and ``guide.py`` tells it where the property may turn. Both rest on
the package ``observables``.
"""
