"""The *ports* of a unit: all that passes between it and the other units of a coupled population.

- An *input* is a variable that stands for something that the unit reads of the others. That is one
  of their variables, or a sum over them.
- An *output* is an expression of the unit's own variables that the others read.
- A *kick* is an amount that a transition adds to another unit's variable. The sender adds it to an
  *outbox*, and the receiver finds it in an *inbox*.

Inputs and inboxes are linear combinations of the other units' outputs and outboxes.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from hybrid_models.expressions.expr import ONE, TIME, Dependence, Expr, name, rebuild, total, walk
from hybrid_models.model import Model
from mlmc_plugins.equations.variation import varies_given
from mlmc_plugins.populations.shares import Inseparable
from mlmc_plugins.populations.units import Unit

_MOST_PORTS = 16
"""A unit may have this many ports of each sort. Their number must not grow with the population."""
_SUBSCRIPT = re.compile(r"\[(.*)\]$|(\d+)$")
"""This matches the end of a name such as ``x[3]``, ``x_3`` or ``x3``."""


class Term(NamedTuple):
    """An expression of one unit, times a weight that depends only on parameters."""

    unit: Unit
    value: Expr
    weight: Expr


@dataclass(eq=False)
class Signal:
    """A linear combination over the units. A unit that reads it gets all but its own terms."""

    terms: dict[Unit, list[Term]] = field(default_factory=dict)

    def add(self, term: Term) -> None:
        self.terms.setdefault(term.unit, []).append(term)

    def __iter__(self) -> Iterator[Term]:
        return (term for terms in self.terms.values() for term in terms)


@dataclass
class Ports:
    """The ports of one unit."""

    inputs: dict[Expr, Signal] = field(default_factory=dict)
    """Each input's variable, with its signal."""
    inboxes: dict[Expr, Signal] = field(default_factory=dict)
    """Each variable that is kicked, with its kicks in terms of the senders' outboxes."""
    outputs: dict[Expr, None] = field(default_factory=dict)
    outboxes: list[Expr] = field(default_factory=list)

    def refuse_too_many(self) -> None:
        sizes = len(self.inputs), len(self.inboxes), len(self.outputs), len(self.outboxes)
        if max(sizes) > _MOST_PORTS:
            raise Inseparable


def inbox_of(variable: Expr) -> Expr:
    """Return the variable in which kicks wait until they are added to this one."""
    return name(f"(kicks to {variable.value})")


class PortFinder:
    """Divides a model's variables among units, and rewrites expressions in terms of ports.

    Variables with the same subscript form a unit, and so do all those that have none. Any other
    division would give the same answers, but more would pass between its units.
    """

    def __init__(self, model: Model) -> None:
        by_subscript: dict[str, Unit] = {}
        self.unit_of: dict[Expr, Unit] = {}
        for variable in model.all_variables:
            found = _SUBSCRIPT.search(variable)
            unit = by_subscript.setdefault(found[1] or found[2] if found else "", Unit())
            unit.variables.append(name(variable))
            self.unit_of[name(variable)] = unit
        self.ports = {unit: Ports() for unit in by_subscript.values()}
        self._units_read = {x: frozenset([unit]) for x, unit in self.unit_of.items()}
        self._varies = varies_given(model.parameters)
        self._reads_more_than_state = Dependence(_TimeOrDraw())
        self._signals: dict[Expr, Signal] = {}
        self._sums: set[Expr] = set()
        """The nodes that are linear combinations of expressions of single units."""
        self._rewritten: dict[Unit, dict[Expr, Expr]] = {unit: {} for unit in self.ports}

    def units_read_by(self, root: Expr) -> frozenset[Unit]:
        found = self._units_read
        for n in walk([root], known=found):
            found[n] = _union(found[a] for a in n.args)
            if len(found[n]) > 1 and self._is_a_sum(n):
                self._sums.add(n)
        return found[root]

    def seen_by(self, unit: Unit, root: Expr) -> Expr:
        """Return the expression with an input in place of each part that reads other units."""
        self.units_read_by(root)
        new, waiting = self._rewritten[unit], [root]
        while waiting:
            n = waiting[-1]
            if n in new:
                waiting.pop()
            elif not self._is_foreign(n, unit):
                new[n] = n
            # In `sum - x` or `sum / N`, only the sum is a signal. All the units then share it.
            elif not n.args or (
                n in self._sums and sum(self._is_foreign(a, unit) for a in n.args) > 1
            ):
                new[n] = self._input(unit, n)
            elif missing := [a for a in n.args if a not in new]:
                waiting += reversed(missing)
            else:
                new[n] = rebuild(n, [new[a] for a in n.args])
        return new[root]

    def factored(self, value: Expr) -> tuple[Expr, Expr]:
        """Return a weight that depends only on parameters, and the rest of a product."""
        weight = ONE
        while (scaled := self._scaled(value)) is not None:
            weight, value = weight * scaled[0], scaled[1]
        return (weight, value) if self._varies(value) else (weight * value, ONE)

    def _scaled(self, n: Expr) -> tuple[Expr, Expr] | None:
        if n.op in ("mul", "div") and not self._varies(n.args[1]):
            return n.args[1] if n.op == "mul" else 1 / n.args[1], n.args[0]
        if n.op == "mul" and not self._varies(n.args[0]):
            return n.args[0], n.args[1]
        return None

    def _is_a_sum(self, n: Expr) -> bool:
        if (scaled := self._scaled(n)) is not None:
            return scaled[1] in self._sums
        return n.op in ("add", "sub", "neg") and all(map(self._may_be_summed, n.args))

    def _may_be_summed(self, n: Expr) -> bool:
        """A term that reads the time could change in step with the grid, and so is not held."""
        is_single = len(self._units_read[n]) == 1 and not self._reads_more_than_state(n)
        return is_single or n in self._sums

    def _is_foreign(self, n: Expr, unit: Unit) -> bool:
        return len(self._units_read[n]) > (unit in self._units_read[n])

    def _input(self, unit: Unit, n: Expr) -> Expr:
        """Return a new input for the others' part of a sum, plus the unit's own part."""
        if n not in self._signals:
            self._signals[n] = self._signal(n)
        signal, ports = self._signals[n], self.ports[unit]
        variable = name(f"(input {len(ports.inputs) + 1} of {unit.variables[0].value})")
        ports.inputs[variable] = signal
        ports.refuse_too_many()
        return variable + total(t.weight * t.value for t in signal.terms.get(unit, ()))

    def _signal(self, root: Expr) -> Signal:
        signal, waiting = Signal(), [(root, ONE)]
        while waiting:
            n, weight = waiting.pop()
            if (scaled := self._scaled(n)) is not None:
                waiting.append((scaled[1], weight * scaled[0]))
            elif n not in self._sums:
                (unit,) = self._units_read[n]
                signal.add(Term(unit, n, weight))
                self.ports[unit].outputs[n] = None
                self.ports[unit].refuse_too_many()
            else:
                waiting.append((n.args[-1], weight if n.op == "add" else -weight))
                waiting += [(a, weight) for a in n.args[:-1]]
        return signal


def _union(sets: Iterable[frozenset[Unit]]) -> frozenset[Unit]:
    """Return the union. The largest set is reused if it will do, so N readers of a sum cost N."""
    largest, *others = sorted(sets, key=len, reverse=True) or [frozenset[Unit]()]
    return (
        largest.union(*others)
        if any(not (o is largest or o <= largest) for o in others)
        else largest
    )


class _TimeOrDraw:
    def __contains__(self, n: object) -> bool:
        return isinstance(n, Expr) and (n is TIME or n.op == "draw")
