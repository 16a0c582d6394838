"""What the form of a model and a question says about the steppers that suit them."""

import functools
import math

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import ZERO, Expr, walk
from hybrid_models.expressions.undefined import may_be_nan
from hybrid_models.model import Model
from mlmc_plugins.equations import delays, feedback
from mlmc_plugins.equations.boundaries import correlated
from mlmc_plugins.equations.branches import is_jump, switch_of
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.equations.linearity import is_linear
from mlmc_plugins.errors import ComponentError
from mlmc_plugins.ledger import Stability
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.monitors.watched_surfaces import watched_surfaces_of
from mlmc_plugins.plugins.compatibility import reason_to_refuse, uses_areas
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.sampling.exact_steps import Price, price_of_exact_steps
from mlmc_plugins.sampling.probe import Probe
from mlmc_plugins.simulation import exactness
from mlmc_plugins.simulation.discontinuities import can_slide
from mlmc_plugins.simulation.linear_part import LinearTerms
from mlmc_plugins.simulation.propagator import BeyondPrecision

_MOST_PROCESSES_WITH_AREAS = 4
"""If more Wiener processes than this do not commute, Lévy areas cost more than they save."""
_LARGEST_SYSTEM = 256
"""The matrices of an exact step cost the cube of the number of variables, which is about a second
for this many."""
_OUT_OF_RANGE = (ComponentError, ModelError, BeyondPrecision)
"""Python code may raise these at the probe's states, which no real path need ever reach."""


