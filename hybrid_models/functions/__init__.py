"""Turn Python functions into expressions: by tracing them, or else by calling them."""
