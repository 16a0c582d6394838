"""Ties that floating point would break, and differences that it can hardly tell.

The truths are worked out in whole numbers of periods or of steps, so they involve no rounding.
"""

import math
from decimal import Decimal

from generated.wording import Question, magnitude, pick
from scipy.stats import norm, poisson


def awkward(random, low, high):
    """The text of a number that binary does not hold exactly, between about 10^low and 10^high."""
    power = int(random.integers(low, high))
    digits = pick(random, "1", "3", "7", "1.5", "1.1", "2.3", "6", "9.7")
    return pick(
        random,
        f"{digits}e{power}",
        f"{digits}e{power}",
        f"(1e{power} / {pick(random, 3, 7, 60)})",
        f"(pi * 1e{power})",
        repr(magnitude(random, low, high)),
    )


def times(random, count, number):
    """Some text for a multiple of a number: a product, or the decimal that it comes to."""
    if number[0].isdigit() and random.random() < 0.6:
        return str(Decimal(str(count)) * Decimal(number))
    return f"({count} * {number})"


def _ticks(random, p):
    """A guard that holds at each multiple of the period p, its resets, and its clock's speed."""
    later = f"t > last + {p} / 2"
    return pick(
        random,
        (f"mod(t, {p}) == 0 & {later}", {"last": "t"}, 0),
        (f"mod(t, {p}) == 0 & t > last", {"last": "t"}, 0),
        (f"mod(t, {p}) <= 0 & {later}", {"last": "t"}, 0),
        (f"mod(c, {p}) == 0 & {later}", {"last": "t"}, 1),
        (f"t / {p} == round(t / {p}) & {later}", {"last": "t"}, 0),
        (f"t == {p} * ceil(t / {p}) & {later}", {"last": "t"}, 0),
        (f"floor(t / {p}) > k", {"k": f"floor(t / {p})"}, 0),
        (f"floor(t / {p}) != k", {"k": f"floor(t / {p})"}, 0),
        (f"floor(c * (1 / {p})) >= k + 1", {"k": f"floor(t / {p})"}, 1),
        (f"{p} * floor(t / {p}) > last", {"last": f"t - mod(t, {p})"}, 0),
        (f"ceil(-t / {p}) < -k", {"k": f"-ceil(-t / {p})"}, 0),
        (f"t >= (k + 1) * {p}", {"k": "k + 1"}, 0),
        (f"t >= (k + 1) * {p}", {"k": f"floor(t / {p})"}, 0),
        ("t >= next", {"next": f"next + {p}"}, 0),
        ("t >= next", {"next": f"t + {p}"}, 0),
        ("t >= next", {"next": f"{p} * (floor(t / {p}) + 1)"}, 0),
        (f"t - last >= {p}", {"last": "t"}, 0),
        (f"c >= {p}", {"c": 0}, 1),
        (f"c >= {p}", {"c": f"c - {p}"}, 1),
        (f"c <= -0.3 * {p}", {"c": 0}, -0.3),
    )


def schedule(random):
    """Doses at each multiple of a period, read at a horizon that is one of them or between two."""
    period, count = awkward(random, -5, 6), int(magnitude(random, 0.3, 2))
    p = pick(random, period, "period")
    when, reset, speed = _ticks(random, p)
    late = pick(random, 0, 0, 0.5)
    horizon = times(random, count + late, pick(random, period, p))
    # The drug decays at a rate for each period, and the last dose alone is worth about 1.
    decay, noise = pick(random, 0, 0.3, 2), pick(random, 0, 0.2)
    equations = {"dc": f"{speed} * dt"}
    equations["dx"] = f"-{decay} / {p} * x * dt + {noise} / sqrt({count} * {p}) * dW"
    model = {
        "parameters": {"period": period},
        "initial": {"x": 0, "n": 0, "k": 0, "c": 0, "last": 0, "next": p},
        "equations": equations,
        "transitions": [
            {"when": when, "reset": reset | {"x": "x + uniform(0.95, 1.05)", "n": "n + 1"}}
        ],
    }
    if random.random() < 0.5:
        truth = sum(math.exp(-decay * (k + late)) for k in range(count))
        return Question(model, f"E=? [ final(x, {horizon}) ]", truth)
    model["initial"]["coin"] = "bernoulli(0.3)"
    last, reached = times(random, count, period), f"coin == 1 & n >= {count}"
    text = pick(
        random,
        f"F<={horizon} {reached}",
        f"final(coin * n, {horizon}) == {count}",
        f"exit_time(!({reached}), 2 * {horizon}) <= {last}",
        f"final(coin, {last}) * hitting_time(n >= {count}) == {last}",
        f"F[{last}, {last}] coin == 1 & n < {count}",
    )
    return Question(model, f"P=? [ {text} ]", 0.3)


