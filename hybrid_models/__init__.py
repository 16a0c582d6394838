"""Stochastic hybrid systems: what they are, and how they are written down."""

from hybrid_models.builder import build
from hybrid_models.errors import ModelError
from hybrid_models.loader import load
from hybrid_models.model import Model

__all__ = ["Model", "ModelError", "build", "load"]
