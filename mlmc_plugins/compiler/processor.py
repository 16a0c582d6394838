"""This machine's processor, and how many lanes its vectors have."""

import llvmlite.binding as llvm


def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


NAME: str = llvm.get_host_cpu_name()
FEATURES = _features()
WIDTH = 8 if "+avx512f" in FEATURES.split(",") else 4
"""Doubles in a vector. On a processor with narrower ones, each instruction becomes two."""
