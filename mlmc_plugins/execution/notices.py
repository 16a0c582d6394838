"""The log for trouble that should be told as it happens, without waiting for the result."""

import logging

log = logging.getLogger("mlmc_plugins")