class ModelForm:
    """Facts that can be read from the expressions of a model and a question, without a path."""

    def __init__(self, model: Model, quantity: Quantity, crossing: str) -> None:
        self._dynamics = dynamics = dynamics_of(model)
        self._watched, self._horizon = watched_surfaces_of(dynamics, quantity), quantity.horizon
        self.order_needed = exactness.order_needed(dynamics, self._watched, crossing)
        """The lowest order without noise at which a stepper is exact, or infinity if none is."""
        self._crossing, self._quantity = crossing, quantity

    @functools.cached_property
    def needs_only_linear_steps(self) -> bool:
        """Whether a stepper that solves linear equations is exact, and their system can be solved.

        With no time bound, steps grow without end, and only closed forms can follow that.
        """
        if not exactness.needs_only_linear_steps(self._dynamics, self._watched, self._crossing):
            return False
        largest = _LARGEST_SYSTEM if self._horizon < math.inf else 0
        return len(self._linear_terms.system) <= largest

    @property
    def price_of_exact_steps(self) -> Price:
        """What the steps of a stepper that solves linear equations cost."""
        return price_of_exact_steps(self._dynamics, self._watched, self._linear_terms)

    @property
    def has_a_linear_system(self) -> bool:
        """Whether the linear part joins some variables, so that its solution needs matrices."""
        return bool(self._linear_terms.system)

    @functools.cached_property
    def _linear_terms(self) -> LinearTerms:
        return LinearTerms(self._dynamics, self._dynamics.drift_in("ito"))

    @property
    def may_be_stiff(self) -> bool:
        """Whether a variable with no noise of its own decays.

        The decay of a noisy variable does not count, since any stepper must resolve that.
        """
        return bool(feedback.decays(self._dynamics).keys() - self._dynamics.noisy)

    @property
    def has_jumping_noise(self) -> bool:
        """Whether noise can carry the path across a jump in a noise coefficient.

        A test that only guards a root, as in ``sqrt(x > 0 ? x : 0)``, is no jump.
        """
        noise = [entry for column in self._dynamics.columns for entry in column.values()]
        roots = {n.args[0] for n in walk(noise) if n.op in ("sqrt", "pow")}
        tests = (n for n in walk(noise) if is_jump(n) and self._is_kink(n))
        return any(not (ZERO in n.args and roots & {*n.args}) for n in tests)

    @property
    def best_order(self) -> float:
        """The best weak order that any stepper can have on this question."""
        if self.has_jumping_noise or correlated(self._watched.extremes(self._dynamics)):
            return 0.5
        return min(2.0 if self.is_smooth else 1.0, delays.best_order(self._dynamics, self._watched))

    @property
    def is_smooth(self) -> bool:
        """Whether nothing has a kink that noise crosses, which would hold the weak order to 1."""
        watched = self._watched
        gaps = watched.gaps
        roots = [*self._dynamics.coefficients, *watched.rates, *watched.followed, *gaps]
        opaque = any(n.op == "external" for n in walk(gaps))
        return not (
            opaque
            or watched.walls
            or can_slide(self._dynamics)
            or any(map(self._is_kink, walk(roots)))
        )

    @property
    def gains_from_time_integral(self) -> bool:
        """Whether the time integral of W would bring fine and coarse paths closer together.

        That is so if the noise is additive and acts through the drift, the model is smooth and has
        no rates, and no noise moves a boundary or a running maximum. The derivative of a very large
        drift would take longer to compile than it saves.
        """
        dynamics = self._dynamics
        if dynamics.drift_calls:
            return False
        acts = any(map(dynamics.is_noisy, dynamics.drift.values()))
        return dynamics.noise_class == "additive" and acts and self._may_share_time_integrals

    @property
    def gains_from_drawn_integrals(self) -> bool:
        """Whether the time integral of W would do so for a functional that integrates noise.

        Drawn integrals may break an inequality such as Jensen's, so they are not used if the payoff
        is defined only for some values, as the root of a variance is.
        """
        dynamics, quantity = self._dynamics, self._quantity
        if may_be_nan(quantity.in_values(quantity.payoffs)):
            return False
        wanted = (c for c in quantity.calls if "above_chord" in c.functional.declared("needs"))
        integrands = [dynamics.value(call.expressions[0]) for call in wanted]
        if any(n.op == "external" for n in walk([*integrands, *dynamics.coefficients])):
            return False
        acts = any(map(dynamics.is_noisy, integrands))
        return dynamics.noise_class != "general" and acts and self._may_share_time_integrals

    @property
    def _may_share_time_integrals(self) -> bool:
        """Whether a coarse path can use the middle of its step for the integral of W alone."""
        watched = self._watched
        is_noisy = any(map(self._dynamics.is_noisy, [*watched.gaps, *watched.maxima]))
        has_a_noisy_past = bool(delays.delayed_noises(self._dynamics))
        return self.is_smooth and not (watched.rates or is_noisy or has_a_noisy_past)

    def admits(self, stepper: Selected, coupling: Selected) -> bool:
        """Return whether the stepper converges on this model, with Lévy areas that are
        affordable."""
        dynamics = self._dynamics
        if (
            uses_areas(stepper, dynamics.noise_class)
            and len(dynamics.columns) > _MOST_PROCESSES_WITH_AREAS
        ):
            return False
        return reason_to_refuse(stepper, coupling, dynamics.noise_class, self._is_linear) is None

    @functools.cached_property
    def _is_linear(self) -> bool:
        return is_linear(self._dynamics)

    def is_exact_with(self, stepper: Selected) -> bool:
        """Return whether a step of any length makes no error, so that one level is enough."""
        if len(self._dynamics.moving) == 1:  # Only time moves, so the stepper is never called.
            return self.order_needed == 0
        if stepper.declared("solves_linear") and self.needs_only_linear_steps:
            return True
        if self.order_needed == math.inf:  # Even a stepper of infinite order may miss an event.
            return False
        order = stepper.declared("noiseless_order") or stepper.declared("weak_order")
        try:
            with np.errstate(all="ignore"):
                return order >= self.order_needed and self._probe(stepper).composes()
        except _OUT_OF_RANGE:
            return False

    def stability_of(self, stepper: Selected) -> Stability:
        """Return the class of the stepper on this model, which is measured where that is
        possible."""
        if stepper.declared("stable") is False or len(self._dynamics.moving) == 1:
            return "explicit"
        try:
            with np.errstate(all="ignore"):
                return self._probe(stepper).stability()
        except _OUT_OF_RANGE:
            return "stable" if stepper.declared("stable") else "explicit"

    def _probe(self, stepper: Selected) -> Probe:
        return Probe(self._dynamics, stepper, self._horizon)

    def _is_kink(self, n: Expr) -> bool:
        """Return whether noise can carry a path to and fro across a jump or kink of the
        operation."""
        switch = switch_of(n)
        return switch is not None and self._dynamics.is_noisy(switch)
