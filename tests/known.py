"""Questions with known answers: the reference table, and closed forms chosen to break a driver."""

import csv
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import NormalDist

from hybrid_models import build, load
from mlmc_plugins import check, sensitivity, solve

Phi = NormalDist().cdf

_TESTS = Path(__file__).parent
_MODEL_FILES = {
    "asian": _TESTS / "benchmarks/models/asian.toml",
    "cascade": _TESTS / "benchmarks/models/cascade.toml",
    "feeder": _TESTS / "populations/models/feeder.toml",
    "rod": _TESTS / "language/rod.toml",
    **{path.stem: path for path in _TESTS.glob("long_run/models/*.toml")},
    **{name: _TESTS / f"systems/models/{name}.toml" for name in ("plant", "crew", "shower")},
}
"""The models in the tables of cases that are not bundled."""


@dataclass(frozen=True)
class Case:
    name: str
    model: Callable
    text: str
    truth: float
    eps: float
    doubt: float = 0.0
    """The half-width of the truth's own 95% interval."""


def single_mode(initial, *transitions, **equations):
    return build(initial=initial, modes={"only": equations}, transitions=transitions)


def assert_right(model, text, truth, eps, **options):
    """Assert that a run converges to within 4 eps of the truth, and return its result."""
    result = check(model, text, eps=eps, seed=1, workers=1, **options)
    assert result.status == "converged", result.warnings
    assert abs(result.estimate - truth) <= 4 * eps, f"{result.estimate} is not {truth}"
    return result


def reaches(level, horizon, drift=0.0, sigma=1.0):
    """The chance that a Brownian motion from 0 reaches a positive level within the horizon."""
    a, m, root = level / sigma, drift / sigma, math.sqrt(horizon)
    tail = math.erfc((a + m * horizon) / root / math.sqrt(2)) / 2
    return Phi((m * horizon - a) / root) + math.exp(2 * m * a) * tail


def stays_within(half_width, horizon):
    """The chance that |W| stays below a level."""
    rate = math.pi**2 * horizon / (8 * half_width**2)
    return (
        4
        / math.pi
        * sum((-1) ** k / (2 * k + 1) * math.exp(-rate * (2 * k + 1) ** 2) for k in range(40))
    )


def parameters_of(row):
    return dict(setting.split("=") for setting in row["set"].split())


def rows_of(table):
    with Path(__file__).with_name(table).open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def study_row(row, factor, **options):
    """The result for a row of parameters.tsv, at a multiple of its usual eps."""
    model, (name, _, ends) = load(row["model"], parameters_of(row)), row["parameter"].partition("=")
    if row["question"] == "solve":
        eps = factor * (0.05 if name == "power" else 0.003)
        return solve(model, row["property"], parameter=name, between=ends, eps=eps, **options)
    eps = factor * 0.03 * abs(float(row["value"]))
    return sensitivity(model, row["property"], of=name, eps=eps, **options)[0]


def _cases(table, label):
    for number, row in enumerate(rows_of(table), 1):
        parameters = parameters_of(row)
        low, _, high = row["source"].partition("interval [")[2].rstrip("]").partition(",")
        yield Case(
            label.format(number=number, **row),
            partial(load, _MODEL_FILES.get(row["model"], row["model"]), parameters=parameters),
            row["property"],
            float(row["value"]),
            float(row.get("eps", "nan")),
            (float(high) - float(low)) / 2 if low else 0.0,
        )


def _bond(start, speed, mean, sigma, horizon):
    """Cox, Ingersoll and Ross's price."""
    g = math.sqrt(speed**2 + 2 * sigma**2)
    below = (g + speed) * math.expm1(g * horizon) + 2 * g
    level = (2 * g * math.exp((g + speed) * horizon / 2) / below) ** (2 * speed * mean / sigma**2)
    return level * math.exp(-2 * math.expm1(g * horizon) / below * start)


def _case(name, text, truth, eps, initial, *transitions, **equations):
    return Case(name, partial(single_mode, initial, *transitions, **equations), text, truth, eps)


def _absorbed(dx, *guards):
    """From 1 until a guard holds, which sets ``end`` to its number."""
    ends = [{"when": f"end == 0 & {g}", "reset": {"end": i}} for i, g in enumerate(guards, 1)]
    return partial(single_mode, {"x": 1, "end": 0}, *ends, dx=f"end == 0 ? {dx} : 0 * dt")


_PRICE = "0.05 * S * dt + 0.2 * S * dW"
_COUNT = {"n": "n + 1"}

