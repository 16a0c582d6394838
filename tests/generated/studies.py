"""Derivatives beside kinks, table rows and ripples; and bounds that are met only in a window.

Each model has one parameter ``p``, in random units. It is written as a function of ``u``, which is
``p`` without units. A *shape* is such a function, a *route* is the way by which ``p`` reaches it,
and a *carrier* is a model and a property whose value is a known function of the shape's.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from generated.wording import Question, Units, magnitude, one_mode, pick
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import norm, poisson

from mlmc_plugins import Result, sensitivity, solve


@dataclass(frozen=True)
class StudyTrial:
    result: Result
    truth: float | None
    holds: str | None
    is_whole: bool

    @property
    def error(self):
        """In units of eps. It is infinite on the wrong side, or if a whole number is missed."""
        if self.result.holds != self.holds or (self.is_whole and not self.is_covered):
            return math.inf
        if self.truth is None:
            return 0.0
        estimate = self.result.estimate
        return math.inf if estimate is None else abs(estimate - self.truth) / self.result.eps

    @property
    def is_covered(self):
        return (
            self.truth is None or self.result.interval[0] <= self.truth <= self.result.interval[1]
        )


@dataclass(frozen=True)
class Study(Question):
    """A question for ``solve`` if it has ``between``, and otherwise for ``sensitivity``."""

    options: dict = field(default_factory=dict)
    holds: str | None = None
    is_whole: bool = False

    def trial(self, **options):
        options |= self.options
        if "between" in options:
            result = solve(self.built(), self.text, parameter="p", **options)
        else:
            (result,) = sensitivity(self.built(), self.text, of="p", **options)
        return StudyTrial(result, self.truth, self.holds, self.is_whole)


class Builder:
    """Puts a model together, from a route and then a carrier."""

    def __init__(self, random):
        self.random, self.units = random, Units(random, ["x"])
        self.scale = magnitude(random, -6, 6)
        self.offset = self.scale * pick(random, 1, 1, -1) * magnitude(random, 0, 1.5)
        self.model = one_mode({}) | {"parameters": {"p": self.offset}, "tables": {}}
        self.equations, self.until = self.model["modes"]["only"], self.units.horizon(1)

    def value(self, u):
        return self.offset + self.scale * u

    def plain(self, text="p"):
        return f"(({text} - {self.offset!r}) / {self.scale!r})"

    def table(self, x, y, **more):
        self.model["tables"]["measured"] = {"x": x, "y": y, "outside": "hold", **more}
        return "measured({u})"

    def routed(self, shape, has_state=True):
        """The text of a shape, which has ``{u}`` in it, as some route brings the parameter."""
        model, time = self.model, self.units.time
        ways = ["direct", "derived", "argument", "definition"]
        ways += ["start", "stored", "held", "drawn"] * has_state
        match pick(self.random, *ways):
            case "direct":
                return shape.format(u=self.plain())
            case "derived" if not model["tables"]:
                model["parameters"]["gain"] = shape.format(u=self.plain())
                return "gain"
            case "derived" | "argument":
                model["parameters"]["shift"] = self.plain()
                return shape.format(u="shift")
            case "definition":
                model["definitions"] = {"gain": shape.format(u=self.plain())}
                return "gain"
            case "stored":
                model["initial"]["y"] = shape.format(u=self.plain())
                return "y"
            case "start":
                model["initial"]["y"] = "p"
            case "held":
                model["initial"]["y"] = "p"
                self.equations["dy"] = f"(p - y) / {time!r} * dt"
            case "drawn":
                model["initial"]["y"] = f"normal(p, {1e-8 * self.scale!r})"
        return shape.format(u=self.plain("y"))

    def carrier(self, shape):
        """The property's text with ``=?``, and its value as a function of the shape's."""
        model, units, until = self.model, self.units, self.until
        kind = pick(self.random, "failure", "count", "drift", "mean", "threshold", "reset")
        gain = self.routed(shape, has_state=kind != "threshold")
        if kind in ("failure", "count"):
            model["initial"]["n"] = 0
            rate = f"max({gain}, 0) / {units.time!r}"
            model["transitions"] += [{"rate": rate, "reset": {"n": "n + 1"}}]
            if kind == "count":
                return f"E=? [ final(n, {until}) ]", lambda g: g
            return units.ever(model, "n >= 1", 1, "1 - n"), lambda g: 1 - math.exp(-g)
        model["initial"] |= units.start(x=0)
        self.equations |= units.equation("x", "GAIN" if kind in ("drift", "mean") else 0, dW=1)
        self.equations["dx"] = self.equations["dx"].replace("GAIN", gain)
        x = units.plain("x")
        if kind == "mean":
            return f"E=? [ final({x}, {until}) ]", lambda g: g
        if kind == "threshold":
            return f"P=? [ final({x}, {until}) + {gain} > 1 ]", lambda g: norm.cdf(g - 1)
        if kind == "reset":
            model["initial"]["done"] = 0
            kick = units.value("x", "x + GAIN").replace("GAIN", f"({gain})")
            when = f"done == 0 & t >= {units.horizon(0.4)}"
            model["transitions"] += [{"when": when, "reset": {"done": 1, "x": kick}}]
        return f"P=? [ final({x}, {until}) > 1 ]", lambda g: norm.cdf(g - 1)

    def derivative(self, text, per_u):
        """With the default eps, or with one of 5% of the derivative or of a usual one."""
        eps = 0.05 * max(abs(per_u), 0.1) / self.scale
        return Study(self.model, text, per_u / self.scale, pick(self.random, {}, {"eps": eps}))

    def of_shape(self, shape, value, slope):
        """The derivative, for a shape with this value and this slope at u = 0."""
        text, carried = self.carrier(shape)
        return self.derivative(text, (carried(value + 1e-6) - carried(value - 1e-6)) / 2e-6 * slope)

    def crossing(self, text, function, bound, peak):
        """Where a function of u that rises to its peak first meets a bound, for u in [0, 1]."""
        relation = pick(self.random, ">=", ">", "<=", "<")
        text = text.replace("=?", f"{relation}{float(bound)!r}", 1)
        options = {"between": (self.value(0), self.value(1))}
        if function(peak) < bound:
            return Study(
                self.model, text, None, options, "nowhere" if ">" in relation else "everywhere"
            )
        first = brentq(lambda u: function(u) - bound, 0, peak, xtol=1e-14)
        return Study(
            self.model, text, self.value(first), options, "above" if ">" in relation else "below"
        )


def kink(random):
    """A change of slope near the parameter's value, or now and then exactly at it."""
    builder, change = Builder(random), pick(random, 1, -1) * random.uniform(0.2, 0.6)
    at = pick(random, 1, 1, 1, -1, -1, -1, 0) * magnitude(random, -2, -0.3)
    past = f"({{u}} - {at!r})"
    ramp = pick(
        random,
        f"max({past}, 0)",
        f"({past} + abs({past})) / 2",
        f"({{u}} > {at!r} ? {past} : 0)",
        f"({{u}} >= {at!r}) * {past}",
        f"clip({past}, 0, 100)",
        f"({past} - min({past}, 0))",
    )
    slope = 0.7 + change * (1 - np.sign(at)) / 2
    return builder.of_shape(
        f"(1 + 0.7 * {{u}} + {change!r} * {ramp})", 1 + change * max(-at, 0), slope
    )


