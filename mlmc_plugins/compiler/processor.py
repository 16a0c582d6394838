"""This machine's processor, and how many lanes its vectors have."""

import llvmlite.binding as llvm


def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


NAME: str = llvm.get_host_cpu_name()
FEATURES = _features()
REGISTER_BITS = 512 if "+avx512f" in FEATURES.split(",") else 256
WIDTH = 2 * REGISTER_BITS // 64
"""The lanes in a vector. It fills two registers, so one can be worked on while the other waits."""
