"""Questions whose answer rests on what plain samples do not show: a tail, or a second route."""

import math
from dataclasses import dataclass, replace

import numpy as np
from generated.wording import Question, Units, magnitude, one_mode, pick
from scipy import integrate, special, stats

from mlmc_plugins import check

TAIL_EPS, ROUTE_EPS = 0.06, 0.1
"""In units in which the bulk has a spread of about 1; and as a share of a rare probability."""


@dataclass(frozen=True)
class Unseen(Question):
    eps: float

    def ask(self, seed, **options):
        accuracy = {"rel_eps": ROUTE_EPS} if self.text.startswith("P") else {"eps": self.eps}
        return check(self.built(), self.text, seed=seed, workers=1, **accuracy, **options)


def _tail(random):
    """Its chance, and the size that makes it add from 0.5 to 3 to the mean, up or down."""
    chance = magnitude(random, -11.5, -5)
    return chance, pick(random, 1, 1, -1) * float(random.uniform(0.5, 3)) / chance


def _mean_of(random, model, units, value, truth):
    """The value at the end, in any units, and perhaps given an independent coin."""
    scale, offset = magnitude(random, -4, 4), pick(random, 0, 0, 100)
    given = ""
    if random.random() < 0.25:
        model["initial"]["coin"] = "bernoulli(0.5)"
        given = f" given final(coin, {units.horizon(1)}) == 1"
    text = f"E=? [ {scale!r} * ({offset} + final({value}, {units.horizon(1)})){given} ]"
    return Unseen(model, text, scale * (offset + truth), scale * TAIL_EPS)


def damage_curve(random):
    """A standard normal value goes through a curve that rises steeply far out."""
    units, (chance, size) = Units(random, "xy"), _tail(random)
    level, side = float(-special.ndtri(chance)), pick(random, 1, -1)
    decay = float(random.uniform(1, 6))
    noise = math.sqrt(2 * decay / (1 - math.exp(-2 * decay)))
    start, equations = pick(
        random,
        (0, [units.equation("x", dW=1)]),
        (0, [units.equation("x", f"-{decay} * x", dW=noise)]),
        (0, [units.equation("x", dW1=0.6, dW2=-0.8)]),
        ("normal(0, 0.8)", [units.equation("x", dW=0.6)]),
    )
    model, z = one_mode(units.start(x=start), *equations), f"({side} * {units.plain('x')})"
    match pick(random, "table", "logistic", "ramp", "choice"):
        case "table":
            breakpoints = [-20, level, level + 0.1, 20]
            model["tables"] = {
                "loss": {"x": breakpoints, "y": [0, 0, size, size], "outside": "hold"}
            }
            value, curve = f"loss({z})", lambda s: np.clip((s - level) * 10, 0, 1)
        case "logistic":
            value = f"{size!r} / (1 + exp(-40 * ({z} - {level!r})))"
            curve = lambda s: special.expit(40 * (s - level))  # noqa: E731
        case "ramp":
            value, curve = (
                f"{5 * size!r} * max({z} - {level!r}, 0)",
                lambda s: 5 * max(s - level, 0),
            )
        case _:
            value, curve = f"({z} > {level!r} ? {size!r} : 0)", lambda s: s > level
    pieces = [(level - 2, level), (level, level + 0.1), (level + 0.1, level + 6)]
    truth = sum(
        integrate.quad(lambda s: size * curve(s) * stats.norm.pdf(s), *piece)[0] for piece in pieces
    )
    return _mean_of(random, model, units, f"{z} + {value}", truth)


def excursion(random):
    """A Brownian motion that ever reaches a far level sets off a large cost."""
    units, (chance, size) = Units(random, "x"), _tail(random)
    reached = units.at_least("x", float(-special.ndtri(chance / 2)))
    model = one_mode(units.start(x=0) | {"cost": 0}, units.equation("x", dW=1))
    model["transitions"] = [{"when": f"cost == 0 & ({reached})", "reset": {"cost": size}}]
    return _mean_of(random, model, units, f"{units.plain('x')} + cost", chance * size)


def seldom_loss(random):
    """One seldom jump, choice or draw, or a run of ordinary jumps, brings a large cost."""
    units, (chance, size) = Units(random, "x"), _tail(random)
    model = one_mode(units.start(x=0) | {"cost": 0}, units.equation("x", dW=1))
    value, rate = f"{units.plain('x')} + cost", float(random.uniform(0.5, 20))
    match pick(random, "rate", "coin", "claim", "count"):
        case "rate":
            jump = {"rate": units.rate(chance), "reset": {"cost": f"cost + {size!r}"}}
        case "coin":
            added = f"cost + {size!r} * bernoulli({chance / rate!r})"
            jump = {"rate": units.rate(rate), "reset": {"cost": added}}
        case "claim":
            level = -math.log(chance / rate)
            added = f"cost + {size!r} * max(exponential(1) - {level!r}, 0)"
            jump = {"rate": units.rate(rate), "reset": {"cost": added}}
        case _:
            most = int(stats.poisson.isf(chance, rate))
            size *= chance / (chance := float(stats.poisson.sf(most, rate)))
            jump = {"rate": units.rate(rate), "reset": {"cost": "cost + 1"}}
            value = f"{units.plain('x')} + {size!r} * min(max(cost - {most}, 0), 1)"
    model["transitions"] = [jump]
    return _mean_of(random, model, units, value, chance * size)


