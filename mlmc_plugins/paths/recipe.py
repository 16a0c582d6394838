"""What a path program is made from, and the cache of compiled programs."""

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace

from hybrid_models.expressions.expr import Expr, building_many_nodes
from hybrid_models.model import Model
from mlmc_plugins.compiler.machine import Machine
from mlmc_plugins.equations.dynamics import always_noisy, dynamics_of
from mlmc_plugins.equations.linearity import with_spare_noises
from mlmc_plugins.monitors.comparisons import (
    is_compared,
)
from mlmc_plugins.monitors.families import Member, condensed
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.monitors.stopping import Escape
from mlmc_plugins.paths.program import Observer, PathProgram
from mlmc_plugins.paths.schedule import Schedule, WholePaths
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.simulation.formulas import formula_of
from mlmc_plugins.simulation.scheme import Scheme

_ENDLESS = 1e300
"""This horizon is beyond the end of any path."""


@dataclass(frozen=True)
class Recipe:
    """Everything that a compiled path program is made from.

    Recipes that differ only in the values of parameters are equal, so they share one compiled
    program.
    """

    model: Model = field(compare=False)
    quantity: Quantity = field(compare=False)
    scheme: Scheme = field(compare=False)
    coupling: Selected | None = field(compare=False)
    time_scale: float = field(compare=False)
    """The last breakpoint, which the program reads as the parameter ``HORIZON``."""
    observer: Observer = field(default_factory=Observer)
    schedule: Callable[[PathProgram], Schedule] = WholePaths
    """It decides which path each lane runs. Splitting has one of its own."""
    escape: Escape = field(default_factory=Escape)
    """With no time bound, this says when a path has escaped."""
    _cache_key: Hashable = field(init=False)

    def __post_init__(self) -> None:
        scheme, quantity = self.scheme, self.compiled_quantity
        components = [scheme.stepper, *(call.functional for call in quantity.calls)]
        if self.coupling is not None:
            components.append(self.coupling)
        structure = (
            (
                _structure_of(self.model),
                always_noisy(self.model),
                dynamics_of(self.model).precision.whole,
                tuple(dynamics_of(self.model).draining_roots),
            ),
            (quantity.monitors, quantity.sojourns),
            tuple((c.node, c.expression, is_compared(quantity, c)) for c in quantity.calls),
            tuple(call.is_read_on_the_way for call in quantity.calls),
            (quantity.finished, quantity.breakpoints, quantity.overrun),
            (scheme.crossing, scheme.uniform, scheme.stability, scheme.exact, scheme.inputs),
            (scheme.features, scheme.has_variants, scheme.draws_integrals, scheme.renews_hazards),
            tuple((selected.spec, selected.component) for selected in components),
        )
        # A component's code may change between calls unless it declares otherwise. A recipe with
        # such a component is equal only to itself.
        may_be_reused = all(c.declared("cacheable") for c in components)
        object.__setattr__(self, "_cache_key", structure if may_be_reused else object())

    @property
    def compiled_quantity(self) -> Quantity:
        """The quantity for which the program is written.

        In the long run only the grid says where whole paths end, so all lengths share code.
        """
        quantity, _ = self._condensed
        if not (quantity.is_long_run and getattr(self.schedule, "runs_whole_paths", False)):
            return quantity
        first = (0.0, 1.0) if len(quantity.breakpoints) > 2 else (0.0,)
        return replace(quantity.with_length(_ENDLESS), breakpoints=(*first, _ENDLESS))

    @property
    def members(self) -> list[Member]:
        """How each call of ``quantity`` gets its value from those of ``compiled_quantity``."""
        return self._condensed[1]

    @property
    def _condensed(self) -> tuple[Quantity, list[Member]]:
        if self.schedule is WholePaths:
            return condensed(self.quantity)
        return self.quantity, [*map(Member, range(len(self.quantity.calls)))]


def compiled(recipe: Recipe) -> tuple[PathProgram, Schedule, Machine]:
    """Write the recipe's path program and compile it, unless an equal recipe has been compiled."""
    path_program, _, machine = found = _compiled(recipe)
    # A stepper that is called from Python holds the parameters' values, so it serves no others.
    if machine.waits and formula_of(recipe.scheme.stepper) is None:
        values = recipe.model.parameters
        if path_program.path.dynamics.model.parameters != values:
            return _compiled(recipe, *values.values())
    return found


@functools.lru_cache(maxsize=32)
@building_many_nodes()
def _compiled(recipe: Recipe, *parameters: float) -> tuple[PathProgram, Schedule, Machine]:
    needs_spare_noises = "linear_part" in recipe.scheme.stepper.declared("needs")
    model = with_spare_noises(recipe.model) if needs_spare_noises else recipe.model
    # Trees, units and recorded paths never take quasi-random draws, so they do without that code.
    is_ordinary = recipe.schedule is WholePaths and recipe.observer == Observer()
    parts = recipe.compiled_quantity, recipe.scheme, recipe.coupling, recipe.observer
    path_program = PathProgram(dynamics_of(model), *parts, is_ordinary, recipe.escape)
    schedule = recipe.schedule(path_program)
    schedule.write_passes()
    return path_program, schedule, Machine(path_program.program)


def _structure_of(model: Model) -> Hashable:
    """Return all of a model but its parameters' values, in a form that can be hashed.

    Equal expressions are one object, so two of these compare quickly.
    """

    def items(mapping: Mapping[str, Expr] | Mapping[tuple[str, str], Expr]) -> Hashable:
        return tuple(mapping.items())

    return (
        (
            model.all_variables,
            model.noises,
            tuple(model.parameters),
            model.initial_mode,
            items(model.initial),
            tuple(model.walls.items()),
            model.delays,
        ),
        tuple(
            (label, items(mode.drift), items(mode.diffusion)) for label, mode in model.modes.items()
        ),
        tuple(
            (t.label, t.sources, t.when, t.rate, items(t.targets), items(t.reset))
            for t in model.transitions
        ),
    )
