"""This package turns a user's Python functions into expressions.

Start at ``translate``. It *traces* a function: it runs it on ``symbols`` that record what is done
to them, once for each of its ``branches``. It then checks the recorded expression against the
function at a few states (``probe``). If that fails, the expression calls the function itself
(``routine``).
"""
