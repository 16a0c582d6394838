"""Finds how long paths must be before they have forgotten their start.

Start reading at ``settling``. It lengthens a pilot's paths until their ``snapshots`` pass the test
of ``stationarity``, and stressed paths have found no other ``regimes``. The samples themselves are
taken by ``api.long_run``, and ``drivers.error_terms.start`` bounds what is left of the start.
"""
