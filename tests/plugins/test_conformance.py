"""Every built-in passes its conformance check, and each check catches each kind of fault."""

import threading
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.integrate import quad

from mlmc_plugins.builtin.couplings.brownian import Brownian
from mlmc_plugins.builtin.functionals.integral import Integral
from mlmc_plugins.builtin.functionals.maximum import Maximum
from mlmc_plugins.builtin.smoothers.cubic import Cubic
from mlmc_plugins.builtin.smoothers.linear import Linear
from mlmc_plugins.builtin.steppers.euler import Euler
from mlmc_plugins.builtin.steppers.milstein import Milstein
from mlmc_plugins.builtin.steppers.rk4 import RungeKutta
from mlmc_plugins.plugins.registry import Registry
from mlmc_plugins.records import Coupled, Noise
from mlmc_plugins.testing import check_coupling, check_functional, check_smoother, check_stepper

REFERENCES = {
    "final": lambda t, x: x[-1],
    "maximum": lambda t, x: x.max(),
    "minimum": lambda t, x: x.min(),
    "integral": lambda t, x: np.trapezoid(x, t),
    "exit_time": lambda t, holds: t[-1] if holds.all() else t[holds.argmin()],
    "hitting_time": lambda t, x: x[-1],
    "at_hit": lambda t, x: x[-1],
    "at_maximum": lambda t, x, peaking: x[peaking.argmax()],
    "longest": lambda t, holds: max(
        np.ptp(own)
        for own in np.split(t, np.flatnonzero(np.diff(holds)) + 1)[1 - int(holds[0]) :: 2]
        or [[0.0]]
    ),
    "average": lambda t, x, count: (x[8] + x[-1]) / count,
    "count": lambda t, onsets: onsets[-1],
    "long_run": lambda t, x: weighted(t, lambda k, s: x[k] + s * (x[k + 1] - x[k]), np.diff(t)),
    "long_run_rate": lambda t, x: weighted(t, lambda k, s: 1, np.diff(x)),
}


def weighted(t, integrand, lengths):
    """Integrates over each segment by quadrature, with the parabolic weight of the long run."""
    start, window = t[-1] / 8, 7 * t[-1] / 8

    def weighted_integrand(s, k):
        u = (t[k] + s * (t[k + 1] - t[k]) - start) / window
        return integrand(k, s) * 6 * max(u, 0) * (1 - u) / window

    kinks = np.clip((start - t[:-1]) / np.diff(t).clip(1e-300), 0, 1)
    return lengths @ [quad(weighted_integrand, kink, 1, (k,))[0] for k, kink in enumerate(kinks)]


def built_in(kind):
    entries = Registry(third_party=False).listing().components
    return [entry.name for entry in entries if entry.kind == kind and not entry.alias_of]


def variant(base, **changes):
    """An instance of a built-in with some methods or declarations changed."""
    return type("Variant", (base,), changes)()


@pytest.mark.parametrize("name", built_in("stepper"))
def test_built_in_stepper(name):
    check_stepper(f"builtin:{name}")


@pytest.mark.parametrize("name", built_in("coupling"))
def test_built_in_coupling(name):
    check_coupling(f"builtin:{name}")


@pytest.mark.parametrize("name", built_in("functional"))
def test_built_in_functional(name):
    args = [2] if name == "average" else []
    check_functional(f"builtin:{name}", args=args, reference=REFERENCES[name])


@pytest.mark.parametrize("name", built_in("smoother"))
def test_built_in_smoother(name):
    check_smoother(f"builtin:{name}")


def euler(step):
    return Euler().step(step)


def in_place(self, step):
    step.x[:] = euler(step)
    return step.x


def heun(self, step):
    far = replace(step, x=euler(step), t=step.t + step.dt)
    return (step.x + euler(far)) / 2


def heun_at(noise_time):
    """Heun's scheme for additive noise, with the diffusion taken at ``noise_time(step)``."""

    def scheme(self, step):
        shock = np.einsum("ijp,jp->ip", step.diffusion(t=noise_time(step)), step.dW)
        far = step.drift(step.x + step.drift() * step.dt + shock, step.t + step.dt)
        return step.x + (step.drift() + far) * step.dt / 2 + shock

    return partial(variant, Euler, step=scheme, noise="additive", strong_order=1)


