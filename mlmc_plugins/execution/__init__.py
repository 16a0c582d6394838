"""This package takes the samples that a driver asks for, on one core or many, and saves them.

Start at ``runner``, which runs the driver's rounds. ``tasks`` cuts a round into tasks, and
``dispatcher`` has them performed in this process, by a ``pool`` of processes or on a Dask
``cluster``. ``checkpoint`` saves the statistics so far, and ``signals`` handles requests to stop.
"""
