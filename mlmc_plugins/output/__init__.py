"""This package makes the files and displays that are more than a printed result.

These are CSV, whole figures, the HTML report, the list of plugins and the progress bar. The modules
stand alone, except that ``report.py`` embeds the pictures of ``figures.py``.
"""
