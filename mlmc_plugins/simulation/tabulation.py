"""Decides which transitions are served from tables, and which have statements of their own.

A lane reads a table at about the cost of ten vector operations. So a few transitions are quicker
written out, and hundreds are quicker by their ``shapes``. Either way they fire at the same times
and to the same effect, but for rounding.
"""

from collections.abc import Mapping, Set

from hybrid_models.expressions.expr import ZERO, Expr, name, names, walk, walk_with_allowances
from hybrid_models.expressions.rounding import carried
from hybrid_models.model import Model
from mlmc_plugins.compiler.arrays import NumberedVariables
from mlmc_plugins.equations.deadlines import deadlines_of, dependents_of, without_shared_conditions
from mlmc_plugins.equations.dynamics import MODE, dynamics_of, shared_parameters
from mlmc_plugins.equations.lost_terms import lost_term_in
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.simulation.counts import Counts
from mlmc_plugins.simulation.effects import Effect, effect_of, switches_of_guard
from mlmc_plugins.simulation.inputs import RandomInputs
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.shapes import Parts, Shape, ShapeTable, constant_nodes, shapes_of


class Tabulation:
    """The tables of a model's effects, rates and guards, and the array of their variables."""

    fewest_effects = 48
    """Effects are tabulated if at least this many have a shape that others share. Fewer are quicker
    written out."""
    cost_of_the_queue = 30.0
    cost_of_an_update = 13.0
    """These are the costs of finding the next jump in a ``JumpQueue`` and of updating one rate
    there. On this scale, a rate that is written out costs 1 at each event."""
    cost_by_the_direct_method = 0.4
    """A rate that is written out costs only this much if it shares its hazard with the others."""
    cost_of_a_guard = 2.0
    """This is the cost at each event of a guard that is written out, on the same scale."""

    def __init__(
        self, path: Path, inputs: RandomInputs, scheme: Scheme, watched: WatchedSurfaces
    ) -> None:
        self._path, dynamics, model = path, path.dynamics, path.dynamics.model
        self._parameters = shared_parameters(model)
        self.is_uncoupled = scheme.exact and not (scheme.has_variants or inputs.steers_hazards)
        """Whether the path need stay close to no other, on another level or at another value of a
        parameter. The rates that are written out may then share a hazard (``direct_method``)."""
        own = {name(v) for v, e in model.initial.items() if names([e]) <= self._parameters.keys()}
        self._still = own - dynamics.moving - dynamics.walls.keys()
        """The variables that only transitions change. A unit's inputs, which its population sets,
        are left out: they start at parameters that not all paths share."""
        errors = [*map(carried, self._still), *map(lost_term_in, self._still)]
        self._steady = {*self._still, *errors, MODE, *map(name, self._parameters)}
        """The names whose values only transitions change."""
        deliveries = model.transitions[: len(model.delays)]
        given = [*(v for t in deliveries for v in t.reset), *(d.variable for d in model.dwells)]
        self._set_by_effects = self._steady.difference(map(name, given))
        """The same, without those that get their values from a delay line or a monitor."""

        self.guards_by_shared_condition: dict[Expr, list[int]] = {}
        self.dependent_guards: list[list[int]] = []
        """The tabulated guards that each transition may change, and last, those the start may."""
        guards = self._queued_guards(watched) if scheme.exact and inputs.may_use_arrays else []
        self._free = self._still if guards else self._not_read_at_each_step()
        """The variables that may be kept in the array."""
        self.counts = Counts(path.program, self._counted(watched), self._set_by_effects - {MODE})
        self.prepared: dict[int, Effect] = {
            i: self.counts.added_to(effect_of(dynamics, transition, {}))
            for i, transition in enumerate(model.transitions)
            if not switches_of_guard(dynamics, transition)
        }
        """The effects that need no statements to prepare them, by their transitions' numbers."""

        allowed = {i: e for i, e in self.prepared.items() if inputs.may_tabulate(i)}
        effects = self._shapes(allowed, self._free)
        if not guards and sum(len(shape.constants) for shape in effects) < self.fewest_effects:
            effects = []
        spontaneous = (i for i, t in enumerate(model.transitions) if t.rate is not None)
        numbered = dict(zip(spontaneous, watched.rates, strict=True))
        queued, self.dependents = self._queued(numbered if inputs.may_use_arrays else {})
        """For each transition, the tabulated rates that it may change when it fires."""

        shapes = [*effects, *queued, *guards]
        used = [x for shape in shapes for own in shape.variables.values() for x in own]
        variables = [*dict.fromkeys(used), path.program.variable("spare")]
        self._state = NumberedVariables(path.program, variables, in_array=bool(used))
        self.effects = ShapeTable(path.program, effects, self._state, len(model.transitions))
        self.rates = ShapeTable(path.program, queued, self._state, len(model.transitions))
        self.guards = ShapeTable(path.program, guards, self._state, len(model.transitions))

    def set_constants(self, values: Mapping[Expr, Expr]) -> Set[Expr]:
        """Set the array's variables whose values are constants in one loop, and return them."""
        constants = constant_nodes([*values.values()], self._parameters)
        given = {x: values[x] for x in self._state.variables if values.get(x) in constants}
        self._state.fill([given.get(x, ZERO) for x in self._state.variables])
        return given.keys()

    def _counted(self, watched: WatchedSurfaces) -> list[Expr]:
        """Return the expressions whose counts are kept, which needs a queue of guards."""
        if not self.guards_by_shared_condition:
            return []
        goals = (self._path.dynamics.resolve(goal.source) for goal in watched.goals)
        read = [*goals, *watched.followed, *watched.rates, *self._path.dynamics.coefficients]
        return [*read, *self.guards_by_shared_condition]

    def _not_read_at_each_step(self) -> set[Expr]:
        """Return the still variables but for those that the equations or the guards read.

        Those are quicker to reach outside the array, unless that would cost the guards their queue.
        """
        dynamics = self._path.dynamics
        guards = [t.when for t in dynamics.model.transitions if t.when is not None]
        bounds = [bound for walls in dynamics.walls.values() for bound in walls]
        return self._still.difference(walk([*dynamics.coefficients, *guards, *bounds]))

    def _shapes(self, members: Mapping[int, Parts], free: Set[Expr]) -> list[Shape]:
        """Group the members, except any that call Python, which must see only true states."""
        compiled = {
            i: parts
            for i, parts in members.items()
            if all(n.op != "external" for n in walk(e for part in parts for e in part))
        }
        variables = {*free, *map(carried, free), *map(lost_term_in, free)}
        return shapes_of(compiled, self._parameters, variables)

    def _queued_guards(self, watched: WatchedSurfaces) -> list[Shape]:
        """Return the shapes of the guards, if they gain from a ``GuardQueue``, and plan that."""
        if self.cost_of_a_guard * len(watched.guards) <= self.cost_of_the_queue:
            return []
        dynamics = self._path.dynamics
        deadlines = deadlines_of(dynamics, watched.guards, self._set_by_effects)
        deadlines, shared = without_shared_conditions(deadlines)
        shapes = self._shapes({i: [each] for i, each in deadlines.items()}, self._still)
        members = sorted(i for shape in shapes for i in shape.constants)
        trees: dict[Expr, list[int]] = {}
        for j in members:
            trees.setdefault(shared[j], []).append(j)
        dependents = dependents_of(dynamics.model, {j: deadlines[j] for j in members})
        updates = sum(map(len, dependents)) / len(dependents)
        cost = self.cost_of_the_queue + self.cost_of_an_update * updates
        if not members or cost > self.cost_of_a_guard * (len(members) - len(trees)):
            return []
        self.guards_by_shared_condition, self.dependent_guards = trees, dependents
        return shapes

    def _queued(self, rates: Mapping[int, Expr]) -> tuple[list[Shape], list[list[int]]]:
        """Return the shapes of the rates that gain from the queue, and their dependency graph.

        All transitions are taken to fire equally often. A rate gains if few of them change it.
        """
        model = self._path.dynamics.model
        steady = {
            j: rate
            for j, rate in rates.items()
            if all(n.op != "name" or n in self._steady for n in walk_with_allowances([rate]))
        }
        causes = _causes_of_change(model, steady)
        shares = {j: len(causes[j]) / len(model.transitions) for j in steady}
        costs = {j: self.cost_of_an_update * share for j, share in shares.items()}
        saving = self.cost_by_the_direct_method if self.is_uncoupled else 1.0
        shapes = self._shapes({j: [[steady[j]]] for j in steady if costs[j] < saving}, self._free)
        members = sorted(j for shape in shapes for j in shape.constants)
        dependents: list[list[int]] = [[] for _ in model.transitions]
        if self.cost_of_the_queue + sum(costs[j] for j in members) > saving * len(members):
            return [], dependents
        for j in members:
            for i in causes[j]:
                dependents[i].append(j)
        return shapes, dependents


