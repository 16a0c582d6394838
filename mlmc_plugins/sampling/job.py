"""The description of what to sample, which is sent to each worker."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from hybrid_models.expressions.expr import Expr, walk
from hybrid_models.model import Model
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.ledger import Tuning
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.monitors.stopping import Escape
from mlmc_plugins.paths.program import Observer
from mlmc_plugins.paths.recipe import Recipe
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.populations.coupled_plan import coupled_plan_of
from mlmc_plugins.populations.plan import Plan, plan_of
from mlmc_plugins.populations.random_unit import RandomUnit
from mlmc_plugins.search.routes import Route, routes_of
from mlmc_plugins.search.stressed import Stressed
from mlmc_plugins.simulation.grid import Grid
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.transitions import is_random

Quasi = Literal["auto", "on", "off"]

_plan_of = functools.lru_cache(maxsize=2)(plan_of)
_coupled_plan_of = functools.lru_cache(maxsize=2)(coupled_plan_of)


class Variant(NamedTuple):
    """The question at one value of the parameter, as part of a difference quotient."""

    model: Model
    quantity: Quantity
    coefficients: tuple[float, float]
    """The factors of its value in the quotient D(h) and in D(2h)."""


class Difference(NamedTuple):
    """The difference quotient of width h that estimates a derivative."""

    width: float
    variants: tuple[Variant, ...]
    spread: float
    """The spread of the value itself. One event more or less is taken to change it by this much."""
    renews_hazards: bool = False
    """Whether the variants time their jumps from the last forced transition, and not from 0."""

    def with_length(self, length: float) -> Difference:
        """Return the quotient of a long-run value on paths of this length."""
        variants = (v._replace(quantity=v.quantity.with_length(length)) for v in self.variants)
        return self._replace(variants=tuple(variants))


@dataclass(frozen=True)
class Job:
    """All that a worker needs to build the sampler."""

    model: Model
    quantity: Quantity
    stepper: Selected
    coupling: Selected
    smoother: Selected
    crossing: str
    tuning: Tuning
    seed: int
    hint: Expr | None = None
    """The user's importance function, for a rare event."""
    difference: Difference | None = None
    """The difference quotient, if the job is to estimate a derivative."""
    has_variants: bool = False
    """Whether other jobs use the same seed at other values of a parameter."""
    renews_hazards: bool = False
    """Whether each forced transition draws the hazards afresh. The paths' law is the same."""
    quasi: Quasi = "off"
    """Whether samples are quasi-random: where that pays, on every level that allows it, or
    never."""
    unit: RandomUnit | None = None
    """If the model stands for any one of many units, this chooses which a path is."""

    @property
    def plan(self) -> Plan | None:
        """The plan for running the model unit by unit, or None if it should be run whole."""
        is_possible = self.stepper.declared("separable") and self.coupling.declared("traceable")
        is_possible = (
            is_possible and not self.tuning.features
        )  # They name the whole model's variables.
        planner = _coupled_plan_of if self.tuning.exchanges else _plan_of
        return planner(self.model, self.quantity) if is_possible else None

    @property
    def without_exchanges(self) -> Job:
        """The same job, in which units that act on each other are run together."""
        if not self.tuning.exchanges:
            return self
        return replace(self, tuning=replace(self.tuning, exchanges=False, instants=()))

    @property
    def bands(self) -> tuple[Route, ...]:
        """The routes that need a value to fall in a narrow band, which a stress overshoots."""
        return _narrow_routes_of(self.model, self.quantity)

    @property
    def recipe(self) -> Recipe:
        """What the job's path program is compiled from."""
        tuning = self.tuning
        scheme = Scheme(self.stepper, self.crossing, tuning.uniform, tuning.stability, tuning.exact)
        scheme = replace(scheme, features=tuning.features, has_variants=self.has_variants)
        scheme = replace(scheme, renews_hazards=self.renews_hazards)
        scheme = replace(scheme, draws_integrals=tuning.draws_integrals)
        if not self.quantity.binary and is_stochastic(self.model):  # It may have a tail to search.
            scheme = replace(scheme, inputs=Stressed(self.bands if self.plan is None else ()))
        horizon, observer = self.grid.breakpoints[-1], self.unit or Observer()
        recipe = Recipe(self.model, self.quantity, scheme, self.coupling, horizon, observer)
        if tuning.negligible and self.plan is None and self.unit is None:
            return replace(recipe, escape=Escape.of(self.model, self.quantity, tuning.negligible))
        return recipe

    @property
    def grid(self) -> Grid:
        """The breakpoints and grid cells. With no time bound, the tuned span is a breakpoint."""
        quantity, breakpoints = self.quantity, self.quantity.breakpoints
        if quantity.is_open_ended and self.tuning.span > breakpoints[-1]:
            breakpoints += (self.tuning.span,)
        return Grid(breakpoints, self.tuning.coarsest, quantity.overrun, quantity.is_open_ended)


@functools.lru_cache(maxsize=8)
def _narrow_routes_of(model: Model, quantity: Quantity) -> tuple[Route, ...]:
    routes = routes_of(dynamics_of(model), quantity, is_complement=False)
    return tuple(route for route in routes if route.is_narrow)


def has_a_random_start(model: Model) -> bool:
    """Return whether a start value draws anything, or a transition that could fire at once does."""
    forced = (transition for transition in model.transitions if transition.rate is None)
    return any(n.op == "draw" for n in walk(model.initial.values())) or any(map(is_random, forced))


def is_stochastic(model: Model) -> bool:
    """Return whether the model has any noise, random start value or random transition."""
    has_draws = any(n.op == "draw" for n in walk(model.initial.values()))
    return bool(dynamics_of(model).noisy) or has_draws or any(map(is_random, model.transitions))