def table_row(random):
    """A measured curve, whose slope near the parameter's value is unlike that further off."""
    builder, spacing = Builder(random), magnitude(random, -1.8, -0.7)
    rows = spacing * (np.arange(-4, 5) + random.uniform(0.25, 0.75))
    x = np.concatenate([[-1.5], rows, [1.5]])
    y = 1 + 0.5 * x + np.pad(spacing * random.uniform(-0.6, 0.6, len(rows)), 1)
    slope = (np.interp(1e-9, x, y) - np.interp(-1e-9, x, y)) / 2e-9
    return builder.of_shape(builder.table(x.tolist(), y.tolist()), np.interp(0, x, y), slope)


def ripple(random):
    """A small period, peak or smooth step, whose slope is as large as that of the trend."""
    builder, width = Builder(random), magnitude(random, -2, -0.7)
    at = random.uniform(-1.5, 1.5)
    z = f"({{u}} / {width!r} + {at!r})"
    text, function = pick(
        random,
        (f"cos({z})", math.cos),
        (f"sin({z})^2", lambda z: math.sin(z) ** 2),
        (f"1 / (1 + {z}^2)", lambda z: 1 / (1 + z * z)),
        (f"exp(-{z} * {z})", lambda z: math.exp(-z * z)),
        (f"tanh({z})", math.tanh),
        (f"abs(mod({z} + 2, 8) - 4) / 2", lambda z: abs((z + 2) % 8 - 4) / 2),
    )
    size = pick(random, 1, -1) * random.uniform(0.5, 2)
    slope = 0.5 + size * (function(at + 1e-6) - function(at - 1e-6)) / 2e-6
    shape = f"(1 + 0.5 * {{u}} + {size * width!r} * {text})"
    return builder.of_shape(shape, 1 + size * width * function(at), slope)


