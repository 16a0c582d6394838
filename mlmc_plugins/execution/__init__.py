"""This package takes the samples that a driver asks for, on one core or many, and saves them.

Start at ``runner``, which runs the driver's rounds. ``tasks`` cuts a round into tasks, and
``dispatcher`` has them performed by the calling thread, by worker ``threads``, by a ``pool`` of
processes or on a Dask ``cluster``. ``pace`` tells it when more workers would pay. ``checkpoint``
saves the statistics so far, and ``signals`` handles requests to stop.
"""
