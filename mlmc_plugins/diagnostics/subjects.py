"""The phrases by which warnings name the parts of a property."""

from hybrid_models.expressions.expr import Expr
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.monitors.comparisons import with_variable_names

INNER_TIME_BOUND = "the time bound of the property's inner operator"


def condition_subject(dynamics: Dynamics, condition: Expr) -> str:
    """Return the name of one of the property's conditions, with the variables that it reads."""
    return with_variable_names("the property's condition", dynamics, condition)
