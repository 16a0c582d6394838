"""How a result reads, as text and as HTML. It names the results only in annotations."""
