"""Compiles expressions and statements to vector machine code. It knows nothing of SDEs.

There are two ways in. A ``program`` is a list of statements about one path, which a ``machine``
runs on many paths side by side. A ``kernel`` is a list of expressions, compiled into a function on
NumPy arrays. Start at ``program``.

On the way down, ``pruning`` and ``liveness`` drop unused statements, and ``speculation`` adds quick
versions of passes. ``statements`` and ``lowering`` write each pass as LLVM text with the help of
``ir``. ``scheduler`` and ``packing`` add the code that runs the passes. ``native`` turns it all
into machine code, which ``store`` caches.

In a large program, ``taping`` picks the long stretches without branches. Each is recorded as a
``tape``, is encoded by ``instructions``, and is run by the ``interpreter``.
"""
