"""The tables through which Python and the lanes of a coupled population talk to each other."""

from hybrid_models.expressions.expr import Expr, name
from mlmc_plugins.compiler.program import Program, Table
from mlmc_plugins.paths.log import Log
from mlmc_plugins.paths.program import BATCH, BATCH_SIZE

ORDERS = Table("orders")
"""It holds Python's instructions to all the lanes, in the following entries."""
ROUND = 0
"""The number of the round."""
STOP = 1
"""A lane runs while its time is less than this."""
TRANSITIONS = 2
"""The number of transitions in the whole model."""
ROLES = Table("roles")
"""It has a row for each transition of the whole model, with the fields of its ``Role``."""
FIRINGS = Log("firings")
"""The whole path, the time and ``is_timed``, for each firing that interacts and was not set off by
an exchange."""
INNER_STEPS = Log("inner steps")
"""The lane's entry among those of all kinds, and the time, for each substep that ends within a
grid cell."""
FIRST_PLACE = Table("first place")
"""The number of lanes of the earlier kinds."""

# These tables have an entry for each port, unit and whole path, in that order.
RECEIVED = Table("inputs and kicks")
SENT = Table("outputs and outboxes")
EXTREMES = Table("extremes of the ports")
"""For each port that is sent, it has four: the lowest and the highest value that the port has had,
and the lowest and the highest that it has reported."""
# And these have one for each unit and whole path.
TURNS = Table("turns")
"""It is 1 if the unit may fire what is due in this round."""
DUE = Table("due")
"""A unit that has a transition due writes the first one's number in the whole model."""
UNRESOLVED = Table("unresolved")
"""It is 1 if the unit has met an interaction that the exchanges of this level do not resolve."""

PLACE = name("@place")
"""The lane's entry in a table that has one for each unit and whole path."""


def entry_of(program: Program, port: int) -> Expr:
    """Return the lane's entry in a table that has one for each port."""
    return port * program.read(BATCH, BATCH_SIZE) + PLACE
