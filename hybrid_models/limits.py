"""Limits on the size of a model, so that an oversized one gets a quick and clear error.

docs/models.md lists them for users.
"""

FILE_BYTES = 2_000_000
EXPRESSION_LENGTH = 50_000
NESTING = 200
PARAMETERS = 100_000
VARIABLES = 10_000
NOISES = 5_000
MODES = 1_000
TRANSITIONS = 10_000
PROPERTIES = 1_000
OPERATIONS = 1_000_000
"""This bounds the operations in all the copies that indices make. Writing out so many takes some
seconds."""
DATA_BYTES = 50_000_000
DATA_ROWS = 1_000_000
DATA_LINES = 2_100_000
"""Empty lines count too. A spreadsheet's 1,048,576 rows fit, with an empty line after each."""
DATA_COLUMNS = 16_384
"""A spreadsheet has this many columns."""