@pytest.mark.parametrize("positive_only", [False, True])
def test_a_stepper_that_freezes_the_noise_in_time(positive_only):
    second_order = {"weak_order": 2, "positive_only": positive_only}
    check_stepper(heun_at(lambda step: step.t + step.dt / 2)(**second_order))
    with pytest.raises(AssertionError, match=r"weak order 2.* noise that changes with time"):
        check_stepper(heun_at(lambda step: step.t)(**second_order))
    with pytest.raises(AssertionError, match=r"strong order 1.* noise that changes with time"):
        check_stepper(heun_at(lambda step: 0 * step.t)(positive_only=positive_only))


def test_a_stepper_for_additive_noise_is_measured_on_that():
    check_stepper(variant(Euler, step=heun, noise="additive", strong_order=1, weak_order=2))


@pytest.mark.parametrize(
    ("stepper", "message"),
    [
        (Cubic(), "not a stepper"),
        (variant(Euler, step=lambda _, s: euler(s).T), "returns shape"),
        (variant(Euler, step=lambda _, s: euler(s).astype("f4")), "float64"),
        (variant(Euler, step=in_place), "writes to the host's arrays"),
        (variant(Euler, step=lambda _, s: euler(s) + np.random.normal()), "not deterministic"),
        (variant(Euler, lock=threading.Lock()), "cannot be pickled"),
        (variant(Euler, step=lambda _, s: np.where(s.dt, euler(s), np.nan)), "dt may be 0"),
        (variant(Euler, step=lambda _, s: euler(s) + 1e-6), "moves a path whose dt is 0"),
        (variant(Euler, step=lambda _, s: euler(replace(s, t=s.t * 0 + s.t[0]))), "mixes paths"),
        (variant(Euler, step=lambda _, s: euler(s) + 0 * s.dW[0]), "raised IndexError"),
        (variant(Euler, calculus="stratonovich"), "is its calculus declared rightly"),
        (variant(Euler, step=heun), "is its calculus declared rightly"),
        (variant(Euler, weak_order=2), "declares weak order 2"),
        (variant(Euler, commutative_order=1), "strong order 1.* on commutative noise"),
        (variant(Euler, noise="additive", strong_order=1.5), "1.5.* on additive noise"),
        (variant(Milstein, strong_order=1), "strong order 1.* on general noise"),
    ],
)
def test_faulty_stepper(stepper, message):
    with pytest.raises(AssertionError, match=message):
        check_stepper(stepper)


def in_logarithms(self, step):
    """Euler's scheme for log x."""
    if (step.x <= 0).any():
        raise ValueError("a state is not positive")
    relative = step.diffusion() / step.x[:, None]
    rate = step.drift() / step.x - (relative**2).sum(axis=1) / 2
    return step.x * np.exp(rate * step.dt + np.einsum("ijp,jp->ip", relative, step.dW))


def implicit(self, step):
    """Linearly implicit in each variable's feedback on itself."""
    slope = np.einsum("iip->ip", step.jacobian())
    return step.x + (euler(step) - step.x) / (1 + step.dt * np.maximum(-slope, 0))


def implicit_too_late(self, step):
    stiffness = -np.einsum("iip->ip", step.jacobian()) * step.dt
    return np.where(stiffness > 100, implicit(self, step), euler(step))


def nested(self, step):
    """Without noise, it has order 4 on a linear equation and order 2 on any other."""
    slope = step.drift()
    for share in (1 / 4, 1 / 3, 1 / 2):
        slope = step.drift(step.x + share * step.dt * slope, step.t + share * step.dt)
    return euler(step) + (slope - step.drift()) * step.dt


def taylor(integral_of):
    """Heun's scheme, with the term that gives it strong order 3/2 on additive noise."""

    def step(self, step):
        early = integral_of(step) - step.dW * step.dt / 2
        change = step.diffusion(t=step.t + step.dt) - step.diffusion()
        in_time = change / np.where(step.dt > 0, step.dt, 1)
        bracket = np.einsum("ijp,jkp->ikp", step.jacobian(), step.diffusion()) - in_time
        return heun(self, step) + np.einsum("ikp,kp->ip", bracket, early)

    return step


TAYLOR = {
    "step": taylor(lambda s: s.time_integral),
    "needs": {"time_integral"},
    "noise": "additive",
    "strong_order": 1.5,
    "weak_order": 2,
}
IGNORES_THE_INTEGRAL = {"step": taylor(lambda s: s.dW * s.dt / 2)}
ORDER_ONE = r"declares strong order 1.5, but shows (0\.9|1\.[01])"


