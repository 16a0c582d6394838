"""Adds a long-run value to its tree's sample in parts, which are called *instalments*.

A tree's sample is the sum over its paths of weight × (payoff − centre). The *centre* is a constant
near the payoff's usual value, such as 1 for an availability; see ``Splitting.centre``. If a path
added its term only at its end, one that had been in the rare states would have to be kept until
then, and the importance would depend on the time and on the total so far.

Let Z(t) be the part of payoff − centre that has accrued by the time t, with Z(0) = 0, and let t_k
be the time of the k-th decision on splitting the path. At t_k the path *pays* Z(t_k) − Z(t_(k−1)):
that amount, times the path's weight, is added to the sample. Each such term has the same mean as on
a plain path, and so has their sum, which telescopes. The mean of what a path has yet to pay then
depends on its state and not on its past, so one importance serves for paths of any length.
"""

import math
from typing import Generic, NamedTuple, TypeVar

from hybrid_models.expressions.expr import TIME, ZERO, Expr, apply, select, substitute
from mlmc_plugins.equations.precision import HORIZON
from mlmc_plugins.paths.program import PathProgram
from mlmc_plugins.records import WARM_UP_SHARE, mean_long_run_weight

T = TypeVar("T")

_ROUNDING = 1e-13
"""A change in Z below this share of the centre may be rounding error. It is not paid unless it
grows, so that an ordinary path of an availability near 1 pays nothing."""


class Instalment(NamedTuple, Generic[T]):
    """The last columns of a row of ``LEAVES``, if the question is about the long run."""

    before: T
    """Z at the path's previous instalment."""
    after: T
    """Z now."""
    is_last: T
    """It is 1 if the path has come to its end."""


class Account:
    """This writes the statements that keep track of what a path has paid."""

    def __init__(self, path_program: PathProgram, payoff: Expr) -> None:
        self._path_program = path_program
        self._payoff = path_program.path.dynamics.resolve(payoff)
        self.paid = path_program.program.variable("paid")

    def next_instalment(self, centre: Expr, is_last: Expr) -> Instalment[Expr]:
        """Bring the account up to date. If nothing is due, ``after`` equals ``before``.

        The payoff is linear in the averages. With Y(t) for its value from the averages so far, Y₀
        for its constant term, and W(t) for the share of the averages' weight that has passed,

            Z = Y(t) − Y₀ − (centre − Y₀) W(t).
        """
        program, quantity = self._path_program.program, self._path_program.quantity
        so_far = [functional.value_so_far() for functional in self._path_program.functionals]
        payoff, constant = (
            substitute([self._payoff], dict(zip(quantity.values, values, strict=True)))[0]
            for values in (so_far, [ZERO] * len(so_far))
        )
        usual = program.let(centre - constant)
        accrued = program.let(payoff - constant - usual * select(is_last, 1, _weight_so_far()))
        before = program.let(self.paid)
        is_due = (abs(accrued) < math.inf) & (abs(accrued - before) > _ROUNDING * abs(usual))
        program.assign({self.paid: select(is_due, accrued, before)})
        return Instalment(before, self.paid, is_last)


def _weight_so_far() -> Expr:
    """Return W, the integral up to now of the weight in a long-run average.

    Any W that ends at 1 gives the same mean. This one makes Z = 0 while the value is the usual one.
    """
    u = apply("max", TIME / HORIZON - WARM_UP_SHARE, 0) / (1 - WARM_UP_SHARE)
    return u * mean_long_run_weight(ZERO, u)
