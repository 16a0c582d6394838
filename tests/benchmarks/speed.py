"""One core against the rivals, in one run. Needs the extra ``bench``.

python tests/benchmarks/speed.py
"""

import math
import statistics
from functools import partial

from timing import best, row, table, use_one_core

use_one_core()  # Before JAX counts the cores.

from mlmc_plugins.sampling.random import Stream  # noqa: E402
from rivals import MODELS, RIVALS, with_numba  # noqa: E402

from hybrid_models import load  # noqa: E402
from mlmc_plugins import check  # noqa: E402

STEPS, TARGET = 256, 0.005
TRUTHS = {"thermostat": 0.7212604, "relay": 0.6633688}


def ours(model, paths, steps, crossing="project", **options):
    """The population's property is the opposite of the rivals'."""
    text = next(iter(model.properties))
    options |= {"method": "fixed", "steps": steps, "samples": paths, "crossing": crossing}
    result = check(model, text, seed=1, workers=1, max_cost=1e12, **options)
    return 1 - result.estimate if text == "overload" else result.estimate, result.cost


def nanoseconds(run, paths, steps=STEPS):
    run(2, steps)
    seconds, (estimate, cost) = best(partial(run, paths, steps))
    return seconds / cost * 1e9, estimate


def per_step():
    stream = Stream(1)
    normal = best(partial(stream.normal, 1, 2**16), 200)[0] / 2**16 * 1e9
    table("Model", "Program", "ns a path-step", "Ratio to ours", "Estimate")
    for name, m in MODELS.items():
        model = load(name)
        size = 2**20 // len(model.noises)
        own, estimate = nanoseconds(partial(ours, model), size)
        row(name, "ours, `project`", own, 1.0, estimate)
        row(name, "our normal draws alone", floor := normal * len(model.noises), floor / own, "")
        runs = {label: partial(rival, m) for label, rival in RIVALS.items()}
        if name == "thermostat":
            runs["ours, `sdeint.itoEuler`"] = partial(ours, model, stepper="sdeint.itoEuler")
        for label, run in runs.items():
            time, estimate = nanoseconds(run, 100 if label == "sdeint" else size // 8)
            row(name, label, time, time / own, estimate)


def bridge():
    table("Rule at 64 steps", "ns a path-step")
    for rule in ("project", "bridge"):
        row(rule, nanoseconds(partial(ours, load("thermostat"), crossing=rule), 2**20, 64)[0])


def plain_monte_carlo(name, rule):
    """The cheapest steps and paths for the target, given the bias for free.

    It is measured up to 1024 steps, and falls as the square root of the step beyond.
    """
    truth, model = TRUTHS[name], load(name)
    bias = {n: abs(ours(model, 400_000, n, rule)[0] - truth) for n in (64, 128, 256, 512, 1024)}
    bias |= {round(1024 * 1.2**k): bias[1024] / 1.2 ** (k / 2) for k in range(50)}
    paths = {n: truth * (1 - truth) / (TARGET**2 - b**2) for n, b in bias.items() if b < TARGET}
    steps = min(paths, key=lambda n: n * paths[n])
    return steps, math.ceil(paths[steps])


def to_an_answer():
    table("Model", "Program", "Steps", "Paths", "Seconds", "Ratio to ours", "True error")
    for name, truth in TRUTHS.items():
        run = partial(check, load(name), eps=TARGET, workers=1)
        run()
        timed = [best(partial(run, seed=seed)) for seed in range(20)]
        own = statistics.median(seconds for seconds, _ in timed)
        error = math.sqrt(statistics.fmean((r.estimate - truth) ** 2 for _, r in timed))
        row(name, "ours, default", "", "", own, 1.0, error)
        for rule in ("project", "sampled"):
            steps, paths = plain_monte_carlo(name, rule)
            m = MODELS[name]._replace(project=rule == "project")
            seconds, (estimate, _) = best(partial(with_numba, m, paths, steps), 1)
            row(
                name,
                f"Numba, `{rule}`",
                steps,
                paths,
                seconds,
                seconds / own,
                abs(estimate - truth),
            )


def population():
    table("Rule", "µs a path, 10 units", "100 units", "Ratio")
    for rule in ("bridge", "project"):
        times = []
        for units in (10, 100):
            run = partial(ours, load("population", parameters={"N": units}), crossing=rule)
            paths, start_up = 400_000 // units, best(partial(run, 1, 16))[0]
            times.append((best(partial(run, paths, STEPS), 2)[0] - start_up) / paths * 1e6)
        row(rule, *times, times[1] / times[0])


if __name__ == "__main__":
    per_step()
    bridge()
    to_an_answer()
    population()
