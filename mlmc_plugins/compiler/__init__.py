"""Compiles expressions and statements to vector machine code. It knows nothing of SDEs.

There are two ways in. A ``program`` is a list of statements about one path, which a ``machine``
runs on many paths side by side. A ``kernel`` is a list of expressions, compiled into a function on
NumPy arrays. Start at ``program``.

``Machine.__init__`` then takes a program through these steps:

1. ``arrays`` turns the uses of variables that are kept in arrays into reads and writes.
2. ``pruning`` drops what nothing uses, ``speculation`` adds quick versions of passes, and
   ``liveness`` drops the assignments that are overwritten before they are read.
3. ``statements`` writes each pass as LLVM text, and ``lowering`` its expressions, with the help of
   ``ir``. Whatever depends only on parameters goes into the table of ``constants``.
4. ``scheduler`` and ``packing`` add the code that runs the passes.
5. ``native`` turns each pass into machine code, which ``store`` caches, and links them.

A large program would take LLVM too long. So ``taping`` picks its long stretches without branches,
and each is recorded as a list of operations, or ``tape``. That is encoded by ``instructions``, and
is run by the ``interpreter``.

Throughout, a *vector* is the lanes that one instruction works on, and a *row* is the memory for one
value in each of them.
"""
