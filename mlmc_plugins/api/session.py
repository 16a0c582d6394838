"""A ``Session`` turns the options of a public function into samplers, and runs them."""

import copy
import math
import os
import secrets
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from hybrid_models import Model
from hybrid_models.bookkeeping import with_bookkeeping
from hybrid_models.expressions.expr import Expr, walk
from hybrid_models.files.loader import load_shared, with_parameters
from hybrid_models.properties.property import Property
from hybrid_models.properties.reader import parse_property, parse_score
from mlmc_plugins.api.options import Settings
from mlmc_plugins.api.slowness import why_steps_are_short
from mlmc_plugins.api.tunings import tuning_of
from mlmc_plugins.display.numbers import measured
from mlmc_plugins.drivers.driver import Planner
from mlmc_plugins.equations.dynamics import Dynamics, dynamics_of
from mlmc_plugins.equations.linearity import is_linear
from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution.dispatcher import dispatcher_for
from mlmc_plugins.execution.runner import Ending, Runner
from mlmc_plugins.execution.signals import read_within, sigterm_as_interrupt, stopping_at
from mlmc_plugins.ledger import Ledger, Tuning
from mlmc_plugins.long_run.settling import Settled
from mlmc_plugins.monitors.batch_functional import BatchFunctional
from mlmc_plugins.monitors.composition import compose
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.output.progress import Progress
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.plugins import defaults
from mlmc_plugins.plugins.auto import AutoStepper
from mlmc_plugins.plugins.compatibility import check_combination
from mlmc_plugins.plugins.kinds import Kind
from mlmc_plugins.plugins.registry import Registry
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.sampling.choice import sampler_for
from mlmc_plugins.sampling.job import Difference, Job
from mlmc_plugins.sampling.resolving import with_features_resolved
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.sampling.tuning import by_pilots, negligible_chance

ModelLike: TypeAlias = Model | str | os.PathLike[str]

DEFAULT_MAX_COST = 2e10
"""This many path-steps are some minutes' work for a model with one variable. A model with more
variables gets proportionally fewer."""

_UNCOMPILED_SLOWDOWN = 200
"""A model whose equations call back into Python gets this many times fewer path-steps."""

ENDING_WARNINGS = {
    "max_cost": "the run stopped at max_cost",
    "max_seconds": "the run stopped at max_seconds",
    "interrupted": "the run was interrupted",
}
"""A run that ends early gets the warning for its ``Ending``."""


@dataclass(frozen=True)
class Finished:
    """How one phase of sampling ended. Its cost includes work that never reached the ledger."""

    ledger: Ledger
    ending: Ending
    cost: int
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _FunctionalNames:
    """The names of the plugins' functionals, for the parser. Plugins are loaded only when it tests
    a name."""

    registry: Registry

    def __contains__(self, name: object) -> bool:
        return self.registry.offers("functional", str(name), with_builtins=False)