def sums(random):
    """A stock that moves by an inexact step at random times, and comes exactly to a threshold."""
    step, needed = awkward(random, -6, 4), int(magnitude(random, 0.3, 2.7))
    first = pick(random, 0, 0, needed, int(magnitude(random, 0, 4)))
    sign = -1 if first == needed else 1
    level, s = first + sign * needed, pick(random, step, "step")
    threshold, horizon = times(random, level, step), awkward(random, -3, 5)
    at_least, beyond = (">=", ">") if sign > 0 else ("<=", "<")
    rounded = "floor" if sign > 0 else "ceil"
    condition, arrivals = pick(
        random,
        (f"x {at_least} {threshold}", needed),
        (f"x {beyond} {threshold}", needed + 1),
        (f"x - {threshold} {at_least} 0", needed),
        (f"x / {s} {beyond} {level}", needed + 1),
        (f"{rounded}(x / {s}) {at_least} {level}", needed),
    )
    model = {
        "parameters": {"step": step},
        "initial": {"x": times(random, first, pick(random, step, s)), "seen": 0},
        "transitions": [{"rate": f"{needed} / {horizon}", "reset": {"x": f"x + {sign} * {s}"}}],
    }
    if random.random() < 0.3:  # A diffusion beside it gives the question levels.
        model["initial"]["y"] = 0
        model["equations"] = {"dy": f"sin(y) / {horizon} * dt + dW / sqrt({horizon})"}
    truth = float(poisson.sf(arrivals - 1, needed))
    match pick(random, "F", "final", "outside", "guard", "reset", "stop", "equal"):
        case "F":
            text = f"F<={horizon} {condition}"
        case "final":
            text = f"final({condition}, {horizon}) == 1"
        case "outside":
            text = condition.replace("x", f"final(x, {horizon})", 1)
        case "guard":
            model["transitions"].append({"when": f"seen == 0 & {condition}", "reset": {"seen": 1}})
            text = f"final(seen, {horizon}) == 1"
        case "reset":
            inspect = {
                "when": f"seen == 0 & t >= {horizon}",
                "reset": {"seen": f"1 + ({condition})"},
            }
            model["transitions"].append(inspect)
            text = f"final(seen, {horizon}) == 2"
        case "stop":
            model["transitions"][0]["rate"] = f"{condition} ? 0 : {needed} / {horizon}"
            stop = times(random, first + sign * arrivals, step)
            text = f"final(x, {horizon}) == {stop}"
        case _:
            text, truth = f"F<={horizon} x == {threshold}", float(poisson.sf(needed - 1, needed))
    return Question(model, f"P=? [ {text} ]", truth)