def is_a_sparse_network(model: Model) -> bool:
    """Return whether only jumps change the state, and each changes few of a great many rates.

    Such a model has no error from its steps, and the queue keeps the cost of its events low.
    """
    rates = {j: t.rate for j, t in enumerate(model.transitions) if t.rate is not None}
    moving = dynamics_of(model).moving
    if not rates or len(rates) < len(model.transitions) or len(moving) > 1:
        return False
    updates = sum(map(len, _causes_of_change(model, rates).values())) / len(rates)
    cost = Tabulation.cost_of_the_queue + Tabulation.cost_of_an_update * updates
    return moving.isdisjoint(walk(rates.values())) and cost < len(rates)


def _causes_of_change(model: Model, rates: Mapping[int, Expr]) -> dict[int, set[int]]:
    """Return, for each rate, the transitions that may change it.

    Those are the ones that set a variable which it reads, or that may enter or leave a mode in
    which it applies. If it asks about the mode itself, every change of mode counts.
    """
    setting: dict[Expr, set[int]] = {}
    passing: dict[str, set[int]] = {mode: set() for mode in model.modes}
    for i, transition in enumerate(model.transitions):
        for v in transition.reset:
            setting.setdefault(name(v), set()).add(i)
        for mode in (*transition.sources, *transition.targets) if transition.targets else ():
            passing[mode].add(i)
    causes = {}
    for j, rate in rates.items():
        transition, read = model.transitions[j], walk_with_allowances([rate])
        assert transition.rate is not None
        modes = transition.sources if MODE in read else ()
        if any(n.op == "mode" for n in walk([transition.rate])):
            modes = tuple(model.modes)
        causes[j] = {i for n in read for i in setting.get(n, ())}
        causes[j] |= {i for mode in modes for i in passing[mode]}
    return causes