class Session:
    """The model, the components, the seed and the settings of one call of a public function."""

    def __init__(self, model: ModelLike, options: Mapping[str, Any], allowed: Collection[str]):
        """Check the options, of which only the ``allowed`` names may be given, and load the
        model."""
        self.options = dict(options)
        self.settings = Settings.of(options, allowed)
        if (checkpoint := options.get("checkpoint")) is not None:
            self.options["checkpoint"] = os.path.expanduser(checkpoint)
        self.model, seconds_left = read_within(
            self.settings.max_seconds, lambda: _prepared(model, options.get("parameters"))
        )
        self.settings = replace(self.settings, max_seconds=seconds_left)
        before = model.parameters if isinstance(model, Model) else {}
        self.changed_parameters = [
            name for name, value in self.model.overrides.items() if before.get(name) != value
        ]
        self.seed = secrets.randbits(32) if self.settings.seed is None else self.settings.seed
        third_party = options.get("third_party", True)
        self.registry = Registry(options.get("plugins") or (), third_party=third_party)
        self.functionals = _FunctionalNames(self.registry)
        self.records_paths = False
        """``simulate`` and ``solve`` set this to see along a path, which exact steps pass over."""
        self._auto_stepper = AutoStepper.read(options.get("stepper"), self.registry)
        self.stepper = self._given_stepper()
        """This is None if ``auto`` is to choose the stepper."""
        self.smoother_is_auto = options.get("smoother") in (None, "auto")
        """This is true if the driver is to decide whether to smooth."""
        self.coupling = self._select("coupling", defaults.COUPLING)
        self.smoother = self._select("smoother", defaults.SMOOTHER)
        dynamics = dynamics_of(self.model)
        notes = (
            check_combination(
                self.stepper, self.coupling, dynamics.noise_class, is_linear(dynamics)
            )
            if self.stepper
            else ()
        )
        self.warnings = (*self.model.warnings, *notes)
        score = self.settings.score
        self._score = None if score is None else parse_score(self.model, score)
        self.model = with_bookkeeping(self.model, [] if self._score is None else [self._score])
        self.default_max_cost = _default_max_cost(dynamics)
        self.max_cost = self.settings.max_cost or self.default_max_cost
        self.progress = Progress(bool(options.get("progress")))
        self.difference: Difference | None = None
        """``sensitivity`` sets this, so that each sample is a difference quotient in a
        parameter."""
        self.long_run_length = 1.0
        """A caller that runs paths of its own for a long-run question sets their length here."""
        self.long_run_pilots: dict[tuple[Model, tuple[Expr, ...]], Settled] = {}
        """What the pilots of long-run questions have found, by their models and payoffs."""
        self.has_variants = False
        """A study sets this, so that its paths at nearby values of a parameter stay close."""

    def but(self, parameters: Mapping[str, float] | None = None, **settings: Any) -> "Session":
        """Return a copy with other values of some parameters, or with other settings."""
        other = copy.copy(self)
        other.settings = replace(self.settings, **settings)
        other.max_cost = other.settings.max_cost or self.max_cost
        other.model = with_parameters(self.model, parameters) if parameters else self.model
        return other

    def _select(self, kind: Kind, default: str) -> Selected:
        spec = self.options.get(kind)
        if spec is None or (kind == "smoother" and self.smoother_is_auto):
            return self.registry.default(kind, default)
        return self.registry.select(kind, spec)

    def _given_stepper(self) -> Selected | None:
        """Return the stepper that the options fix, or None if ``auto`` is to choose one."""
        if self._auto_stepper is None:
            return self.registry.select("stepper", self.options["stepper"])
        if self.settings.method == "adaptive":
            if self._auto_stepper.allowed:
                self._stepper_candidates()  # This refuses an unknown plugin.
            return None
        if self._auto_stepper.allowed:
            raise UsageError(
                f"the method {self.settings.method} does not choose a stepper, so allow has no "
                "effect; name the stepper, or use the method adaptive"
            )
        return self._default_stepper()

    def _default_stepper(self) -> Selected:
        return self.registry.default("stepper", defaults.STEPPER)

    def _stepper_candidates(self) -> list[Selected]:
        assert self._auto_stepper is not None
        steppers = self.registry.stepper_candidates(self._auto_stepper.allowed)
        return [s for s in steppers if not (self.records_paths and s.declared("solves_linear"))]

    def read(self, text: str | None) -> Property:
        """Parse a property, given by name or as text. None means the model's only property."""
        if text is None:
            if len(self.model.properties) != 1:
                names = ", ".join(self.model.properties)
                raise UsageError(
                    f"say which property of {self.model.name} you mean: "
                    + (f"one of {names}, or " if names else "it has none of its own, so give ")
                    + "a text such as 'P=? [ G<=1 x < 1 ]'"
                )
            (text,) = self.model.properties
        if not isinstance(text, str):
            raise UsageError(f"a property is a name or a text, not {text!r}")
        return self.prepared_for(parse_property(self.model, text, self.functionals))

    def prepared_for(self, question: Property) -> Property:
        """Give the model any variables that the property needs, and return the property."""
        formulas = [each for each in (question.body, question.given) if each is not None]
        self.model = with_bookkeeping(self.model, formulas)
        return question

    def quantity(self, question: Property, overrun: float | None = None) -> Quantity:
        """Express a property as the monitors and functionals that a path must evaluate.

        ``overrun`` is the time for which a path goes on past the horizon, so that a hitting time
        can be smoothed.
        """
        found = compose(self.model, [question.body], self.functional, question.given, overrun)
        return found.with_length(self.long_run_length) if found.is_long_run else found

    def functional(self, name: str) -> Selected:
        return self.registry.select("functional", name)

    def budget(self) -> Budget:
        """Return a budget for one question, whose clock starts now."""
        return Budget(time.monotonic() + (self.settings.max_seconds or math.inf), self.max_cost)

    def sampler(self, quantity: Quantity, stepper: Selected | None, tuning: Tuning) -> Sampler:
        """Return a sampler with this tuning. If no stepper is given, it has the default one."""
        components = stepper or self._default_stepper(), self.coupling, self.smoother
        difference = self.difference
        if difference and quantity.is_long_run:
            difference = difference.with_length(quantity.horizon)
        return sampler_for(
            Job(
                self.model,
                quantity,
                *components,
                self.settings.crossing,
                tuning,
                self.seed,
                self._score,
                difference,
                self.has_variants,
                quasi=self.settings.quasi,
            )
        )

    def tuned_sampler(
        self, quantity: Quantity, stepper: Selected | None, budget: Budget, eps: float | None = None
    ) -> Sampler:
        """Return a sampler with the stepper and grid that the options give, or a pilot run finds.

        This raises ``CutOff`` if the budget runs out during the pilot. ``eps`` is the default one.
        """
        steps = self.settings.steps or 1
        uniform = Tuning(steps, uniform=True, steps=steps, span=1)
        if self.settings.steps is not None and quantity.is_open_ended:
            raise UsageError(
                "steps divides a horizon into equal parts, and this property has no time bound; "
                "leave out steps, or give the property one"
            )
        is_given = self.settings.steps is not None or self.settings.method != "adaptive"
        if is_given and stepper is not None:
            return self.sampler(quantity, stepper, uniform)

        def tune(job: Job) -> Job:
            candidates = self._stepper_candidates() if stepper is None else [stepper]
            chosen, tuning = tuning_of(
                job, candidates, budget, lambda: by_pilots(job, stepper, candidates, budget)
            )
            return replace(job, stepper=chosen, tuning=tuning)

        with stopping_at(budget.deadline):
            first = uniform
            if quantity.is_open_ended and not is_given:
                eps, rel_eps = self.settings.eps or eps, self.settings.rel_eps
                first = replace(
                    first, negligible=negligible_chance(eps, rel_eps, self.has_variants)
                )
            job = tune(self.sampler(quantity, stepper, first).job)
            if not is_given:
                job = with_features_resolved(job, tune, budget)
        return self.sampler(quantity, job.stepper, uniform if is_given else job.tuning)

    def tuned_sampler_or_error(self, quantity: Quantity, budget: Budget) -> Sampler:
        """Do as ``tuned_sampler``, for a caller that has no partial result if the budget runs
        out."""
        try:
            return self.tuned_sampler(quantity, self.stepper, budget)
        except CutOff:
            message = f"{budget.exhausted} ran out while the step size was being chosen; allow more"
            reasons = (f"; {why_steps_are_short(limit)}" for limit in budget.step_limits[:1])
            raise UsageError(message + "".join(reasons)) from None

    def run(
        self,
        sampler: Sampler,
        planner: Planner,
        label: str,
        ledger: Ledger,
        deadline: float,
        save: Callable[[Ledger, bool], None] = lambda ledger, now: None,
    ) -> Finished:
        """Take the samples that the planner asks for, until it is done or a budget runs out.

        ``save`` gets the ledger whenever that changes, and once more at the end. Its second
        argument is true at the end, when the ledger must be written at once.
        """
        executor, scheduler = self.options.get("executor"), self.options.get("scheduler")
        with (
            sigterm_as_interrupt(),
            dispatcher_for(sampler, self.settings.workers, executor, scheduler) as dispatcher,
            self.progress.of(label),
        ):

            def on_change(ledger: Ledger, forecast: float) -> None:
                self.progress.show(ledger.cost, forecast, lambda: _progress_note(planner, ledger))
                save(ledger, False)

            runner = Runner(sampler, dispatcher, ledger, self.max_cost, deadline, on_change)
            try:
                ending = runner.run(planner)
            finally:
                save(runner.ledger, True)
        cost = runner.ledger.cost + runner.wasted
        job = sampler.job
        used = [job.stepper, job.coupling, *(call.functional for call in job.quantity.calls)]
        of_components = dict.fromkeys(warning for each in used for warning in each.warnings)
        return Finished(runner.ledger, ending, cost, (*dispatcher.warnings, *of_components))

    def components(self, job: Job, smoothed: bool) -> dict[str, Any]:
        """Describe the components that a job used, for the field ``components`` of a result."""
        smoother = (
            self.smoother
            if smoothed and not job.difference
            else self.registry.default("smoother", defaults.NO_SMOOTHER)
        )
        functionals = {c.functional.spec: c.functional.describe() for c in job.quantity.calls}
        for call in job.quantity.calls:
            if words := BatchFunctional(call).in_words():
                meanings = functionals[call.functional.spec].setdefault("meanings", [])
                meanings += [] if words in meanings else [words]
        return {
            "stepper": job.stepper.describe(),
            "coupling": self.coupling.describe(),
            "smoother": smoother.describe(),
            "functionals": [*functionals.values()],
        }

    def record(self) -> dict[str, Any]:
        """Return the model and the keyword arguments that repeat this run, given its seed."""
        values = dict(vars(self.settings))
        del values["seed"], values["workers"]
        if self.settings.rare == "auto" and self.settings.score is None:
            # Some functions do not take these options, so their defaults are not recorded.
            del values["rare"], values["score"]
        if "quasi" not in self.options:
            del values["quasi"]
        return {
            "model": self.model.source,
            "parameters": dict(self.model.overrides),
            "stepper": (self.stepper or self._auto_stepper or AutoStepper()).spec,
            "coupling": self.coupling.spec,
            "smoother": "auto" if self.smoother_is_auto else self.smoother.spec,
            **{key: list(v) if isinstance(v, tuple) else v for key, v in values.items()},
            "max_cost": self.max_cost,
            "third_party": self.registry.third_party,
        }


