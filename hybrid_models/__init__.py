"""This package describes stochastic hybrid systems, and reads them from files and from Python.

Start at ``model``, which defines what a model is. ``files`` builds one from a model file or from
dictionaries, ``functions`` turns Python functions into ``expressions``, and ``properties`` reads
the questions that are asked about a model. Nothing here simulates anything.
"""

from hybrid_models.errors import ModelError
from hybrid_models.files.builder import build
from hybrid_models.files.loader import load
from hybrid_models.functions.batched import batched
from hybrid_models.functions.sdeint_mode import sdeint_mode
from hybrid_models.model import Model
from hybrid_models.sdeint_model import from_sdeint

__all__ = ["Model", "ModelError", "batched", "build", "from_sdeint", "load", "sdeint_mode"]
