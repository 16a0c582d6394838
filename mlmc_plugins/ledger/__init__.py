"""The records that pass between a driver and a level sampler.

A driver is told what it estimates by a ``Problem`` (``problem.py``). It asks for samples with a
``Request``, and gets back an ``Outcome`` (``requests.py``), which usually holds the ``Stats`` of
one level (``statistics.py``). The ``Ledger`` (``ledger.py``) accumulates them. Start reading there.

Checkpoints store these records under the names of their fields, so a field cannot be renamed
without a migration.
"""

from mlmc_plugins.ledger.ledger import Ledger
from mlmc_plugins.ledger.long_run import LENGTH_RATIO, LongRunStage, StageValue
from mlmc_plugins.ledger.margins import (
    EXTRAPOLATION,
    SLIDING,
    STALLING,
    UNRESOLVED_COUPLING,
    MarginCounts,
)
from mlmc_plugins.ledger.problem import Feature, Problem, Stability, StepLimit, Tuning
from mlmc_plugins.ledger.requests import Failure, Kind, Outcome, Request
from mlmc_plugins.ledger.scramblings import SCRAMBLINGS, Scramblings
from mlmc_plugins.ledger.statistics import OpenPaths, Stats

__all__ = [
    "EXTRAPOLATION",
    "LENGTH_RATIO",
    "SCRAMBLINGS",
    "SLIDING",
    "STALLING",
    "UNRESOLVED_COUPLING",
    "Failure",
    "Feature",
    "Kind",
    "Ledger",
    "LongRunStage",
    "MarginCounts",
    "OpenPaths",
    "Outcome",
    "Problem",
    "Request",
    "Scramblings",
    "Stability",
    "StageValue",
    "Stats",
    "StepLimit",
    "Tuning",
]
