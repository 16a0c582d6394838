"""Components at work in the whole engine, against known answers and rates."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest
from plugins.plugin_models import one_mode, twisted

from hybrid_models import load
from mlmc_plugins import check, hookimpl
from mlmc_plugins.errors import ComponentError, UsageError

STEPPERS = ["euler", "milstein", "tamed", "rk4", "rosenbrock"]
STEPPERS += [f"sdeint.{name}" for name in ("itoEuler", "itoSRI2", "stratHeun", "stratSRS2")]
WITH_AREAS = ["sdeint.itoSRI2", "sdeint.stratSRS2"]
COUPLINGS = ["brownian", "antithetic", "independent"]

# The first two are from the backward Kolmogorov equation, and the third is Black and Scholes's.
KNOWN = {
    "thermostat": ("P=? [ G<=1 theta <= limit ]", 0.7212604, 0.005),
    "relay": ("P=? [ G<=1 x < 1.6 ]", 0.6633688, 0.01),
    "gbm": ("E=? [ exp(-r) * final(max(S - 100, 0), 1) ]", 10.4505840, 0.1),
}


def run(model, text, **options):
    return check(model, text, seed=1, workers=1, **options)


def fixed(model, text, steps, samples, **options):
    return run(model, text, method="fixed", steps=steps, samples=samples, **options)


def combinations():
    for stepper, coupling, model in itertools.product(STEPPERS, COUPLINGS, KNOWN):
        is_plain = model != "relay" and coupling == "brownian"
        slow = not is_plain and stepper not in ("euler", "sdeint.itoEuler")
        yield pytest.param(stepper, coupling, model, marks=[pytest.mark.slow] if slow else [])


@pytest.mark.parametrize(("stepper", "coupling", "model"), [*combinations()])
def test_every_combination_gives_the_known_answer(stepper, coupling, model):
    text, truth, eps = KNOWN[model]
    eps *= 2 if coupling == "independent" else 1
    result = run(load(model), text, eps=eps, stepper=stepper, coupling=coupling)
    assert result.status == "converged"
    assert abs(result.estimate - truth) < 4 * eps


@pytest.mark.parametrize("crossing", ["bridge", "project", "sampled"])
def test_sdeints_euler_follows_the_same_hybrid_paths_as_ours(crossing):
    ours, theirs = (
        fixed(load("relay"), "E=? [ final(x, 1) ]", 8, [500, 500], stepper=s, crossing=crossing)
        for s in ("euler", "sdeint.itoEuler")
    )
    assert theirs.estimate == pytest.approx(ours.estimate, abs=1e-9)


@pytest.mark.parametrize("stepper", WITH_AREAS)
def test_one_step_sweeps_the_whole_levy_area(stepper):
    model, text = load("levy_area"), "E=? [ final(area^2, 1) ]"
    result = fixed(model, text, 1, [200_000], stepper=stepper)
    assert abs(result.estimate - 0.25) < 4 * result.errors.sampling
    assert fixed(model, text, 1, [100], stepper="euler").estimate == 0


def variance_rate(**components):
    result = fixed(twisted(), "E=? [ final(sin(x) + y, 1) ]", 8, [4000] * 5, **components)
    variances = [level.variance for level in result.levels[1:]]
    return -np.polyfit(range(len(variances)), np.log2(variances), 1)[0]


@pytest.mark.parametrize("stepper", WITH_AREAS)
def test_shared_areas_give_the_variance_rate_of_strong_order_one(stepper):
    assert variance_rate(stepper=stepper) >= 1.7


def test_antithetic_paths_restore_milsteins_variance_rate():
    assert variance_rate(stepper="milstein", coupling="antithetic") >= 1.4
    assert variance_rate(stepper="milstein", coupling="brownian") < 1.4


def test_a_bad_pairing_is_refused_and_a_slow_one_is_warned_of():
    text = "E=? [ final(x, 1) ]"
    with pytest.raises(UsageError, match="needs Lévy areas"):
        run(twisted(), text, stepper="sdeint.itoSRI2", coupling="antithetic")
    result = fixed(twisted(), text, 2, [100, 100], stepper="milstein")
    assert any("antithetic" in warning for warning in result.warnings)


@pytest.mark.parametrize("start", [10, pytest.param(50, marks=pytest.mark.slow)])
def test_tamed_gives_the_stationary_moment_from_a_start_where_euler_explodes(start):
    """The stationary density is proportional to exp(-x^4 / 2)."""
    model, eps = one_mode({"x": start}, dx="-x^3 * dt + dW"), 0.01
    result = run(model, "E=? [ final(x^2, 5) ]", eps=eps, stepper="tamed")
    assert abs(result.estimate - math.sqrt(2) * math.gamma(0.75) / math.gamma(0.25)) < 4 * eps


@pytest.mark.parametrize("smoother", ["linear", "cubic", "quintic", "none"])
def test_every_smoother_gives_the_log_normal_probability(smoother):
    result = run(load("gbm"), "P=? [ final(S, 1) > 100 ]", eps=0.003, smoother=smoother)
    assert abs(result.estimate - 0.5596177) < 4 * 0.003


class NumpyEuler:
    def step(self, step):
        return step.x + step.drift() * step.dt + (step.diffusion() * step.dW).sum(axis=1)


class Discounted:
    arguments = ("rate",)

    def start(self, first):
        return np.zeros_like(first.value)

    def update(self, state, segment):
        (rate,) = segment.args
        ends = segment.start + segment.end * np.exp(-rate * segment.dt)
        return state + np.exp(-rate * segment.t) * ends * segment.dt / 2

    def finish(self, state, last):
        return state


@dataclass
class Local:
    stepper: object
    functional: object

    @hookimpl
    def mlmc_steppers(self):
        return {"mine": self.stepper}

    @hookimpl
    def mlmc_functionals(self):
        return {"discounted": self.functional}


def test_numpy_components_registered_at_run_time_work_with_the_adaptive_driver():
    """The discounted price is a martingale, so its integral over two years has mean 200."""
    options = {"stepper": "mine", "plugins": [Local(NumpyEuler(), Discounted())]}
    result = run(load("gbm"), "E=? [ discounted(S, 2, r) ]", eps=0.1, **options)
    assert result.status == "converged"
    assert abs(result.estimate - 200) < 4 * 0.1
    text, truth, eps = KNOWN["thermostat"]
    assert abs(run(load("thermostat"), text, eps=eps, **options).estimate - truth) < 4 * eps


class Failing:
    def fail(self, *arguments):
        raise KeyError("oops")

    step = couple = smooth = start = update = finish = fail


@pytest.mark.parametrize("kind", ["stepper", "coupling", "smoother"])
def test_an_exception_names_the_component(kind):
    options = {kind: Failing(), "delta": 5.0}
    with pytest.raises(ComponentError, match=f"{kind} Failing .*KeyError: 'oops'"):
        fixed(load("gbm"), "P=? [ final(S, 1) > 100 ]", 2, [100, 100], **options)


def test_an_exception_names_the_functional_and_its_plugin():
    plugins = {"local": Local(NumpyEuler(), Failing())}
    with pytest.raises(ComponentError, match=r"functional discounted \(plugin local.*KeyError"):
        run(load("gbm"), "E=? [ local:discounted(S, 1) ]", plugins=plugins)
