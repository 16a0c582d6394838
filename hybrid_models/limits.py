"""How large a model may be. Everything here is far above real use, and docs/models.md lists it."""

FILE_BYTES = 2_000_000
EXPRESSION_LENGTH = 50_000
NESTING = 200
PARAMETERS = 5_000
VARIABLES = 2_000
NOISES = 2_000
MODES = 1_000
TRANSITIONS = 5_000
PROPERTIES = 1_000
