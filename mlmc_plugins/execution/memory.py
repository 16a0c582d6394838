"""Has the C library keep the memory of one batch's arrays for the next batch.

Memory that is handed back to the system must be faulted in again a page at a time, which can take
longer than the arithmetic that is done in it.
"""

import ctypes
import functools
import os
import platform

import numpy as np

# These are the numbers of two options of mallopt, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_LARGEST_KEPT_BYTES = 2**24
"""The memory of a freed array of up to this size is kept."""


@functools.cache
def keep_freed_memory() -> None:
    """Raise glibc's thresholds for handing memory back, as any large array would.

    glibc raises them by itself to the size of the largest block that has been freed. Dask switches
    that off in its workers, so there they are set outright.
    """
    np.empty(_LARGEST_KEPT_BYTES, np.uint8)
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_KEPT_BYTES)
