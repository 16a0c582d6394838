"""``python -m mlmc_plugins``."""

import sys

from mlmc_plugins.cli import main

if __name__ == "__main__":
    sys.exit(main())