@pytest.mark.parametrize(
    ("base", "honest", "false", "message"),
    [
        (
            Euler,
            {"step": in_logarithms, "positive_only": True},
            {"positive_only": False},
            "a state is not positive",
        ),
        (
            Euler,
            {"step": in_logarithms, "positive_only": True},
            {"strong_order": 1},
            "strong order 1.* on general noise",
        ),
        (Euler, {"step": implicit, "stable": True}, {"step": Euler.step}, "that it is stable"),
        (Euler, {"step": implicit_too_late}, {"stable": True}, "that it is stable"),
        (RungeKutta, {}, {"noiseless_order": 5}, r"noiseless order 5, but shows (3\.9|4\.)"),
        (
            Euler,
            {"step": nested, "noiseless_order": 2},
            {"noiseless_order": 4},
            r"noiseless order 4, but shows (1\.9|2\.)",
        ),
        (Euler, TAYLOR, {"needs": set()}, "raised TypeError"),
        (Euler, TAYLOR, IGNORES_THE_INTEGRAL, ORDER_ONE),
        (Euler, TAYLOR | {"positive_only": True}, IGNORES_THE_INTEGRAL, ORDER_ONE),
    ],
)
def test_a_stepper_is_held_to_its_declarations(base, honest, false, message):
    check_stepper(variant(base, **honest))
    with pytest.raises(AssertionError, match=message):
        check_stepper(variant(base, **honest | false))


def test_the_built_in_that_uses_the_time_integral():
    check_stepper("builtin:rk4(time_integral=true)")
    check_stepper(type("Additive", (RungeKutta,), {"noise": "additive", "strong_order": 1.5})(True))


def coupling(arrange, **declarations):
    """A coupling that makes one fine pair and one coarse step out of two draws."""

    def couple(self, source):
        first, second, coarse = arrange(source.draw(), source.draw())
        return Coupled([(first, second)], [coarse])

    return variant(Brownian, couple=couple, **declarations)


def negate_in_place(a, b):
    np.negative(a.dW, out=a.dW)
    return a, b, a.then(b)


def shuffled(noise):
    return replace(noise, dW=np.random.permutation(noise.dW.T).T)


@pytest.mark.parametrize(
    ("faulty", "message"),
    [
        (variant(Brownian, couple=lambda _, source: source.draw()), "must return a Coupled"),
        (variant(Brownian, couple=lambda _, source: Coupled([], [])), "at least one"),
        (coupling(lambda a, b: (a, b, a)), "a step of 0.3 where 0.6 is due"),
        (coupling(lambda a, b: (a, b, a.then(a))), "telescoping identity: on a coarse path"),
        (coupling(lambda a, b: (a, a, a.then(b))), "telescoping identity: on a fine path"),
        (
            coupling(lambda a, b: (a, b, replace(a.then(b), dW=1.03 * (a.dW + b.dW)))),
            "telescoping identity",
        ),
        (
            coupling(lambda a, b: (a, b, replace(a.then(b), area=a.area))),
            "telescoping identity.*area",
        ),
        (coupling(lambda a, b: (a, b, replace(a.then(b), area=None))), "gives areas, but drops"),
        (coupling(lambda a, b: (a, b, Noise(2 * a.dt, a.dW + b.dW))), "drops the private part"),
        (coupling(lambda a, b: (a, shuffled(b), a.then(b))), "not deterministic"),
        (coupling(negate_in_place), "writes to the host's arrays"),
        (variant(Brownian, cancels_area=True), "declares cancels_area"),
        (variant(Brownian, lock=threading.Lock()), "cannot be pickled"),
    ],
)
def test_faulty_coupling(faulty, message):
    with pytest.raises(AssertionError, match=message):
        check_coupling(faulty)


def first_level(second_path, **declarations):
    """A coupling whose first level has a drawn path, and one made from that."""

    def paths(self, source):
        noise = source.draw()
        return [noise, second_path(noise)]

    return variant(Brownian, first_level=paths, **declarations)


def mirrored(noise):
    return replace(noise, dW=-noise.dW)


def test_a_first_level_that_keeps_the_law():
    check_coupling(first_level(mirrored))


@pytest.mark.parametrize(
    ("faulty", "message"),
    [
        (first_level(lambda a: replace(a, dW=abs(a.dW))), "identity: on a first-level path"),
        (first_level(lambda a: a.then(a)), "a step of 0.6 where 0.3 is due"),
        (first_level(lambda a: replace(a, dW=a.dW[:1])), "from first_level, as dW"),
        (first_level(shuffled), "not deterministic"),
        (first_level(lambda a: negate_in_place(a, a)[0]), "host's arrays in first_level"),
        (variant(Brownian, first_level=lambda _, source: source.draw()), "a list with a Noise"),
    ],
)
def test_faulty_first_level(faulty, message):
    with pytest.raises(AssertionError, match=message):
        check_coupling(faulty)


