"""The tables through which Python and the compiled trees talk: settings, counters and logs."""

from typing import Generic, NamedTuple, TypeVar

from hybrid_models.expressions.expr import Expr
from mlmc_plugins.compiler.program import Program, Table
from mlmc_plugins.paths.log import Log

T = TypeVar("T")

# The status of one member of a sample.
NOT_BEGUN = 0
UNDER_WAY = 1
ENDED = 2


class Settings(NamedTuple):
    """The entries of ``SETTINGS``."""

    rows_per_member: float
    """Each member has this many rows in the grid's table of spans."""
    cells: float
    firings: float
    climb: float
    """These three say when a stage ends, as the fields of ``Splitting`` with the same names do."""
    most_branches: float
    """No tree is begun while this many branches are running."""
    last_stage_for_roots: float
    """No tree is begun once the batch has had this many stages."""
    last_stage_for_clones: float
    """No branch is split once the batch has had this many stages."""
    logged_stages: float
    """The log has room for this many stages."""
    parks: float
    """If this is 1, each branch is set aside after every stage, for Python to resample."""
    centre: float
    """It is ``Splitting.centre``."""


class StageRow(NamedTuple, Generic[T]):
    """The first columns of a row of ``STAGES``. The features at the stage's end follow them.

    ``rare.stages.Stages`` says what each means.
    """

    parent: T
    start_weight: T
    end_weight: T
    hazard_proposal: T
    site: T
    is_tilted: T
    firings: T
    status: T
    climb_rate: T


class LeafRow(NamedTuple):
    """The first columns of a row of ``LEAVES``. The path's outputs and margins follow them."""

    root: Expr
    stage: Expr
    member: Expr
    weight: Expr


SETTINGS = Table("tree settings")
IMPORTANCE = Table("importance")
"""It holds ``Splitting.importance``."""

STAGES_BEGUN = Table("stages")
BRANCHES_BEGUN = Table("branches")
BRANCHES_ENDED = Table("branches ended")

STAGES = Table("log of stages")
"""Each stage has the row of its number. Only samples with one member are logged."""
LEAVES = Log("leaves")
"""It gets a row for each member that comes to its end, and for each of its ``instalments``."""


def setting(program: Program, name: str) -> Expr:
    """Read the field of ``Settings`` that has this name."""
    return program.read(SETTINGS, Settings._fields.index(name))
