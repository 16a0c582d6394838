"""Splits a property into a share for each unit, if it can be put together from such shares.

- A goal that any one unit can meet is met at the earliest of their times.
- A ``linear`` functional of a sum over the units is the sum of its values on each.
- Anything else must be a function of a few sums over the units. Their values at the horizon are
  enough for ``final``. Sums that change only at transitions are rebuilt from a log of those.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from hybrid_models.expressions.expr import ONE, ZERO, Expr, apply, name, rebuild, walk
from hybrid_models.expressions.undefined import strictly
from mlmc_plugins.equations.conditions import simplified_once
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.monitors.quantity import Call, Quantity
from mlmc_plugins.populations.units import Unit

Shares = dict[Unit, Expr]
"""For each unit, an expression of its own variables. A unit that is missing has the share 0."""

_MOST_SUMS = 8
"""A property that needs more sums is run whole. Every unit pays for every sum, so their number must
not grow with the population."""


class Inseparable(Exception):
    """The property needs the units to be run together."""


@dataclass
class Sum:
    """A sum of shares over the units, and the symbol that stands for it in the property."""

    symbol: Expr
    shares: Shares
    horizon: float | None
    """The time at which its value is needed, or None if its whole course is."""


@dataclass
class Split:
    """A property in terms of the units. The keys are the numbers of its monitors and its calls."""

    sums: list[Sum] = field(default_factory=list)
    goals: dict[int, Shares] = field(default_factory=dict)
    """The goals that any one unit can meet."""
    linear_calls: dict[int, Shares] = field(default_factory=dict)
    """The linear functionals of a sum over the units."""
    joint_goals: dict[int, Expr] = field(default_factory=dict)
    """The other goals, as expressions of the ``sums``."""
    joint_calls: dict[int, Expr] = field(default_factory=dict)
    """The expressions of the other functionals, likewise."""


def split(dynamics: Dynamics, units: Sequence[Unit], quantity: Quantity) -> Split:
    """Split a property among the units, or raise ``Inseparable``."""
    splitter, found = _Splitter(dynamics, units), Split()
    for i, monitor in enumerate(quantity.monitors):
        goal = dynamics.with_mode_numbers(monitor.goal)
        if (shares := splitter.any_of(goal)) is not None:
            found.goals[i] = shares
        else:
            found.joint_goals[i] = splitter.of_sums(strictly([goal])[0], None, found.sums)
    for i, call in enumerate(quantity.calls):
        (value,) = strictly([dynamics.with_mode_numbers(call.expression)])
        if call.functional.declared("linear") and (shares := splitter.sum_of(value)) is not None:
            found.linear_calls[i] = shares
        elif "exit" in call.functional.declared("needs") and _when_wanted(call) is None:
            found.joint_calls[i] = value
        elif set(dynamics.x).isdisjoint(walk([value])):  # It has nothing to do with the units.
            raise Inseparable
        else:
            found.joint_calls[i] = splitter.of_sums(value, _when_wanted(call), found.sums)
    return found


def _when_wanted(call: Call) -> float | None:
    """Return the one time at which a call reads its expression, or None if it follows it."""
    if not call.is_followed:
        return call.horizon
    if call.functional.declared("exact_degree") is None:  # It would need the grid's points too.
        raise Inseparable
    return None


class _Splitter:
    """Rewrites expressions of many units in terms of expressions of one."""

    def __init__(self, dynamics: Dynamics, units: Sequence[Unit]) -> None:
        self._dynamics, self._first = dynamics, units[0]
        self._owners: dict[Expr, frozenset[Unit]] = {
            x: frozenset([u]) for u in units for x in u.variables
        }
        """The units that each node reads. At most two are kept, since two already means several."""

    def any_of(self, goal: Expr) -> Shares | None:
        """Write a goal as the ``or`` of a condition on each unit, or return None."""
        shares: Shares = {}
        stack = [(goal, False)]
        while stack:
            c, negated = stack.pop()
            if len(owners := self._owners_of(c)) < 2:
                (unit,) = owners or [self._first]
                shares[unit] = shares.get(unit, ZERO) | (~c if negated else c)
            elif c.op == "not":
                stack.append((c.args[0], not negated))
            elif c.op == ("and" if negated else "or"):
                stack += [(part, negated) for part in reversed(c.args)]
            elif (
                c.op not in ("and", "or")
                and (simpler := simplified_once(c, self._dynamics.moves)) is not None
            ):
                stack.append((simpler, negated))
            else:
                return None
        return shares

    def sum_of(self, value: Expr) -> Shares | None:
        """Write a value as the sum of an expression of each unit, or return None."""
        shares: Shares = {}
        for term, factor in self._terms(value):
            if len(owners := self._owners_of(term)) > 1:
                return None
            (unit,) = owners or [self._first]
            shares[unit] = shares.get(unit, ZERO) + factor * term
        return shares

    def of_sums(self, value: Expr, horizon: float | None, sums: list[Sum]) -> Expr:
        """Write a value as an expression of sums over the units, and add any new ones to ``sums``.

        An ``and`` or ``or`` over the units becomes a comparison of a count.
        """
        if horizon is None and self._dynamics.moves(value):
            raise Inseparable
        if not self._owners_of(value):
            return value
        if value.op in ("and", "or") and len(self._owners_of(value)) > 1:
            count = ZERO
            for part in self._operands(value):
                count += ~part if value.op == "and" else apply("ne", part, 0)
            count = self.of_sums(count, horizon, sums)
            return count < 0.5 if value.op == "and" else count > 0.5
        if (shares := self.sum_of(value)) is not None:
            for known in sums:
                if (known.shares, known.horizon) == (shares, horizon):
                    return known.symbol
            if len(sums) == _MOST_SUMS:
                raise Inseparable
            sums.append(Sum(name(f"@sum{len(sums)}"), shares, horizon))
            return sums[-1].symbol
        if len(terms := [*self._terms(value)]) > 2:
            own, rest = ZERO, ZERO
            for term, factor in terms:
                if len(self._owners_of(term)) > 1:
                    rest += factor * self.of_sums(term, horizon, sums)
                else:
                    own += factor * term
            return rest + self.of_sums(own, horizon, sums)
        if len(sums) + self._sums_needed(value) > _MOST_SUMS:
            raise Inseparable
        return rebuild(value, [self.of_sums(a, horizon, sums) for a in value.args])

    def _sums_needed(self, value: Expr) -> int:
        """Count the operands of a product, a minimum or a maximum. Each would need its own sum."""
        return len([*self._operands(value)]) if value.op in ("mul", "min", "max") else 0

    def _operands(self, chain: Expr) -> Iterator[Expr]:
        """Yield the operands of a chain of one operation, such as a, b and c in (a * b) * c."""
        stack = [chain]
        while stack:
            if (n := stack.pop()).op == chain.op and len(self._owners_of(n)) > 1:
                stack += reversed(n.args)
            else:
                yield n

    def _terms(self, value: Expr) -> Iterator[tuple[Expr, Expr]]:
        """Yield the terms of a linear combination, each with the factor that reads no unit."""
        stack = [(value, ONE)]
        while stack:
            n, factor = stack.pop()
            a, b = (n.args[0], n.args[-1]) if n.args else (n, n)
            if len(self._owners_of(n)) < 2:
                yield n, factor
            elif n.op in ("add", "sub"):
                stack += [(b, factor if n.op == "add" else -factor), (a, factor)]
            elif n.op == "neg":
                stack.append((a, -factor))
            elif n.op == "mul" and not (self._owners_of(a) and self._owners_of(b)):
                stack.append((b, factor * a) if self._owners_of(b) else (a, factor * b))
            else:
                yield n, factor

    def _owners_of(self, value: Expr) -> frozenset[Unit]:
        if value in self._owners:
            return self._owners[value]
        for n in walk([value]):
            if n not in self._owners:
                self._owners[n] = frozenset([*{u for a in n.args for u in self._owners[a]}][:2])
        return self._owners[value]