def mirrored_as_floats(noise):
    return replace(noise, dW=-noise.dW.astype(float))


def rolled(noise):
    """Each path takes its neighbour's noise, and the one path of a trace has no neighbour."""
    area = None if noise.area is None else np.roll(noise.area, 1, axis=-1)
    return replace(noise, dW=np.roll(noise.dW, 1, axis=-1), area=area)


def branching(self, state, segment):
    return np.maximum(state, segment.high) if (segment.high > state).any() else state


def forgetful_on_symbols(self, state, segment):
    return np.maximum(state, segment.high) if state.dtype == float else segment.high


@pytest.mark.parametrize(
    ("check", "make", "message"),
    [
        (
            check_coupling,
            partial(coupling, lambda a, b: (a, b, mirrored_as_floats(a.then(b)))),
            "couple cannot run on symbols",
        ),
        (check_coupling, partial(first_level, mirrored_as_floats), "first_level cannot run on"),
        (check_coupling, partial(first_level, rolled), "trace of first_level differs"),
        (check_functional, partial(variant, Maximum, update=branching), "update cannot run on"),
        (
            check_functional,
            partial(variant, Maximum, start=lambda _, first: first.value.astype(float)),
            "start cannot run on",
        ),
        (
            check_functional,
            partial(variant, Maximum, update=forgetful_on_symbols),
            "trace of update differs",
        ),
    ],
)
def test_only_what_can_be_traced_may_say_so(check, make, message):
    check(make(traceable=False))
    with pytest.raises(AssertionError, match=f"declares that it is traceable, but.*{message}"):
        check(make(traceable=True))


def test_a_functional_is_held_to_its_declarations():
    with pytest.raises(AssertionError, match="declares that it is linear"):
        check_functional(variant(Maximum, linear=True))
    rectangles = partial(variant, Integral, update=lambda _, x, s: x + 2 * s.start * s.dt)
    check_functional(rectangles(exact_degree=0))
    with pytest.raises(AssertionError, match="declares exact_degree 1"):
        check_functional(rectangles(exact_degree=1))


@pytest.mark.parametrize(
    ("functional", "message"),
    [
        (variant(Maximum, start=lambda _, first: first.value), "new array from start"),
        (variant(Maximum, start=lambda _, first: np.zeros(3)), "returns shape"),
        (variant(Maximum, update=lambda _, state, s: None), "float64 array from update"),
        (variant(Maximum, finish=lambda _, state, last: state[None]), "returns shape"),
        (variant(Maximum, needs={"path"}, value_is=None), "raised AssertionError in update"),
        (variant(Maximum, arguments=("level",)), "give them in args"),
        (variant(Maximum, lock=threading.Lock()), "cannot be pickled"),
        (variant(Maximum, update=lambda _, x, s: np.fmax(x, s.end, out=s.end)), "writes to"),
        (variant(Maximum, finish=lambda _, x, last: x + np.random.normal()), "not deterministic"),
        (variant(Integral, update=lambda _, x, s: x + s.start * s.dt[0]), "mixes paths"),
        (variant(Integral, update=lambda _, x, s: x + s.start), "no time passes"),
        (variant(Integral, finish=lambda _, x, last: x), "the reference gives"),
    ],
)
def test_faulty_functional(functional, message):
    with pytest.raises(AssertionError, match=message):
        check_functional(functional, reference=REFERENCES["integral"])


@pytest.mark.parametrize(
    ("smoother", "message"),
    [
        (variant(Linear, smooth=lambda _, u: (1 + u) / 2), "must be 1 at -1 and 0 at 1"),
        (variant(Linear, smooth=lambda _, u: (1 - u) ** 2 / 4), "has order 1"),
        (variant(Linear, order=4), "declares order 4, but has order 2"),
        (variant(Cubic, order=6), "declares order 6, but has order 4"),
        (variant(Cubic, order=0), "not the plain indicator"),
        (variant(Linear, smooth=lambda _, u: (1 - u / u.max()) / 2), "each u on its own"),
        (variant(Linear, smooth=lambda _, u: u <= 0), "float64"),
        (variant(Linear, smooth=lambda _, u: np.negative(u, out=u)), "writes to"),
        (variant(Linear, lock=threading.Lock()), "cannot be pickled"),
    ],
)
def test_faulty_smoother(smoother, message):
    with pytest.raises(AssertionError, match=message):
        check_smoother(smoother)