def timetable(random):
    """The parameter is the time until which a hazard with a ripple or with shifts is borne."""
    builder, period = Builder(random), magnitude(random, -1, -0.4)
    model, time, depth = builder.model, builder.units.time, random.uniform(0.3, 0.9)
    builder.scale = time
    end = period * (round(1 / period) + pick(random, 0, 0.5) + random.uniform(0.15, 0.35))
    t, k = builder.units.plain("t"), math.tau / period
    if random.random() < 0.5:
        hazard, last = f"1 + {depth!r} * sin({k!r} * {t})", 1 + depth * math.sin(k * end)
        total = end + depth * (1 - math.cos(k * end)) / k
    else:
        hazard = f"(mod({t}, {period!r}) < {period / 2!r} ? {1 + depth!r} : {1 - depth!r})"
        if random.random() < 0.5:
            rows = {"x": [0, period / 2], "y": [1 + depth, 1 - depth], "period": period}
            model["tables"]["shift"], hazard = rows | {"between": "hold"}, f"shift({t})"
        into = end % period
        last, total = 1 + depth * np.sign(period / 2 - into), end + depth * min(into, period - into)
    model["parameters"]["p"], model["initial"] = end * time, {"n": 0, "on": 1}
    rate, until = f"({hazard}) / {time!r}", builder.units.horizon(1.6)
    match pick(random, "horizon", "timer", "condition"):
        case "horizon":
            until = "p"
        case "timer":
            model["transitions"] += [{"when": "on == 1 & t >= p", "reset": {"on": 0}}]
            rate = f"on * {rate}"
        case "condition":
            rate = f"t < p ? {rate} : 0"
    model["transitions"] += [{"rate": rate, "reset": {"n": 1}}]
    return builder.derivative(f"P=? [ F<={until} n == 1 ]", float(last * math.exp(-total)))


def window(random):
    """A narrow peak, notch or band, which is too low to meet the bound one time in four."""
    builder, centre, width = Builder(random), random.uniform(0.1, 0.9), magnitude(random, -5, -1.7)
    z = f"(({{u}} - {centre!r}) / {width!r})"
    text, function = pick(
        random,
        (f"1 / (1 + {z}^2)", lambda z: 1 / (1 + z * z)),
        (f"exp(-{z}^2)", lambda z: math.exp(-z * z)),
        (f"max(1 - abs({z}), 0)", lambda z: max(1 - abs(z), 0)),
        (f"(-1 < {z} & {z} < 1 ? 1 : 0)", lambda z: abs(z) < 1),
        (
            f"(tanh({z} + 3) - tanh({z} - 3)) / 2",
            lambda z: (math.tanh(z + 3) - math.tanh(z - 3)) / 2,
        ),
        (None, lambda z: max(1 - abs(z), 0)),
    )
    text = text or builder.table([0, centre - width, centre, centre + width, 1], [0, 0, 1, 0, 0])
    trend = random.uniform(-0.1, 0.1)
    asked, carried = builder.carrier(f"(0.5 + {trend!r} * {{u}} + {text})")
    bound = carried(pick(random, 0.9, 1.0, 1.2, 1.9))
    return builder.crossing(
        asked, lambda u: carried(0.5 + trend * u + function((u - centre) / width)), bound, centre
    )