def _progress_note(planner: Planner, ledger: Ledger) -> str:
    """Return the text beside the progress bar: the estimate so far, or else the work done."""
    estimates = planner.conclude(ledger) if hasattr(planner, "conclude") else []
    if len(estimates) != 1 or estimates[0].value is None:
        return f"{ledger.cost:.2g} path-steps"
    return measured(estimates[0].value, estimates[0].budget.interval)[0]


def _prepared(model: ModelLike, parameters: Mapping[str, float | str] | None) -> Model:
    """Load a model, and work out its dynamics, which are kept."""
    dynamics_of(loaded := _loaded(model, parameters))
    return loaded


def _loaded(model: ModelLike, parameters: Mapping[str, float | str] | None) -> Model:
    if isinstance(model, str | os.PathLike):
        return load_shared(model, parameters)
    if not isinstance(model, Model):
        raise UsageError(f"a model is a Model, a path or a bundled model's name, not {model!r}")
    return with_parameters(model, parameters) if parameters else model


def _default_max_cost(dynamics: Dynamics) -> float:
    slow = any(n.op == "external" for n in walk(dynamics.coefficients))
    return (
        DEFAULT_MAX_COST / max(len(dynamics.moving) - 1, 1) / (_UNCOMPILED_SLOWDOWN if slow else 1)
    )
