"""How large a model may be. docs/models.md lists these."""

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
"""In all the copies that indices make. Writing out so many takes some seconds."""
DATA_BYTES = 50_000_000
DATA_ROWS = 1_000_000
DATA_LINES = 2_100_000
"""Empty lines count too. A spreadsheet's 1,048,576 rows fit, with an empty line after each."""
DATA_COLUMNS = 16_384
"""As many as a spreadsheet has."""
