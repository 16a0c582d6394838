"""Stochastic hybrid systems: what they are, and how they are written down."""

from hybrid_models.errors import ModelError
from hybrid_models.files.builder import build
from hybrid_models.files.loader import load
from hybrid_models.functions.batched import batched
from hybrid_models.functions.sdeint_mode import sdeint_mode
from hybrid_models.model import Model
from hybrid_models.sdeint_model import from_sdeint

__all__ = ["Model", "ModelError", "batched", "build", "from_sdeint", "load", "sdeint_mode"]
