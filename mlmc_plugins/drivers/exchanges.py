"""When to give up running the units of a coupled population apart.

Exchanges err by a little on every level. If the true paths lie exactly on a threshold, as where a
valve shuts just as a tank is full, that little decides the outcome, and no level removes it. The
margins then show a hidden bias that does not shrink. Run together, the units may have none.
"""

from mlmc_plugins.drivers.hidden_bias import hidden_biases
from mlmc_plugins.ledger import Ledger, Problem

_LEVELS_TO_HALVE = 2
"""A share of unresolved paths that has not halved over so many levels is not going away."""
_CONVINCING_PAIRS = 5
"""A share that rests on fewer pairs than this may be chance."""


def exchanges_fail(problem: Problem, ledger: Ledger) -> bool:
    """Return whether the units run apart, and finer levels do not resolve a hidden bias."""
    top = max(ledger.pairs, default=0)
    if not problem.tuning.exchanges or top - _LEVELS_TO_HALVE not in ledger.pairs:
        return False
    for point in range(problem.points):
        hidden = hidden_biases(problem, ledger.pairs, point)
        share, earlier = hidden[top].share, hidden[top - _LEVELS_TO_HALVE].share
        if share * ledger.pairs[top].term.count >= _CONVINCING_PAIRS and share > earlier / 2:
            return True
    return False