def product_count(random):
    """A count that starts at an inexact product, such as 0.07 * 100, and dies out one by one."""
    count, scale = int(random.integers(2, 60)), pick(random, 100, 1000, 10, 3, 49, 4.9e5)
    share = pick(random, f"{count} / {scale}", repr(count / scale), f"1 - {1 - count / scale:.12g}")
    if scale in (3, 49, 4.9e5):
        share = f"{count} / {scale}"
    start = pick(random, "share * total", f"({share}) * {scale}", "share / (1 / total)")
    rate, horizon = magnitude(random, -4, 4), math.log(count) + random.uniform(0, 1)
    gone = pick(random, "n <= 0", "n == 0", "!(n > 0)", "ceil(n) < 1", "n < 1")
    transition = {"rate": f"{rate} * n", "reset": {"n": "n - 1"}}
    if random.random() < 0.3:
        transition = {"rate": f"{rate} * ({start} - n)", "reset": {"n": "n + 1"}}
        start, gone = 0, pick(random, f"n >= {start}", f"n == {start}", f"n >= ceil({start})")
    model = {
        "parameters": {"share": share, "total": scale},
        "initial": {"n": start},
        "transitions": [transition],
    }
    truth = (1 - math.exp(-horizon)) ** count
    return Question(model, f"P=? [ F<={horizon / rate} {gone} ]", truth)


def _race(random, least_ratio, most_ratio):
    """Two short timers start late. One is fixed, and the other is uniform about it."""
    wait = magnitude(random, -4, 1)
    start = float(f"{wait * magnitude(random, least_ratio, most_ratio):.3g}")
    share = random.uniform(0.2, 0.8)
    elapsed, reset, speed = pick(
        random, (f"t - {start}", {}, 0), ("t - since", {"since": "t"}, 0), ("c", {"c": 0}, 1)
    )
    guards = [f"{elapsed} >= need", f"{elapsed} >= {wait}"]
    if not reset and random.random() < 0.5:
        guards = [f"t >= {start} + need", f"t >= {start} + {wait}"]
    begin = {"from": "run", "to": "gap", "when": f"t >= {start}"} | (
        {"reset": reset} if reset else {}
    )
    ends = [
        {"from": "gap", "to": to, "when": g} for to, g in zip(("ok", "lost"), guards, strict=True)
    ]
    need = f"uniform({wait * share}, {wait * (share + 1)})"
    model = {
        "initial": {"mode": "run", "need": need, "since": 0, "c": 0},
        "equations": {"dc": f"{speed} * dt"},
        "modes": {mode: {} for mode in ("run", "gap", "ok", "lost")},
        "transitions": [begin, *ends[:: pick(random, 1, -1)]],
    }
    horizon = 2 * (start + wait)
    text = pick(random, f"F<={horizon} mode == lost", f"final(mode == lost, {horizon}) > 0")
    return model, f"P=? [ {text} ]", share


def race(random):
    """The time is up to 3e10 times as large as the timers, which double precision resolves."""
    return Question(*_race(random, 3, 10.5))


def blurred(random):
    """A race or a small noise that is so far from 0 that rounding may well hide it."""
    if random.random() < 0.3:
        return Question(*_race(random, 11, 18), may_stay_open=True)
    noise, z = magnitude(random, -9, 0), random.uniform(0.3, 1.5)
    offset = float(f"{pick(random, 1, -1) * noise * magnitude(random, 8, 18):.3g}")
    level = pick(random, f"x > {offset} + {z * noise}", f"(x - {offset}) / {noise} >= {z}")
    model = {"initial": {"x": offset}, "equations": {"dx": f"{noise} * dW"}}
    text, truth = pick(
        random,
        (f"P=? [ {level.replace('x', 'final(x, 1)')} ]", norm.sf(z)),
        (f"P=? [ final({level}, 1) == 1 ]", norm.sf(z)),
        (f"P=? [ F<=1 {level} ]", 2 * norm.sf(z)),
        (f"P=? [ {level.replace('x', 'maximum(x, 1)')} ]", 2 * norm.sf(z)),
        (f"E=? [ final(abs(x - {offset}) / {noise}, 1) ]", math.sqrt(2 / math.pi)),
    )
    if "final" in text and random.random() < 0.3:
        start = f"{offset} + normal(0, {noise})"
        model = {"initial": {"x": start, "y": 0}, "equations": {"dy": "dt"}}
    return Question(model, text, float(truth), may_stay_open=True)