def band(random):
    """The parameter moves a noisy variable, and the property wants that within a band."""
    builder, centre, spread = Builder(random), random.uniform(0.1, 0.9), magnitude(random, -4.5, -2)
    model, units, half = builder.model, builder.units, random.uniform(0.3, 3)
    shift, x = f"({builder.plain()} - {centre!r}) / {spread!r}", units.plain("x")
    way = pick(random, "start", "drift", "property")
    model["initial"] |= units.start(x=shift if way == "start" else 0)
    builder.equations |= units.equation("x", shift if way == "drift" else 0, dW=1)
    x = f"({x} + {shift})" if way == "property" else x
    if random.random() < 0.3:
        text = f"E=? [ final(exp(-{x}^2 / 2), {builder.until}) ]"

        def value(z):
            return math.exp(-z * z / 4) / math.sqrt(2)
    else:
        last = f"final({x}, {builder.until})"
        text = pick(
            random,
            f"P=? [ {-half!r} < {last} < {half!r} ]",
            f"P=? [ final(abs({x}), {builder.until}) <= {half!r} ]",
            f"P=? [ {last}^2 < {half**2!r} ]",
            f"P=? [ G[{builder.until},{builder.until}] ({x} > {-half!r} & {x} < {half!r}) ]",
        )

        def value(z):
            return norm.cdf(half - z) - norm.cdf(-half - z)

    bound = value(0) * pick(random, 0.1, 0.5, 0.9, 1.1)
    bound = bound if bound < 0.99 else 0.8
    return builder.crossing(text, lambda u: value((u - centre) / spread), bound, centre)


def resonance(random):
    """The energy of a driven oscillator, as its stiffness or the driving frequency varies."""
    builder, damping = Builder(random), magnitude(random, -1.3, -0.7)
    units, horizon = Units(random, ["x", "v"], offsets=False), 4 / damping
    tuned, span = random.uniform(1.5, 4), 5
    varied = f"(0.5 + {span} * {builder.plain()})"
    is_driven = random.random() < 0.5
    own, driving = (tuned, varied) if is_driven else (varied, tuned)
    drift = f"-({own})^2 * x - {damping!r} * v + cos({driving} * t)"
    builder.model |= one_mode(
        units.start(x=0, v=0), units.equation("x", "v"), units.equation("v", drift, dW=0.1)
    )
    energy = units.plain(f"v^2 + ({own})^2 * x^2")

    def value(u):
        """The mean moves with the forcing, as two more variables do. The noise adds its own."""
        w, f = (tuned, 0.5 + span * u) if is_driven else (0.5 + span * u, tuned)
        A = np.array([[0, 1, 0, 0], [-w * w, -damping, 1, 0], [0, 0, 0, -f], [0, 0, f, 0]])

        def energy_from(start, time):
            x, v = expm(A * time)[:2, start]
            return v * v + w * w * x * x

        noise = quad(lambda s: energy_from(1, s), 0, horizon, limit=2000, epsrel=1e-4)[0]
        return energy_from(2, horizon) + 0.01 * noise

    peak = (tuned - 0.5) / span
    text = f"E=? [ final({energy}, {units.horizon(horizon)}) ]"
    return builder.crossing(text, value, value(peak) * pick(random, 0.4, 0.6, 0.8, 1.4), peak)


def spares(random):
    """A threshold on a Poisson count, whose verdict changes at a whole number."""
    units, demand = Units(random, []), magnitude(random, 0.3, 2)
    count = int(poisson.ppf(random.uniform(0.6, 0.99), demand))
    below, above = poisson.cdf([count - 1, count], demand)
    bound, until = float(below + random.uniform(0.3, 0.7) * (above - below)), units.horizon(1)
    start, step, formula = pick(
        random,
        (0, 1, f"G<={until} n <= p"),
        (0, 1, f"!(F<={until} n > p)"),
        (0, 1, f"final(n, {until}) < floor(p) + 0.5"),
        (0, 0.25, f"maximum(4 * n, {until}) <= p"),
        ("p", -1, f"G<={until} n >= 0"),
    )
    use = {"rate": units.rate(demand), "reset": {"n": f"n + {step}"}}
    model = one_mode({"n": start}, transitions=[use]) | {"parameters": {"p": 1}}
    options = {"between": (pick(random, 0, 1), count * magnitude(random, 0.1, 1.3) + 1)}
    return Study(model, f"P>={bound!r} [ {formula} ]", count, options, "above", is_whole=True)


FAMILIES = [kink, table_row, ripple, timetable, window, band, resonance, spares]
