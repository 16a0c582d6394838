"""The time of one step, on one core, against the rivals in one run. Needs the extra ``bench``.

python tests/benchmarks/speed.py
"""

from functools import partial

from timing import in_turn, row, table, use_one_core

use_one_core()  # Before JAX counts the cores.

from rivals import MODELS, RIVALS  # noqa: E402

from hybrid_models import load  # noqa: E402
from mlmc_plugins import check  # noqa: E402

STEPS = 256
PEAK = "P=? [ maximum(theta, 1) <= limit ]"


def ours(model, paths, steps, text=None, crossing="project", **options):
    """The population's property is the opposite of the rivals'."""
    text = text or next(iter(model.properties))
    options |= {"method": "fixed", "steps": steps, "samples": paths, "crossing": crossing}
    result = check(model, text, seed=1, workers=1, max_cost=1e12, **options)
    return 1 - result.estimate if text == "overload" else result.estimate, result.cost


def nanoseconds(runs):
    """For each: the time of a path-step, and the estimate."""
    return [(seconds / cost * 1e9, estimate) for seconds, (estimate, cost) in in_turn(runs)]


def per_step():
    table("Model", "Program", "ns a path-step", "Ratio to ours", "Estimate")
    questions = [("thermostat", PEAK), *((name, None) for name in MODELS)]
    for name, text in questions:
        model, m = load(name), MODELS[name]._replace(whole_path=True) if text else MODELS[name]
        size = 2**18 // len(model.noises)
        runs = {"ours": partial(ours, model, size, STEPS, text)}
        rivals = {k: RIVALS[k] for k in ("NumPy", "Numba")} if text else RIVALS
        for label, rival in rivals.items():
            runs[label] = partial(rival, m, 50 if label == "sdeint" else size // 4, STEPS)
        if name == "thermostat" and not text:
            runs["ours, `sdeint.itoEuler`"] = partial(
                ours, model, size // 4, STEPS, stepper="sdeint.itoEuler"
            )
            runs["ours, `bridge`"] = partial(ours, model, size // 4, STEPS, crossing="bridge")
        timed = nanoseconds(runs.values())
        for label, (time, estimate) in zip(runs, timed, strict=True):
            row(name + (", `maximum`" if text else ""), label, time, time / timed[0][0], estimate)


def few_paths():
    table("Property", "Seconds: 256 paths of 2^17 steps", "2^17 paths of 256 steps", "Ratio")
    for text in ("comfort", PEAK):
        run = partial(ours, load("thermostat"), text=text, crossing="bridge")
        (long, _), (many, _) = in_turn([partial(run, 256, 2**17), partial(run, 2**17, 256)])
        row(f"`{text}`", long, many, long / many)


def population():
    table("Rule", "µs a path, 10 units", "100 units", "Ratio")
    for rule in ("bridge", "project"):
        sizes = {10: 20_000, 100: 2_000}
        models = {units: load("population", parameters={"N": units}) for units in sizes}
        timed = in_turn(
            partial(ours, models[units], paths, STEPS, crossing=rule)
            for units, paths in sizes.items()
        )
        few, many = (
            seconds / paths * 1e6 for (seconds, _), paths in zip(timed, sizes.values(), strict=True)
        )
        row(rule, few, many, many / few)


if __name__ == "__main__":
    per_step()
    few_paths()
    population()