def long_wait(random):
    """With no time bound: a job that seldom hangs, for very long."""
    time, (chance, size) = magnitude(random, -4, 5), _tail(random)
    start = pick(
        random,
        [{"from": "run", "rate": 1 / time, "to": {"done": 1 - chance, "hung": chance}}],
        [
            {"from": "run", "rate": (1 - chance) / time, "to": "done"},
            {"from": "run", "rate": chance / time, "to": "hung"},
        ],
    )
    model = {
        "initial": {"mode": "run"},
        "modes": {"run": {}, "hung": {}, "done": {}},
        "transitions": [*start, {"from": "hung", "rate": 1 / (abs(size) * time), "to": "done"}],
    }
    truth = time * (1 + chance * abs(size))
    return Unseen(model, "E=? [ hitting_time(mode == done) ]", truth, time * TAIL_EPS)


def resonance(random):
    """A drawn value that falls in a narrow band brings a large cost."""
    units, (chance, size) = Units(random, "x"), _tail(random)
    centre = float(random.uniform(-3, 3))
    width = chance / 2 / float(stats.norm.pdf(centre))
    model = one_mode(units.start(x=0) | {"f": "normal(0, 1)", "cost": 0}, units.equation("x", dW=1))
    near = f"abs(f - {centre!r}) < {width!r}"
    match pick(random, "guard", "choice", "bell"):
        case "guard":
            value = "cost"
            model["transitions"] = [{"when": f"cost == 0 & {near}", "reset": {"cost": size}}]
        case "choice":
            value = f"({near} ? {size!r} : 0)"
        case _:
            value = f"{size * 2 / math.sqrt(math.pi)!r} * exp(-((f - {centre!r}) / {width!r})^2)"
    return _mean_of(random, model, units, f"{units.plain('x')} + {value}", chance * size)


def second_route(random):
    """Noise leads to a rare failure, and so do draws that must fall in a band or add up."""
    units, chance = Units(random, "x"), magnitude(random, -11, -6)
    by_noise = chance * magnitude(random, -2, 0.5)
    centre, count = float(random.uniform(-3, 3)), int(random.integers(4, 10))
    width = chance / 2 / float(stats.norm.pdf(centre))
    match pick(random, "band", "interval", "match", "sum"):
        case "band":
            draw, condition = "normal(0, 1)", f"abs(f - {centre!r}) < {width!r}"
        case "interval":
            draw, condition = "uniform(0, 1)", f"f > 0.37 & f < {0.37 + chance!r}"
        case "match":
            width = chance * math.sqrt(math.pi) * math.exp(centre**2 / 4)
            draw, condition = "normal(0, 1) - normal(0, 1)", f"(f - {centre!r})^2 < {width**2!r}"
        case _:
            draw = " + ".join(["uniform(0, 1)"] * count)
            condition = f"f > {count - (chance * math.factorial(count)) ** (1 / count)!r}"
    model = one_mode(units.start(x=0) | {"f": draw}, units.equation("x", dW=1))
    if random.random() < 0.5:
        model["initial"] |= {"f": -10, "drawn": 0}
        due = f"t >= {units.horizon(0.5)} & drawn == 0"
        model["transitions"] = [{"when": due, "reset": {"f": draw, "drawn": 1}}]
    either = f"({condition}) | ({units.at_least('x', float(-special.ndtri(by_noise / 2)))})"
    truth = chance + by_noise - chance * by_noise
    return Unseen(model, units.ever(model, f"({either})", 1), truth, ROUTE_EPS * truth)


def recurring_shortage(random):
    """Demand seldom exceeds a stock, in any of several periods or shops, and each sale counts
    too."""
    units, (chance, size) = Units(random, ""), _tail(random)
    periods, shops = pick(random, (int(random.integers(4, 20)), 1), (6, 1), (1, 3))
    demand, occasions = float(random.uniform(0.5, 6)), periods * shops
    stock = int(stats.poisson.isf(max(chance, 1e-9) / occasions, demand))
    unmet = occasions * float(stats.poisson.sf(np.arange(stock, stock + 60), demand).sum())
    penalty, price = size * chance / unmet, 1 / math.sqrt(occasions * demand)
    value, sale = pick(
        random,
        (f"{price!r} * sold + {penalty!r} * lost", {"sold": "sold + 1", "lost": "lost + {out}"}),
        ("sold", {"sold": f"sold + {price!r} + {penalty!r} * {{out}}"}),
    )
    full = {f"stock{i}": stock for i in range(shops)}
    model = one_mode(full | dict.fromkeys([*sale, "clock"], 0), {"dclock": "dt"})
    for own in full:
        reset = {key: text.format(out=f"({own} == 0)") for key, text in sale.items()}
        reset[own] = f"max({own} - 1, 0)"
        model["transitions"].append({"rate": units.rate(demand * periods), "reset": reset})
    due = f"clock >= {units.horizon(1 / periods)}"
    model["transitions"].append({"when": due, "reset": full | {"clock": 0}})
    question = _mean_of(random, model, units, value, 1 / price + size * chance)
    return replace(question, may_stay_open=shops > 1)


FAMILIES = [
    damage_curve,
    excursion,
    seldom_loss,
    long_wait,
    resonance,
    second_route,
    recurring_shortage,
]


def question_of(seed):
    return FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))
