"""What a driver asks of a level sampler, and what comes back."""

from dataclasses import dataclass
from typing import Literal

from mlmc_plugins.findings import SearchTarget, TailSearch
from mlmc_plugins.ledger.statistics import Stats

Kind = Literal["single", "pair", "search"]
"""A ``single`` sample is the value P_l on one level. A ``pair`` is the correction P_l - P_(l-1) of
two coupled paths. A ``search`` runs paths under stressed noise, to look for large rare values."""


@dataclass(frozen=True)
class Request:
    """A request for some samples of one kind on one level."""

    kind: Kind
    level: int
    samples: int
    """The number of further samples, or for a search the number of stressed paths."""
    widths: tuple[float, ...] = ()
    """The smoothing widths δ at which the value is wanted too."""
    first: int = 0
    """The number of the first sample. A sample's kind, level and number fix its random draws."""
    stakes: tuple[SearchTarget, ...] = ()
    """For a search, this says which values would matter to each point."""
    fired: tuple[int, ...] = ()
    """For a search, these are the transitions that have fired in the samples so far."""
    is_quasi_random: bool = False
    """Whether the samples are made from scrambled Sobol' points."""


@dataclass(frozen=True)
class Failure:
    """A report that a path could not be continued, for instance because it became NaN."""

    message: str
    patience: int
    """On a level with fewer steps than this, finer steps might cure the failure."""


@dataclass(frozen=True)
class Outcome:
    """The sampler's answer to a request."""

    cost: int
    result: Stats | TailSearch | Failure | None
    """It is None if a budget cut the work off."""