REFERENCES = list(_cases("references.tsv", "{number:02}-{model}"))
EVERYDAY = list(_cases("everyday.tsv", "{model}"))
LARGER = list(_cases("larger.tsv", "{model}"))
OTHERS = list(_cases("others.tsv", "{model}"))
RARE = list(_cases("rare.tsv", "{number:02}-{model}"))
LOGIC = list(_cases("logic.tsv", "logic-{number}"))
LONG_RUN = [
    case
    for case, row in zip(_cases("long_run.tsv", "{model}"), rows_of("long_run.tsv"), strict=True)
    if row["must"] == "answer"
]
HARD = [
    _case("safe", "P=? [ G<=1 x < 4.2 ]", 1 - reaches(4.2, 1), 2e-4, {"x": 0}, dx="dW"),
    _case("corridor", "P=? [ G<=1 abs(x) < 0.6 ]", stays_within(0.6, 1), 5e-4, {"x": 0}, dx="dW"),
    _case("kink", "P=? [ maximum(x, 1) <= 0.05 ]", 1 - reaches(0.05, 1), 5e-4, {"x": 0}, dx="dW"),
    _case("arcsine", "P=? [ integral(x > 0, 1) <= 0.25 ]", 1 / 3, 2e-3, {"x": 0}, dx="dW"),
    _case(
        "rare-large-corrections",
        "E=? [ 1000 * (final(S, 1) > 180) ]",
        1000 * Phi((0.03 - math.log(1.8)) / 0.2),
        0.1,
        {"S": 100},
        dS=_PRICE,
    ),
    _case(
        "rare-large-jump",
        "E=? [ final(x, 1) ]",
        0.5,
        0.02,
        {"x": 0},
        {"rate": 5e-4, "reset": {"x": "x + 1000"}},
        dx="dW",
    ),
    _case("heavy-tail", "E=? [ final(S, 1) ]", math.e, 0.01, {"S": 1}, dS="S * dt + S * dW"),
    _case(
        "changing-sign",
        "E=? [ final(x, 3) ]",
        math.cos(6),
        4e-3,
        {"x": 1, "v": 0},
        dx="v * dt",
        dv="-4 * x * dt + 0.5 * dW",
    ),
    _case("stiff", "E=? [ final(x^2, 1) ]", 0.01, 2e-4, {"x": 1}, dx="-50 * x * dt + dW"),
    _case(
        "aliased",
        "E=? [ final(x, 1) ]",
        0.5,
        2e-3,
        {"x": 0},
        dx="sin(32 * pi * t)^2 * dt + 0.2 * dW",
    ),
    _case(
        "short-pulse",
        "E=? [ final(x, 1) ]",
        1,
        0.01,
        {"x": 0},
        dx="exp(-((t - 0.37) / 0.005)^2) / (0.005 * sqrt(pi)) * dt + dW",
    ),
    _case(
        "many-switches",
        "P=? [ F<=10 n >= 20 ]",
        reaches(20 * math.log(1.25), 10, 0.5 - 0.3**2 / 2, 0.3),
        3e-3,
        {"x": 1, "n": 0},
        {"when": "x >= 1.25", "reset": {"x": 1, **_COUNT}},
        dx="0.5 * x * dt + 0.3 * x * dW",
    ),
    _case(
        "late-rate",
        "P=? [ G<=1 n < 1 ]",
        math.exp(-1),
        2e-3,
        {"n": 0},
        {"rate": "50 * max(t - 0.8, 0)", "reset": _COUNT},
    ),
    _case(
        "jumping-drift",
        "E=? [ final(abs(x), 1) ]",
        0.5,
        2e-3,
        {"x": "exponential(2) * (2 * bernoulli(0.5) - 1)"},
        dx="(x > 0 ? -1 : 1) * dt + dW",
    ),
    _case(
        "square-root",
        "E=? [ exp(-integral(max(x, 0), 2)) ]",
        _bond(0.1, 0.5, 0.1, 0.8, 2),
        5e-4,
        {"x": 0.1},
        dx="0.5 * (0.1 - max(x, 0)) * dt + 0.8 * sqrt(max(x, 0)) * dW",
    ),
    _case(
        "tiny",
        "P=? [ G<=1 S < 1.2e-6 ]",
        1 - reaches(math.log(1.2), 1, 0.03, 0.2),
        1e-3,
        {"S": 1e-6},
        dS=_PRICE,
    ),
    _case(
        "far-from-zero",
        "E=? [ 1e6 + final(S^2, 1) ]",
        1e6 + math.exp(0.14),
        1e-3,
        {"S": 1},
        dS=_PRICE,
    ),
    _case(
        "two-prices",
        "P=? [ G<=1 A > 0.7 * B ]",
        1 - reaches(math.log(100 / 66.5), 1, 0.025, math.sqrt(0.202)),
        8e-4,
        {"A": 100, "B": 95},
        dA="A * (0.03 * dt + 0.3 * dW1)",
        dB="B * (0.03 * dt - 0.12 * dW1 + 0.16 * dW2)",
    ),
    _case(
        "early-exit",
        "P=? [ exit_time(abs(x) < 1, 1000) > 1 ]",
        stays_within(1, 1),
        2e-3,
        {"x": 0},
        dx="dW",
    ),
    Case("ruin", _absorbed("dW", "x <= 0", "x >= 3"), "P=? [ F<=200 end == 2 ]", 1 / 3, 2e-3),
    Case("brief-life", _absorbed("dW - dt", "x <= 0"), "E=? [ integral(x, 100) ]", 1, 0.02),
]
