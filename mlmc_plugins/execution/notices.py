"""The logger for trouble that the user should hear of at once, without waiting for the result."""

import logging

log = logging.getLogger("mlmc_plugins")
