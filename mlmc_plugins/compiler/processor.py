"""This machine's processor, and how many lanes its vectors have."""

import llvmlite.binding as llvm


def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


NAME: str = llvm.get_host_cpu_name()
FEATURES = _features()
HAS_MASK_REGISTERS = "+avx512f" in FEATURES.split(",")
"""AVX-512 has registers for truth values. Other processors hold those as they do numbers."""
REGISTER_BITS = 512 if HAS_MASK_REGISTERS else 256
WIDTH = 2 * REGISTER_BITS // 64
"""The lanes in a vector. It fills two registers, so one can be worked on while the other waits."""
