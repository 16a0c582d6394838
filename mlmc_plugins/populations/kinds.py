"""Groups units into *kinds*, which differ only in constants and so share one compiled program."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import TIME, ZERO, Expr, name, node, rebuild, walk
from hybrid_models.expressions.rounding import without_ties
from hybrid_models.model import Mode, Model, Walls
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.populations.shares import Shares
from mlmc_plugins.populations.units import Unit
from mlmc_plugins.records import Array


@dataclass(frozen=True)
class Kind:
    """Units that have the same equations and transitions, apart from constants."""

    units: Sequence[Unit]
    model: Model
    """The model of the first unit alone. The constants that differ are further parameters."""
    shares: Sequence[Expr]
    """The first unit's shares of the property, in terms of those parameters."""
    constants: Sequence[Expr]
    """The symbols of those parameters."""
    values: Array
    """Their values, with a row for each unit."""


class _Form(NamedTuple):
    """A unit's expressions, with a description of them that is equal for units of one kind."""

    shape: Hashable
    """The operations, with variables replaced by their numbers and constants left out."""
    roots: list[Expr]
    constants: list[tuple[Expr, int]]
    """Where each constant stands, as a node and the index of its argument."""


def kinds_of(dynamics: Dynamics, units: Sequence[Unit], shares: Sequence[Shares]) -> list[Kind]:
    """Group the units by the shape of their expressions, including their shares of the property."""
    alike: dict[Hashable, dict[Unit, _Form]] = {}
    for unit in units:
        form = _form(dynamics, unit, [own.get(unit, ZERO) for own in shares])
        alike.setdefault(form.shape, {})[unit] = form
    return [_kind(dynamics, forms, len(shares)) for forms in alike.values()]


def _expressions(dynamics: Dynamics, unit: Unit) -> Iterator[tuple[Hashable, Expr]]:
    """Yield all of a unit's expressions, each with a label that is the same within a kind."""
    places = {x: i for i, x in enumerate(unit.variables)}
    for x, i in places.items():
        yield ("start", i), dynamics.model.initial[x.value]
        if x in dynamics.drift:
            yield ("drift", i), dynamics.drift[x]
        yield from ((("wall", i, side), e) for side, e in enumerate(dynamics.walls.get(x, ())))
    for j, k in enumerate(unit.processes):
        yield from ((("noise", places[x], j), entry) for x, entry in dynamics.columns[k].items())
    for j, transition in enumerate(dynamics.model.transitions[i] for i in unit.transitions):
        for key, trigger in (("when", transition.when), ("rate", transition.rate)):
            if trigger is not None:
                yield (key, j), dynamics.with_mode_numbers(trigger)
        yield from ((("to", j, mode), p) for mode, p in transition.targets.items())
        yield from ((("reset", j, places[name(v)]), new) for v, new in transition.reset.items())


def _form(dynamics: Dynamics, unit: Unit, shares: Sequence[Expr]) -> _Form:
    labelled = [*_expressions(dynamics, unit), *((("share", i), e) for i, e in enumerate(shares))]
    # The kind's own model applies the rule for rounding, in terms of its own variables.
    roots = [node("root", [without_ties(e)], label) for label, e in labelled]
    places: dict[Expr, Hashable] = {TIME: "t"} | {x: ("x", i) for i, x in enumerate(unit.variables)}
    rows: list[Hashable] = []
    constants = []
    for n in walk(roots):
        if n not in places and (n.op in ("root", "draw") or any(a in places for a in n.args)):
            arguments = []
            for i, a in enumerate(n.args):
                # A 0 or an exponent shapes the code, so it is not a constant like the others.
                literal = a is ZERO or (n.op == "pow" and i == 1 and a.op == "const")
                arguments.append(places.get(a, a if literal else None))
                if arguments[-1] is None:
                    constants.append((n, i))
            places[n] = len(rows)
            rows.append((n.op, n.value[0] if n.op == "draw" else n.value, *arguments))
    return _Form((len(unit.processes), *rows), roots, constants)


def _kind(dynamics: Dynamics, forms: dict[Unit, _Form], shares: int) -> Kind:
    """Merge units of one shape. The constants that differ between them become parameters."""
    model, (first, form) = dynamics.model, next(iter(forms.items()))
    given: dict[Expr, Array | float] = {name(key): value for key, value in model.parameters.items()}
    flat = evaluate([n.args[i] for each in forms.values() for n, i in each.constants], given)
    table = np.array(flat, dtype=np.float64).reshape(len(forms), -1)
    symbols: dict[bytes, Expr] = {}
    columns, stand_ins = [], {}
    for place, column in zip(form.constants, table.T, strict=True):
        if (column != column[0]).any():
            if column.tobytes() not in symbols:
                symbols[column.tobytes()] = name(f"@unit constant {len(symbols)}")
                columns.append(column)
            stand_ins[place] = symbols[column.tobytes()]
    new: dict[Expr, Expr] = {}
    for n in walk(form.roots):
        new[n] = rebuild(n, [stand_ins.get((n, i), new[a]) for i, a in enumerate(n.args)])
    found = {root.value: new[root].args[0] for root in form.roots}
    used = {n.value for n in walk(found.values()) if n.op == "name"}
    parameters = {key: value for key, value in model.parameters.items() if key in used}
    parameters |= {
        s.value: float(column[0]) for s, column in zip(symbols.values(), columns, strict=True)
    }
    return Kind(
        units=[*forms],
        model=replace(_model_of(model, first, found), parameters=parameters),
        shares=[found["share", i] for i in range(shares)],
        constants=[*symbols.values()],
        values=np.array(columns).reshape(len(columns), len(forms)).T,
    )


def _model_of(model: Model, unit: Unit, found: dict[Hashable, Expr]) -> Model:
    """Build one unit's model from labelled expressions. This is the inverse of ``_expressions``."""
    variables, noises = [x.value for x in unit.variables], [model.noises[k] for k in unit.processes]
    numbered = list(enumerate(variables))
    drift = {v: found["drift", i] for i, v in numbered if ("drift", i) in found}
    entries = ((v, noise, ("noise", i, j)) for i, v in numbered for j, noise in enumerate(noises))
    diffusion = {(v, noise): found[label] for v, noise, label in entries if label in found}
    walls = {
        v: Walls(found["wall", i, 0], found["wall", i, 1]) for i, v in numbered if v in model.walls
    }
    transitions = [
        replace(
            transition,
            when=found.get(("when", j)),
            rate=found.get(("rate", j)),
            targets={mode: found["to", j, mode] for mode in transition.targets},
            reset={v: found["reset", j, variables.index(v)] for v in transition.reset},
        )
        for j, transition in enumerate(model.transitions[i] for i in unit.transitions)
    ]
    return replace(
        model,
        all_variables=tuple(variables),
        noises=tuple(noises),
        initial={v: found["start", i] for i, v in numbered},
        modes={model.initial_mode: Mode(drift, diffusion)},
        transitions=tuple(transitions),
        walls={v: walls[v] for v in model.walls if v in walls},
    )
