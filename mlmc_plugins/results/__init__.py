"""This package holds the records that the public functions return, and says how each one reads.

Start at ``result.py``. Beside each record is a function that builds its ``Summary``, which the
package ``display`` lays out as text or as HTML.
"""
